"""What both five-box models of the Atlantic overturning share (Wood et al. 2019).

The boxes are the North Atlantic (N), the tropical Atlantic (T), the Southern Ocean (S), the
Indo-Pacific (IP) and the bottom water (B). The state x holds their salinities, in that order. The
observable q is the strength of the overturning. Fluxes of salt are in Sv psu. The parameters p are:

    V_*             the volume of each box
    F_*             the freshwater flux into each surface box
    H, A_*          the hosing, an added freshwater flux, and each surface box's share of it
    K_N, K_S, K_IP  the exchange by gyres between T and N, T and S, and S and IP
    eta             the mixing between S and B
    gamma           the share of the overturning that returns through S (the cold-water path), and
                    not through IP (the warm-water path)
    lam             the overturning per unit of density difference between N and S
    alpha, beta     the change of density with temperature and with salinity
    T_S, T_0, mu    the temperature of S; that of N is T_0 + mu q
    S_0             the salinity that is associated with the freshwater fluxes
"""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tipcal.arrays import Array
from tipcal.model.python import Function, Model

PerBox = tuple[float, float, float, float, float]

DT = 0.1  # years
DT_IN_FLUX_UNITS = DT * 365.25 * 86400 * 1e-10
"""The time step in units of 1e16 m³ / Sv, so that this times flux / volume is in psu."""
BOXES = ("N", "T", "S", "IP", "B")
COMMON_PARAMETERS = {"alpha": 0.12, "beta": 0.79, "H": 0.0}
"""The parameters that are the same in all presets."""
UNITS = {
    **{f"V_{box}": "1e16 m3" for box in BOXES},
    **{f"S_{box}": "psu" for box in (*BOXES, "0")},
    **dict.fromkeys(["F_N", "F_T", "F_S", "F_IP", "K_N", "K_S", "K_IP", "eta", "H", "q"], "Sv"),
    "T_S": "degC",
    "T_0": "degC",
    "lam": "1e7 m6 kg-1 s-1",
    "mu": "1e-8 degC s m-3",
    "alpha": "kg m-3 K-1",
    "beta": "kg m-3 psu-1",
}
PRESETS = yaml.safe_load(Path(__file__).with_name("five_box_presets.yaml").read_text("utf-8"))


def overturning(x: Array, p: Any) -> float:
    """Return the overturning q in Sv. It is positive if water sinks in the North Atlantic.

    It solves q = lam (alpha (T_S − T_0 − mu q) + beta (S_N − S_S)). The factors 10 and 0.1 convert
    the units of lam and mu.
    """
    gain = 10 * p.lam / (1 + 0.1 * p.lam * p.alpha * p.mu)
    return gain * p.alpha * (p.T_S - p.T_0) + gain * p.beta * (x[0] - x[2])


def observe(x: Array, p: Any) -> tuple[float]:
    return (overturning(x, p),)


def freshwater(p: Any) -> tuple[float, float, float, float]:
    """Return the freshwater fluxes into N, T, S and IP, including the hosing, in Sv."""
    return (p.F_N + p.A_N * p.H, p.F_T + p.A_T * p.H, p.F_S + p.A_S * p.H, p.F_IP + p.A_IP * p.H)


def euler_step(x: Array, p: Any, salt_fluxes: PerBox) -> PerBox:
    """Return the salinities after one Euler step of overturning, mixing and `salt_fluxes`."""
    n, t, s, ip, b = x[0], x[1], x[2], x[3], x[4]
    q = overturning(x, p)
    cold_share, warm_share = p.gamma, 1 - p.gamma
    # The overturning brings q times this salinity difference into each box, from the one upstream.
    if q >= 0:
        advected = (
            t - n,
            cold_share * s + warm_share * ip - t,
            cold_share * (b - s),
            warm_share * (b - ip),
            n - b,
        )
    else:
        advected = (
            n - b,
            t - n,
            cold_share * (s - t),
            warm_share * (ip - t),
            b - cold_share * s - warm_share * ip,
        )
    # These are the fluxes of salt by mixing.
    t_to_n = p.K_N * (t - n)
    s_to_t = p.K_S * (s - t)
    ip_to_s = p.K_IP * (ip - s)
    b_to_s = p.eta * (b - s)
    dt = DT_IN_FLUX_UNITS
    return (
        n + dt / p.V_N * (q * advected[0] + (t_to_n + salt_fluxes[0])),
        t + dt / p.V_T * (q * advected[1] + (s_to_t - t_to_n + salt_fluxes[1])),
        s + dt / p.V_S * (q * advected[2] + (ip_to_s - s_to_t + b_to_s + salt_fluxes[2])),
        ip + dt / p.V_IP * (q * advected[3] + (salt_fluxes[3] - ip_to_s)),
        b + dt / p.V_B * (q * advected[4] + (salt_fluxes[4] - b_to_s)),
    )


def noise(p: Any) -> Array:
    """Return the noise matrix, as (box, source).

    Each of the four sources moves salt between the bottom water and one surface box, so that the
    total amount of salt is conserved.
    """
    transfers = np.vstack([np.eye(4), -np.ones(4)])
    return 1e-4 * transfers / np.array([p.V_N, p.V_T, p.V_S, p.V_IP, p.V_B])[:, None]


def build_model(step: Function, reference_salinity: float) -> Model:
    """Return a five-box model with the given `step` and S_0, and the values of preset famous_a."""
    values = {**PRESETS["famous_a"], **COMMON_PARAMETERS, "S_0": reference_salinity}
    state = {f"S_{box}": values.pop(f"S_{box}") for box in BOXES}
    return Model(
        step=step,
        dt=DT,
        state=state,
        parameters=values,
        noise=noise,
        observe=observe,
        observables=["q"],
        units=UNITS,
        time_unit="year",
        presets=PRESETS,
    )
