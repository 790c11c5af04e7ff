"""What the stages hand to each other. Each record is one netCDF file; its fields are variables."""
