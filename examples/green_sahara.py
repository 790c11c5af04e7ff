"""A "Green Sahara": plants bring rain, and rain lets plants grow. The numbers are illustrative."""

import tipcal


def rainfall(cover, p):
    return max(p.dry_rain + p.monsoon + p.feedback * cover, 0.0)


def rhs(x, p):  # dx/dt; x is an array, and p has the parameters as attributes
    rain = rainfall(x[0], p)
    supported = rain**4 / (rain**4 + p.half_rain**4)
    return ((supported - x[0]) / p.regrowth,)


def observe(x, p):
    return (rainfall(x[0], p),)


model = tipcal.Model(
    rhs=rhs,  # or step=, for a model that takes its own time steps
    dt=0.5,
    time_unit="year",
    state={"cover": 0.9},  # the share of the ground under plants
    parameters={
        "dry_rain": 150.0,  # rain on bare ground
        "feedback": 350.0,  # further rain under full cover
        "monsoon": 0.0,  # the orbital forcing
        "half_rain": 280.0,  # the rain that supports half cover
        "regrowth": 5.0,
    },
    noise=1e-4,  # a small random push on the state, by which its recovery is measured
    observe=observe,
    observables=["rain"],
    units={"regrowth": "year"}
    | dict.fromkeys(["rain", "dry_rain", "feedback", "monsoon", "half_rain"], "mm/year"),
)
