"""The same program, with a forcing file."""

from program import SETTINGS

import tipcal

model = tipcal.Executable(**SETTINGS, forcing_file="forcing.csv", forcings=["H"])
