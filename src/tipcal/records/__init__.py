"""What the stages hand to each other. Each record is one netCDF file; its fields are variables."""

# Importing them registers every kind of record, so that any file can be read.
from tipcal.records import iteration, results

__all__ = ["iteration", "results"]
