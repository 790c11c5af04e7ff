"""A diffusive energy-balance model on 60 bands of latitude, with a smooth ice albedo.

After North (1975), with x = sin(latitude) from the equator to the pole:
C dT/dt = Q s(x) (1 - albedo(T)) - (A + B T) + D d/dx (1 - x^2) dT/dx
"""

import numpy as np

import tipcal

BANDS = 60
DT = 0.05  # years
EDGES = np.linspace(0, 1, BANDS + 1)
X = (EDGES[1:] + EDGES[:-1]) / 2
SUNLIGHT = 1 - 0.482 * (3 * X**2 - 1) / 2
CONDUCTANCE = (1 - EDGES**2) * BANDS**2
CONDUCTANCE[0] = 0  # no heat crosses the equator


def ice_cover(temperature):
    return 0.5 - 0.5 * np.tanh((temperature + 10) / 6)


def diffuse(temperature, strength):
    """An implicit step, by Thomas's algorithm: an explicit one would need a tiny DT."""
    upper, result = np.empty(BANDS), temperature.copy()
    for i in range(BANDS):
        below, above = strength * CONDUCTANCE[i], strength * CONDUCTANCE[i + 1]
        pivot = 1 + below + above
        if i > 0:
            pivot -= below * upper[i - 1]
            result[i] += below * result[i - 1]
        upper[i] = above / pivot
        result[i] /= pivot
    for i in range(BANDS - 2, -1, -1):
        result[i] += upper[i] * result[i + 1]
    return result


def step(x, p):
    albedo = 0.3 + (p.ice_albedo - 0.3) * ice_cover(x)
    heating = p.Q * SUNLIGHT * (1 - albedo) - (p.A + p.B * x)
    return diffuse(x + DT / p.C * heating, DT * p.D / p.C)


def observe(x, p):
    return (x.mean(), ice_cover(x).mean())


model = tipcal.Model(
    step=step,
    dt=DT,
    time_unit="year",
    state=28 - 42 * X**2,  # degC
    parameters={"Q": 340.0, "A": 207.0, "B": 2.09, "D": 0.55, "C": 9.8, "ice_albedo": 0.6},
    noise=1e-3,
    observe=observe,
    observables=["temperature", "ice"],
    units={"temperature": "degC", "Q": "W m-2", "A": "W m-2", "C": "W year m-2 K-1"}
    | dict.fromkeys(["B", "D"], "W m-2 K-1"),
)
