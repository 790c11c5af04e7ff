"""What the Snakefile calls: paths, dependencies and the running of jobs."""

from tipcal.workflow.startup import start

__all__ = ["start"]
