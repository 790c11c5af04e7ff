"""A Fortran program with a namelist. Build it first: gfortran -O2 -o stommel stommel.f90"""

import tipcal

model = tipcal.Executable(
    ["./stommel", "stommel.nml"],  # found beside this file; run without a shell
    template="stommel.nml.in",  # written to stommel.nml in each run's folder
    dt=0.02,
    parameters={"freshwater": 0.9, "mixing": 1.0, "advection": 6.2},
    observables=["y"],  # a column of output.csv
    timeout=60,
)
