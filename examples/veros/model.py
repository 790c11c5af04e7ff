"""The ocean model Veros, unchanged, through its own command line. First: pip install veros"""

import xarray as xr

import tipcal

FACE = 100e3 * 40  # m2: a cell's width times its thickness, as in basin.py


def read(folder):
    means = xr.load_dataset(folder / "basin.averages.nc", decode_times=False)
    # A fixed section, since the maximum of the streamfunction would hop between cells.
    deep_flow = means.v.isel(yu=4, zt=[0, 1]).sum(["xt", "zt"], skipna=False)
    return {
        "temperature": means.temp.mean(["xt", "yt", "zt"], skipna=False).values,  # equal cells
        "overturning": -deep_flow.values * FACE / 1e6,  # southward, below 120 m
    }


model = tipcal.Executable(
    ["veros", "run", "basin.py", "--loglevel", "warning"],
    template={"settings.json": "settings.json.in"},
    dt=0.1,  # ROW in basin.py
    time_unit="year",
    parameters={
        "kappa_v": 3.0,  # vertical diffusivity
        "restoring": 60.0,  # time in which the top layer's temperature is restored
        "heat_flux": 0.0,  # extra, into the whole surface
    },
    observables=["temperature", "overturning"],
    units={
        "kappa_v": "cm2/s",
        "restoring": "day",
        "heat_flux": "W/m2",
        "temperature": "degC",
        "overturning": "Sv",
    },
    restart_in="restart.in.h5",
    restart_out="restart.out.h5",
    sampling="mean",
    read=read,
)
