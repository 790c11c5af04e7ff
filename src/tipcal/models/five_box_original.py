"""The five-box ocean of Wood et al. (2019), with fresh water as a virtual flux of salt.

A freshwater flux F removes salt at the rate S_0 F, where S_0 is a reference salinity.
`ocean_boxes.py` explains the boxes and the parameters.
"""

from typing import Any

from tipcal.arrays import Array
from tipcal.models.ocean_boxes import PerBox, build_model, euler_step, freshwater


def step(x: Array, p: Any) -> PerBox:
    """Return the salinities after one time step."""
    f_n, f_t, f_s, f_ip = freshwater(p)
    return euler_step(x, p, (-p.S_0 * f_n, -p.S_0 * f_t, -p.S_0 * f_s, -p.S_0 * f_ip, 0.0))


model = build_model(step, reference_salinity=35.0)
