"""Records: the dataclasses that the stages of a study hand on, each stored as one netCDF file."""
