"""A chaotic atmosphere (Lorenz 1984) over a two-box ocean (Stommel 1961), without dimensions.

The westerlies X warm the ocean's temperature contrast T, and the eddies Y and Z carry the moisture
that makes its salinity contrast S. T drives the westerlies in turn. The overturning is q = T − S.
The couplings are only an illustration.
"""

import tipcal


def rhs(x, p):
    westerlies, cosine, sine, temperature, salinity = x
    eddies = cosine**2 + sine**2
    flow = abs(temperature - salinity)
    heating = p.heating + 0.5 * (westerlies - 1) - temperature * (1 + flow)
    salting = p.evaporation + p.H + 0.3 * (eddies - 1.1) - salinity * (p.mixing + flow)
    return (
        -eddies + 0.25 * (8 + 0.1 * (temperature - 1.6) - westerlies),
        westerlies * (cosine - 4 * sine) - cosine + 1,
        westerlies * (4 * cosine + sine) - sine,
        0.02 * heating,
        0.02 * salting,
    )


def observe(x, p):
    return (x[3] - x[4],)


model = tipcal.Model(
    rhs=rhs,
    dt=0.05,
    state={"X": 1.0, "Y": 0.0, "Z": 0.5, "T": 1.6, "S": 0.7},
    parameters={"heating": 3.0, "evaporation": 0.8, "mixing": 0.3, "H": 0.0},
    observe=observe,
    observables=["q"],
    noise=1e-9,
)
