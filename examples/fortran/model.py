"""A Fortran program without noise. Build it first: gfortran -O2 -o five_box five_box.f90"""

import tipcal

model = tipcal.Executable(
    ["./five_box"],  # found beside this file; run without a shell
    template="five_box.nml.in",  # written to five_box.nml in each run's folder
    dt=1,  # between rows of output, whatever the program's own time step
    sampling="mean",
    parameters={"gamma": 0.58, "eta": 66.061, "K_N": 5.439, "K_S": 1.88, "K_IP": 89.778, "H": 0},
    observables=["q"],  # a column of output.csv
    units=dict.fromkeys(["q", "eta", "K_N", "K_S", "K_IP", "H"], "Sv"),
    time_unit="year",
    timeout=60,
)
