"""What a modeller might write instead: Newton's method and a Lyapunov equation, under SLSQP.

It is told that salt is conserved and how to read q, which tipcal finds out. Newton's method may
land on another branch; an unstable one just gets a bad score.
"""

from functools import cache

import numpy as np
from common import oracle
from scipy import optimize


def modellers_script(bounds, tolerance):
    """Its last eigenvalue; and for each evaluation, the calls so far and the parameters."""
    own = oracle.five_box_values()
    volumes, start = (
        oracle.volumes(own),
        np.array([getattr(own, name) for name in oracle.SALINITIES]),
    )
    calls, log = 0, []

    def step(s, p):
        nonlocal calls
        calls += 1
        return oracle.five_box_step(
            np.append(s, (volumes @ start - volumes[:4] @ s) / volumes[4]), p
        )[:4]

    @cache
    def evaluate(u):
        s = start[:4]
        named = dict(zip(oracle.FREE, np.exp(u), strict=True))
        p = oracle.five_box_values(**named)
        for _ in range(20):
            here = step(s, p)
            matrix = np.array([step(s + move, p) - here for move in 1e-5 * np.eye(4)]).T / 1e-5
            s = s - (shift := np.linalg.solve(matrix - np.eye(4), here - s))
            if np.abs(shift).max() < 1e-7:
                break
        log.append((calls, named))
        eigenvalue = oracle.lag_one(matrix, np.diag(1 / volumes[:4]), np.array([[1.0, 0, -1, 0]]))[
            0
        ]
        stable = np.abs(np.linalg.eigvals(matrix)).max() < 1
        return np.log(1 - eigenvalue[0, 0]) if stable else 0, oracle.overturning(s, p)

    first = np.log([getattr(own, name) for name in oracle.FREE])
    q = evaluate(tuple(first))[1]
    found = optimize.minimize(
        lambda u: evaluate(tuple(u))[0],
        first,
        method="SLSQP",
        bounds=np.log([(bounds[name]["min"], bounds[name]["max"]) for name in oracle.FREE]),
        constraints={
            "type": "ineq",
            "fun": lambda u: tolerance + np.array([1, -1]) * (evaluate(tuple(u))[1] - q),
        },
        options={"eps": 1e-4},
    )
    return 1 - np.exp(found.fun), log
