"""Models on a grid that have their own sparse Jacobian, and exact thresholds."""

import numpy as np
from scipy import sparse

import tipcal

FOLD = 2 / 27**0.5


def gradient(nx, ny):
    """The differences across the inner faces of nx by ny cells, as (face, cell)."""

    def along(n):
        return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))

    parts = (
        sparse.kron(along(nx), sparse.eye_array(ny)),
        sparse.kron(sparse.eye_array(nx), along(ny)),
    )
    return sparse.vstack(parts, format="csr")


def reaction_diffusion(nx, ny):
    """u' = u - u^3 - H + k div(grad u) on a unit square. The uniform state ends in a fold."""
    laplacian = -0.01 * nx * ny * (gradient(nx, ny).T @ gradient(nx, ny)).tocsr()
    model = tipcal.Model(
        rhs=lambda u, p: u - u**3 - p.H + laplacian @ u,
        jacobian=lambda u, p: laplacian + sparse.diags_array(1 - 3 * u**2),
        scheme="implicit",
        dt=0.5,
        state=1 + 0.1 * np.cos(np.linspace(0, np.pi, nx * ny)),
        parameters={"H": 0.0},
        observe=lambda u, p: (u.mean(),),
        observables=["mean"],
    )
    return model, FOLD


def incompressible(nx, ny, kind, seed=0, has_jacobian=True):
    """A flow without divergence, whose pressure is free up to a constant, and a normal form.

    The normal form (a, b) stirs the flow, and is not affected by it. It tips at H = `reach`, or
    at FOLD times that, and the flow's speed is proportional to `reach / drag`.
    """
    random = np.random.default_rng(seed)
    grad = gradient(nx, ny)
    faces, cells = grad.shape
    stirring, masses = random.normal(size=faces), 10 ** random.uniform(-0.5, 0.5, faces + 2)
    masses[:2] = 3.0
    turn = 0.7 * (kind == "hopf")

    def form(a, b, s):
        if kind == "fold":
            return [a - a**3 - s, -b], [[1 - 3 * a**2, 0], [0, -1]]
        growth, other = s - 1 - (a - 1) ** 2 - b**2, -2.0 * (kind == "branch")
        rates = [growth * (a - 1) - turn * b, (growth + other) * b + turn * (a - 1)]
        cross = -2 * (a - 1) * b
        return rates, [
            [growth - 2 * (a - 1) ** 2, cross - turn],
            [cross + turn, growth + other - 2 * b**2],
        ]

    def rhs(x, p):
        u, pressure = x[2 : 2 + faces], x[2 + faces :]
        momentum = p.reach * x[0] * stirring - p.drag * u - grad @ pressure
        return np.concatenate([form(*x[:2], p.H / p.reach)[0], momentum, grad.T @ u])

    def jacobian(x, p):
        coupling = np.column_stack([p.reach * stirring, np.zeros(faces)])
        blocks = [
            [np.array(form(*x[:2], p.H / p.reach)[1]), None, None],
            [coupling, -p.drag * sparse.eye_array(faces), -grad],
            [None, grad.T, None],
        ]
        return sparse.block_array(blocks)

    return tipcal.Model(
        rhs=rhs,
        jacobian=jacobian if has_jacobian else None,
        mass=np.append(masses, np.zeros(cells)),
        dt=1.0,
        state={"a": 1.1, "b": 0.1, "u": np.zeros(faces), "pressure": np.zeros(cells)},
        parameters={"H": 0.0, "reach": 1.0, "drag": 2.0},
        observe=lambda x, p: (x[2 : 2 + faces] @ stirring / faces, x[-1] - x[2 + faces]),
        observables=["speed", "head"],
    )
