"""The same program, with a forcing file and without restarts."""

from program import SETTINGS

import tipcal

model = tipcal.Executable(**SETTINGS, forcing_file="forcing.csv", forcings=["H"], spin_up=200)
