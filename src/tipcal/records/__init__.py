"""What the stages hand on. Each record is one netCDF file; its fields are variables."""
