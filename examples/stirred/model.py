"""A chaotic Fortran program. Build it first: gfortran -O2 -o five_box five_box.f90"""

import tipcal

SALINITIES = ["S_N", "S_T", "S_S", "S_IP", "S_B"]

model = tipcal.Executable(
    ["./five_box"],
    template="five_box.nml.in",
    dt=1,
    sampling="mean",
    parameters={
        "gamma": 0.58,
        "eta": 66.061,
        "K_N": 5.439,
        "K_S": 1.88,
        "K_IP": 89.778,
        "H": 0.0,
        "stirring": 0.047,  # This gives q a standard deviation of 0.4 Sv.
        "weather": 0.0,  # Any other value starts the atmosphere from another state.
    },
    observables=["q", *SALINITIES],
    units=dict.fromkeys(["q", "eta", "K_N", "K_S", "K_IP", "H"], "Sv")
    | dict.fromkeys(SALINITIES, "psu"),
    time_unit="year",
    timeout=60,
)
