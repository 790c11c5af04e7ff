"""What both five-box models share: the circulation, the noise, the units and the presets.

The boxes are the North Atlantic (N), the tropical Atlantic (T), the Southern Ocean (S), the
Indo-Pacific (IP) and the bottom water (B). Fluxes of salt are in Sv psu.
"""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tipcal.arrays import Array
from tipcal.model.python import Function, Model

Boxes = tuple[float, float, float, float, float]

DT = 0.1  # years
STEP = DT * 365.25 * 86400 * 1e-10  # turns Sv psu per 1e16 m3 into psu per step
BOXES = ("N", "T", "S", "IP", "B")
COMMON = {"alpha": 0.12, "beta": 0.79, "H": 0.0}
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
    """q, in Sv."""
    gain = 10 * p.lam / (1 + 0.1 * p.lam * p.alpha * p.mu)
    return gain * p.alpha * (p.T_S - p.T_0) + gain * p.beta * (x[0] - x[2])


def observe(x: Array, p: Any) -> tuple[float]:
    return (overturning(x, p),)


def freshwater(p: Any) -> tuple[float, float, float, float]:
    """The surface fluxes of N, T, S and IP under hosing H, in Sv."""
    return (p.F_N + p.A_N * p.H, p.F_T + p.A_T * p.H, p.F_S + p.A_S * p.H, p.F_IP + p.A_IP * p.H)


def advance(x: Array, p: Any, surface: Boxes) -> Boxes:
    """One Euler step under overturning, mixing and the given further fluxes of salt."""
    n, t, s, ip, b = x[0], x[1], x[2], x[3], x[4]
    q = overturning(x, p)
    cold, warm = p.gamma, 1 - p.gamma
    if q >= 0:
        upstream = (t - n, cold * s + warm * ip - t, cold * (b - s), warm * (b - ip), n - b)
    else:
        upstream = (n - b, t - n, cold * (s - t), warm * (ip - t), b - cold * s - warm * ip)
    north, south = p.K_N * (t - n), p.K_S * (s - t)
    pacific, deep = p.K_IP * (ip - s), p.eta * (b - s)
    return (
        n + STEP / p.V_N * (q * upstream[0] + (north + surface[0])),
        t + STEP / p.V_T * (q * upstream[1] + (south - north + surface[1])),
        s + STEP / p.V_S * (q * upstream[2] + (pacific - south + deep + surface[2])),
        ip + STEP / p.V_IP * (q * upstream[3] + (surface[3] - pacific)),
        b + STEP / p.V_B * (q * upstream[4] + (surface[4] - deep)),
    )


def noise(p: Any) -> Array:
    """Four sources that each move salt from the bottom water into one surface box."""
    transfers = np.vstack([np.eye(4), -np.ones(4)])
    return 1e-4 * transfers / np.array([p.V_N, p.V_T, p.V_S, p.V_IP, p.V_B])[:, None]


def build(step: Function, reference_salinity: float) -> Model:
    """A five-box model that starts from the preset famous_a."""
    values = {**PRESETS["famous_a"], **COMMON, "S_0": reference_salinity}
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
