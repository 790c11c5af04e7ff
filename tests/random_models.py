"""Seeded Python models with exact thresholds: a normal form, hidden in a larger linear system.

The normal form drives the other variables and is not driven by them, so its threshold is the
model's. All variables are then mixed, shifted and scaled. `s` is 0 at the start of the forcing and
1 at the threshold.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import toys
from scipy import sparse
from scipy.stats import ortho_group

import tipcal

# Both sides of each size at which an algorithm changes: 20, 50, 64, 300 and 600.
MAX_SIZE_WITHOUT_SPARSITY = 1, 2, 3, 3, 5, 8, 12, 20, 21, 50, 51, 64, 65
LARGE = 120, 300, 301, 333, 600, 601, 1000, 2000


def _radial(u, growth, frequency):
    return np.array([growth * u[0] - frequency * u[1], growth * u[1] + frequency * u[0]])


def _window(s, width):
    """Positive from 1 to 1 + width, and -1 far from there."""
    return 2 * 2 ** -(((2 * (s - 1) - width) / width) ** 2) - 1


def _loop(u, s, c):
    """Three lags with a gain of 8 s. At the start the coupling is zero."""
    return np.array([-u[0] - 8 * s * np.tanh(u[2]), u[0] - u[1], u[1] - u[2]])


# By name: the kind, a starting state, and the rate of change by (u, s, a number from 0 to 1).
FORMS = {
    "fold": ("fold", [1.0], lambda u, s, c: (u - u**3 - s * 2 / 27**0.5) / 2),
    "fold to infinity": ("fold", [1.0], lambda u, s, c: (1 - s - u * u) / 2),
    "gentle hopf": ("hopf", [0, 0], lambda u, s, c: _radial(u, s - 1 - u @ u, 0.5 + 2 * c)),
    "abrupt hopf": (
        "hopf",
        [0, 0],
        lambda u, s, c: _radial(u, s - 1 + u @ u - (u @ u) ** 2, 0.5 + 2 * c),
    ),
    "feedback loop": ("hopf", [0, 0, 0], _loop),
    "flip": ("flip", [0.0], None),
    "pitchfork from one state": ("branch", [0.0], lambda u, s, c: (s - 1) * u - u**3),
    "abrupt pitchfork": ("branch", [0.0], lambda u, s, c: (s - 1) * u + u**3 - u**5),
    "pitchfork from two states": ("branch", [1.0], lambda u, s, c: ((1 - s) * u - u**3) / 2),
    "extinction": ("branch", [1.0], lambda u, s, c: u * (1 - s - c * u * u - (1 - c) * u)),
    "window": (
        "hopf",
        [0, 0],
        lambda u, s, c: _radial(u, _window(s, 0.1 + 0.2 * c) - u @ u, 1.0),
    ),
    "none": ("none", [0.0], lambda u, s, c: (np.tanh(4 * (s - 1)) + 1 - u - c * u**3) / 2),
}


def _small_step(u, s, c):
    """A step of width and height `size` on a straight branch. Its fold is at s = 1."""
    size, place = 10 ** (-0.5 - 2 * c), -np.arccosh(2**0.5) / 2
    at_fold = 1 + size * (place - 1 - np.tanh(2 * place))
    return at_fold * s - u + size * (1 + np.tanh(2 * (u - 1) / size))


def _near_cusp(u, s, c):
    slope = 10 ** (-0.5 - 1.5 * c)
    return (slope * u - u**3 - (slope - 1) * (1 - s) - 2 * (slope / 3) ** 1.5 * s) / 3


# These add folds whose other state lies close by.
HARD_FORMS = FORMS | {
    "small step": ("fold", [0.0], _small_step),
    "near a cusp": ("fold", [1.0], _near_cusp),
}
GRADUAL = "gentle hopf", "feedback loop", "flip", "window", "extinction", "pitchfork from"


@dataclass
class Case:
    name: str
    model: tipcal.Model
    limit: float
    start: float
    threshold: float | None
    kind: str
    calls: Callable[[], int]
    """How often the model's own function has been called."""

    def found(self, **settings):
        """The summary of a study that only measures the model."""
        along = {"parameter": "H", "limit": self.limit} | settings
        return toys.calibrate(self.model, ["k"], method="auto", iterations=0, threshold=along)[1]

    @property
    def is_abrupt(self):
        return None if self.threshold is None else not self.name.startswith(GRADUAL)

    def verdict(self, found):
        """`right`, `unknown` or `wrong`, for the summary's `before`."""
        if found.get("threshold_kind", "unknown") == "unknown":
            return "unknown"
        if found["threshold_kind"] != self.kind:
            return "wrong"
        error = abs(found["threshold"] - self.threshold) if found["threshold"] is not None else 0
        return "right" if error <= 0.005 * abs((self.threshold or 0) - self.start) else "wrong"


def _background(random, size):
    """A stable matrix: diffusion with advection, and perhaps weakly damped waves."""
    waves = int(random.integers(2)) * (size // 6)
    cells, slowest = size - 2 * waves, 10 ** random.uniform(-1.3, 0.3)
    spread, flow = random.uniform(0, 0.7), random.uniform(0, 0.1)
    diagonals = [spread * (1 + flow), -slowest - 2 * spread, spread * (1 - flow)]
    blocks = [sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(cells, cells))]
    for frequency in random.uniform(0.3, 2, waves):
        damping = random.uniform(0.3, 0.4) * frequency**2 / 2 + 0.05
        blocks.append(np.array([[-damping, -frequency], [frequency, -damping]]))
    return sparse.block_diag(blocks, format="csr")


def _mixing(random, size):
    """An orthogonal matrix: the identity, a full one, or rotations of neighbours."""
    choice = random.integers(3)
    if choice == 0 or size == 1:
        return sparse.eye_array(size, format="csr")
    if choice == 1 and size <= 333:
        return ortho_group.rvs(size, random_state=random)
    pairs = [ortho_group.rvs(2, random_state=random) for _ in range(size // 2)]
    blocks = sparse.csr_array(sparse.block_diag(pairs + [np.eye(1)] * (size % 2)))
    return blocks[:, np.roll(np.arange(size), 1)]


def random_case(seed, sizes=None, precision=np.float64, any_units=False, with_scale=False):
    """With `any_units` it has no noise, units of up to 1e±15, and offsets of up to 1e5.

    A quarter of those start exactly where the normal form does.
    """
    random = np.random.default_rng([18, seed])
    forms = HARD_FORMS if any_units else FORMS
    name = list(forms)[seed % len(forms)]
    kind, start, form = forms[name]
    core = len(start)
    size = max(
        core,
        int(
            random.choice(sizes or (LARGE if random.random() < 0.1 else MAX_SIZE_WITHOUT_SPARSITY))
        ),
    )
    is_map = form is None or (kind != "hopf" and random.random() < 0.4)
    shape, step, time = random.random(), random.uniform(0.1, 0.25), 10 ** random.uniform(-3, 3)
    distance = random.choice([-1, 1]) * 10 ** random.uniform(-3, 3)
    first = random.choice([0, 1]) * random.uniform(-3, 3) * distance
    moving = random.choice([0, 1]) * random.uniform(-1, 1, core)
    matrix = _background(random, size - core) if size > core else np.zeros((0, 0))
    pushed, fed = random.normal(size=(2, size - core)) * random.choice([0, 0.3], (2, 1))
    fed *= np.arange(size - core) < 5
    mixing = _mixing(random, size)
    scales = 10 ** random.uniform(-3, 3, random.choice([1, size])) * np.ones(size)
    offset = random.choice([0, 1]) * random.uniform(-5, 5, size)
    unsettled = 0.02
    if any_units:
        scales = 10 ** random.uniform(-15, 15, random.choice([1, size, size])) * np.ones(size)
        far = random.choice([-1, 1], size) * 10 ** random.uniform(random.choice([0, 4.5]), 5, size)
        offset = far * (random.random(size) < random.choice([0, 0.5, 1]))
        unsettled *= random.random() < 0.75
    unmixing = mixing.T.tocsr() if sparse.issparse(mixing) else mixing.T
    if size <= 120:  # Dense products are quicker.
        matrix, mixing, unmixing = (
            sparse.csr_array(m).toarray() for m in (matrix, mixing, unmixing)
        )

    counter = itertools.count()

    def change(x, p):
        next(counter)
        z, s = unmixing @ (x / scales - offset), (p.H - first) / distance
        u = z[:core] - moving * s
        own = form(u, s, shape) if form else (-(1.5 + s / 2) * u + u**3) / step
        equilibrium = p.k * (matrix @ z[core:]) + pushed * s + fed * np.tanh(u[0])
        return scales * (mixing @ np.concatenate([own, equilibrium]))

    def advance(x, p):
        return (x + step * change(x, p)).astype(precision)

    z = np.append(start, np.zeros(size - core)) + unsettled * random.normal(size=size)
    model = tipcal.Model(
        **{"step": partial(advance)}
        if is_map
        else {"rhs": partial(lambda x, p: change(x, p) / time)},
        dt=step * time,
        state=scales * (mixing @ z + offset),
        parameters={"k": 1.0, "H": first},
        noise=None if any_units else 1e-4 * scales / time**0.5,
        scale={f"x{i}": scale for i, scale in enumerate(scales)} if with_scale else None,
        observe=lambda x, p: (np.mean(x / scales),),
        observables=["mean"],
    )
    label = f"{name}, {size} variables, {'map' if is_map else 'flow'}"
    limit = first + distance * random.choice([1.2, 2, 3.5]) * random.uniform(0.9, 1.1)
    return Case(
        label,
        model,
        limit,
        first,
        None if kind == "none" else first + distance,
        kind,
        partial(next, counter),
    )
