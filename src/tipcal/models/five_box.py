"""The five-box ocean of Wood et al. (2019), as changed by Pals et al. (App. E) to conserve water.

Rain of salinity S_0 enters the surface boxes, and extra flows between the boxes carry it off.
"""

from typing import Any

from tipcal.arrays import Array
from tipcal.models.ocean_boxes import Boxes, advance, build, freshwater, overturning


def step(x: Array, p: Any) -> Boxes:
    n, t, s, ip, b = x[0], x[1], x[2], x[3], x[4]
    f_n, f_t, f_s, f_ip = freshwater(p)
    cold, warm, rain = p.gamma, 1 - p.gamma, p.S_0
    blend = cold * s + warm * ip
    if overturning(x, p) >= 0:
        surface = (
            f_n * (rain - n),
            f_t * rain + f_n * blend + f_s * s + f_ip * ip,
            f_s * (rain - s) + cold * f_n * (b - s),
            f_ip * (rain - ip) + warm * f_n * (b - ip),
            f_n * (n - b),
        )
    else:
        surface = (
            f_n * rain + (f_t + f_s + f_ip) * b,
            f_t * (rain - t),
            f_s * (rain - s) + cold * f_t * (t - s),
            f_ip * (rain - ip) + warm * f_t * (t - ip),
            f_s * (s - b) + f_t * (blend - b) + f_ip * (ip - b),
        )
    return advance(x, p, surface)


model = build(step, reference_salinity=0.035)
