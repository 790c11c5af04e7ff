"""A fold at H = a beside a limit cycle, so that the model never comes to rest."""

import tipcal


def rhs(x, p):
    growth = 1 - x[1] ** 2 - x[2] ** 2
    tendency = p.H - p.a + min(x[0] ** 2, 4 - x[0]) + 0.01 * x[1]
    return tendency, growth * x[1] - 5 * x[2], growth * x[2] + 5 * x[1]


state = {"x": -1.0, "u": 1.0, "v": 0.0}
model = tipcal.Model(rhs=rhs, dt=0.05, state=state, parameters={"a": 1.0, "H": 0.0}, noise=1e-6)
