"""Seeded range problems whose threshold and mean state are known in closed form.

The model is a double well with a follower, or an oscillator. Its coefficients are smooth functions
of the free parameters. In a third of the problems those have waves, a valley or a bump, so that
the threshold has several local optima.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import yaml
from scipy.optimize import minimize

import tipcal

LIMIT = 12


def _landscape(random, count, kind):
    """A function of the parameters, each scaled to between -1 and 1, that is about 0.5 at most."""
    slopes = random.normal(0, 0.35 / count, count) + random.choice([-0.2, 0.2], count) / count
    bend, direction = random.normal(0, 0.03), random.normal(size=count)
    direction *= random.permutation(count) < random.integers(1, 4)
    direction /= np.abs(direction).sum()
    phase, frequency, height = random.uniform([0, 2.5, 0.1], [2 * np.pi, 6, 0.25])
    centre = random.uniform(-0.8, 0.8)
    sign = random.choice([-1, 1])
    extra = {
        "plain": lambda u: bend * u * u,
        "waves": lambda u: height * np.sin(frequency * u + phase),
        "valley": lambda u: 2 * sign * height * (u - centre / 2) ** 2,
        "bump": lambda u: 2 * sign * height * np.exp(-(((u - centre) / 0.3) ** 2)),
    }[kind]
    return lambda z: slopes @ z + extra(direction @ z)


@dataclass
class Problem:
    name: str
    model: tipcal.Model
    bounds: dict
    hold: dict
    exact: object
    """This gives the threshold and the held means, for parameters scaled to between -1 and 1."""
    start: np.ndarray

    def found(self, **settings):
        """The summary of a study of the range."""
        along = {"parameter": "H", "limit": LIMIT, "confirm": False}
        settings = {"method": "auto", "goal": "range", "hold": self.hold} | settings
        found = tipcal.calibrate(
            self.model, self.bounds, threshold=along, progress=False, **settings
        )
        return yaml.safe_load(found.summary)

    def true_range(self, starts=40):
        """The least and the greatest threshold, by SLSQP from many starts."""
        count, centre = len(self.start), self.exact(self.start)[1][: len(self.hold)]
        tolerances = np.array(list(self.hold.values()))

        def margins(z):
            used = (self.exact(z)[1][: len(self.hold)] - centre) / tolerances
            return np.r_[1 - used, 1 + used, 1]

        firsts = [self.start, *np.random.default_rng(0).uniform(-1, 1, (starts, count))]
        ends = [
            minimize(
                lambda z, sign=sign: sign * self.exact(z)[0],
                first,
                method="SLSQP",
                bounds=[(-1, 1)] * count,
                constraints={"type": "ineq", "fun": margins},
            ).x
            for first in firsts
            for sign in (1, -1)
        ]
        thresholds = [self.exact(z)[0] for z in ends if margins(z).min() > -1e-4]
        return min(thresholds), max(thresholds)


def random_problem(seed):
    random = np.random.default_rng([27, seed])
    count = int(random.integers(2, 9))
    kind = ("waves", "valley", "bump")[seed // 3 % 3] if seed % 3 == 0 else "plain"
    is_fold = random.random() < 0.7
    depth = _landscape(random, count, kind)
    width, level = (_landscape(random, count, "plain") for _ in range(2))
    middles, spans = 10 ** random.uniform(-2, 2, count), random.uniform(0.3, 1.2, count)
    start = random.uniform(-0.6, 0.6, count)

    def coefficients(z):
        return np.exp(depth(z)), np.exp(width(z)), level(z)

    def exact(z):
        a, b, c = coefficients(z)
        if is_fold:
            return 2 * a**1.5 / (27 * b) ** 0.5, np.array([(a / b) ** 0.5, (a / b) ** 0.5 + c])
        return a / b, np.array([1 + c, b])

    def rhs(x, p):
        a, b, c = coefficients(np.log(np.array(p[:count]) / middles) / spans)
        if is_fold:
            return a * x[0] - b * x[0] ** 3 - p.H, x[0] + c - x[1]
        u, v = x[0] - 1 - c, x[1] - b
        growth = b * p.H - a - u * u - v * v
        return growth * u - v, growth * v + u

    names = [f"p{i}" for i in range(count)]
    model = tipcal.Model(
        rhs=partial(rhs),
        dt=0.1,
        state=dict(zip("xy", exact(start)[1] + 0.01, strict=True)),
        parameters=dict(zip(names, middles * np.exp(spans * start), strict=True)) | {"H": 0.0},
    )
    bounds = {
        name: {"min": middle / np.exp(span), "max": middle * np.exp(span)}
        for name, middle, span in zip(names, middles, spans, strict=True)
    }
    held = "xy"[: random.integers(min(count, 3))]
    hold = {name: 10 ** random.uniform(-2, -0.7) for name in held}
    name = f"{kind}, {'fold' if is_fold else 'Hopf'}, {count} parameters, {len(hold)} holds"
    return Problem(name, model, bounds, hold, exact, start)
