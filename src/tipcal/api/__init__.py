"""The functions for notebooks and scripts. They run the workflow's own stages, in memory."""
