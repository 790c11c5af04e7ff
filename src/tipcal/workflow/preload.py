"""Imported once by the server that forks jobs, so that none has to import or compile this again."""

import gc

import scipy.optimize  # noqa: F401
from threadpoolctl import threadpool_limits

import tipcal.workflow.pipeline  # noqa: F401
from tipcal.simulation.runs import compile_helpers

threadpool_limits(1)  # Otherwise rounding in BLAS would depend on the number of cores.
compile_helpers()
gc.freeze()  # The garbage collector of a forked job need not scan what has been loaded so far.
