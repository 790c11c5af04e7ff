"""The five-box ocean of Wood et al. (2019), with fresh water as a virtual flux of salt."""

from typing import Any

from tipcal.arrays import Array
from tipcal.models.ocean_boxes import Boxes, advance, build, freshwater


def step(x: Array, p: Any) -> Boxes:
    f_n, f_t, f_s, f_ip = freshwater(p)
    return advance(x, p, (-p.S_0 * f_n, -p.S_0 * f_t, -p.S_0 * f_s, -p.S_0 * f_ip, 0.0))


model = build(step, reference_salinity=35.0)
