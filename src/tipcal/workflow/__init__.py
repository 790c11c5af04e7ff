"""What the Snakefile calls: paths, dependencies and the running of jobs."""

import gc

# Importing, planning and compiling make millions of objects that last. At Python's own threshold,
# sweeping them takes a fifth of a short run.
gc.freeze()
gc.set_threshold(50_000)

from tipcal.workflow.startup import start  # noqa: E402

__all__ = ["start"]
