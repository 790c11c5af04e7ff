"""Two coupled elements with their own Jacobian, in a form that numba cannot compile."""

from functools import partial

import numpy as np

import tipcal


def rhs(x, p):
    return x[0] - x[0] ** 3 - p.H, p.coupling * x[0] - x[1]


def jacobian(x, p):
    return np.array([[1 - 3 * x[0] ** 2, 0], [p.coupling, -1]])


model = tipcal.Model(
    rhs=partial(rhs),
    jacobian=jacobian,
    dt=0.1,
    state={"ice": 1.0, "sea": 2.0},
    parameters={"coupling": 2.0, "H": 0.0},
)
