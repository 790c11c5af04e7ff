"""Reading any series from text or netCDF: observed records, scenarios and a program's output.

`tables` reads text and `netcdf_series` reads netCDF, and `files` gives either as columns with
times. `reading` prepares an observed record from those, and `scenario` the course of a forcing.
"""
