"""Imported by the server that forks plain-Python jobs, so that each starts warm."""

from threadpoolctl import threadpool_limits

import tipcal.workflow.pipeline  # noqa: F401
from tipcal.simulation.runs import compile_helpers

threadpool_limits(1)
compile_helpers()
