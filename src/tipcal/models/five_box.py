"""The five-box ocean of Wood et al. (2019), as changed by Pals et al. (App. E) to conserve water.

Fresh water of salinity S_0 enters or leaves the four surface boxes. Compensating flows, which
follow the path of the overturning, keep the volume of each box constant. `ocean_boxes.py` explains
the boxes and the parameters. Here n, t, s, ip and b are the salinities of the boxes.
"""

from typing import Any

from tipcal.arrays import Array
from tipcal.models.ocean_boxes import PerBox, build_model, euler_step, freshwater, overturning


def step(x: Array, p: Any) -> PerBox:
    """Return the salinities after one time step."""
    n, t, s, ip, b = x[0], x[1], x[2], x[3], x[4]
    f_n, f_t, f_s, f_ip = freshwater(p)
    cold_share, warm_share = p.gamma, 1 - p.gamma
    return_salinity = cold_share * s + warm_share * ip
    if overturning(x, p) >= 0:
        salt_fluxes = (
            f_n * (p.S_0 - n),
            f_t * p.S_0 + f_n * return_salinity + f_s * s + f_ip * ip,
            f_s * (p.S_0 - s) + cold_share * f_n * (b - s),
            f_ip * (p.S_0 - ip) + warm_share * f_n * (b - ip),
            f_n * (n - b),
        )
    else:
        salt_fluxes = (
            f_n * p.S_0 + (f_t + f_s + f_ip) * b,
            f_t * (p.S_0 - t),
            f_s * (p.S_0 - s) + cold_share * f_t * (t - s),
            f_ip * (p.S_0 - ip) + warm_share * f_t * (t - ip),
            f_s * (s - b) + f_t * (return_salinity - b) + f_ip * (ip - b),
        )
    return euler_step(x, p, salt_fluxes)


model = build_model(step, reference_salinity=0.035)
