"""What the Snakefile calls: the paths of results, their dependencies, and the running of jobs."""

import gc

# Importing, planning and compiling make millions of long-lived objects. At its default threshold,
# Python's garbage collector spends a fifth of a short run on scanning them.
gc.freeze()
gc.set_threshold(50_000)

from tipcal.workflow.startup import start  # noqa: E402

__all__ = ["start"]
