"""Imported by the server that forks jobs, so that each starts warm."""

import gc

from threadpoolctl import threadpool_limits

import tipcal.report.figures
import tipcal.workflow.pipeline  # noqa: F401
from tipcal.simulation.runs import compile_helpers

threadpool_limits(1)
compile_helpers()
gc.freeze()
