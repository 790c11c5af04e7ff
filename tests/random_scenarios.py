"""Seeded scenarios on random models, whose true course comes from scipy's integrator.

Each model is written in a time `s` and in forcings that start at 0, and is then given other units
and epochs. Its `margin` is positive while the branch that it starts on is stable.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import tipcal
from tipcal.notices import Code

FOLD = 2 / 27**0.5
HELD = 3000
"""The truth is followed for so long after the end, in the models' own time."""
EXCUSES = Code.SCENARIO_TOO_FINE, Code.FATE_UNKNOWN


@dataclass
class Element:
    rates: Callable
    start: list
    outputs: Callable
    """They collapse as they fall below 0."""
    margin: Callable
    heights: tuple
    """A forcing of about these sizes tips it."""


def _well(x, push):
    return x - x**3 - push


def _oscillator(x, f, c):
    """Its damping vanishes at a forcing of 1, and it then swings over into its other well."""
    u, v = x[0] - 0.3 * f[0], x[1]
    driving = (f[0] + 3 * np.tanh(v * v)) * (1 + np.tanh(4 * u)) / (1 + np.tanh(4))
    return [v, (1 + c) * (u - u**3) / 2 + 0.6 * (driving - 1) * v]


ELEMENTS = {
    "fold with a slow follower": Element(
        lambda x, f, c: [_well(x[0], f[0]), (x[0] - x[1]) * (0.05 + c)],
        [1, 1],
        lambda x, f: [x[1] + 0.2],
        lambda f: FOLD - f[0],
        (FOLD,),
    ),
    "fold to infinity": Element(
        lambda x, f, c: [(1 - f[0] - x[0] ** 2) / 2],
        [1],
        lambda x, f: [x[0] + 3],
        lambda f: 1 - f[0],
        (1,),
    ),
    "moving well": Element(
        lambda x, f, c: [_well(x[0] - f[0], 0)],
        [1],
        lambda x, f: [x[0] - f[0] + 0.5],
        lambda f: 1,
        (2.5,),
    ),
    "abrupt hopf": Element(
        _oscillator,
        [1, 0],
        lambda x, f: [x[0] - 0.3 * f[0] + 0.5],
        lambda f: 1 - f[0],
        (1,),
    ),
    "two forcings": Element(
        lambda x, f, c: [(1 - f[1]) * x[0] - x[0] ** 3 - f[0]],
        [1],
        lambda x, f: [x[0] + 0.3],
        lambda f: FOLD * max(1 - f[1], 0) ** 1.5 - f[0],
        (0.7 * FOLD, 0.2),
    ),
    "cascade": Element(
        lambda x, f, c: [_well(x[0], f[0]), _well(x[1], f[0] / 2 + 0.2 * c * (1 - x[0])) / 5],
        [1, 1],
        lambda x, f: [x[0] + 0.3, x[1] + 0.3],
        lambda f: FOLD - f[0],
        (FOLD,),
    ),
}


def _shape(random, name):
    """Times and values of a forcing whose height is 1."""
    rise, stay, fall = 10 ** random.uniform(-0.3, 1.4, 3)
    if name == "ramp":
        return np.array([0, rise + stay, 60 + rise + stay]), np.array([0, 1, 1])
    if name == "overshoot":
        left = random.uniform(0, 0.7)
        return np.cumsum([0, rise, stay, fall, 30]), np.array([0, 1, 1, left, left])
    if name == "pulse":
        return np.cumsum([0, rise, 0, stay / 3, 0, 30]), np.array([0, 0, 1.5, 1.5, 0, 0])
    times = np.linspace(0, 4 * (rise + 3), 49)
    return times, times / times[-1] * 0.7 + 0.5 * np.sin(np.linspace(0, 8 * np.pi, 49))


@dataclass
class Case:
    name: str
    element: Element
    shape: float
    courses: list
    dt: float
    years: float
    epoch: float
    unit: float

    @property
    def end(self):
        return self.courses[0][0][-1]

    def year(self, s):
        return self.epoch + self.years * s

    def forcing(self, s, scale=1):
        return [scale * np.interp(s, *course) for course in self.courses]

    def truth(self, scale=1, held=HELD):
        """When each output collapses, and the outputs at the scenario's end."""
        element, state = self.element, self.element.start
        times, at_end = np.full(len(element.outputs(state, [0, 0])), np.inf), None

        def output(i, s, x):
            return element.outputs(x, self.forcing(s, scale))[i]

        def escape(s, x):
            return 30 - np.abs(x).max()

        escape.terminal = True
        knots = np.unique([*np.concatenate([t for t, _ in self.courses]), self.end + held])
        for first, last in zip(knots[:-1] + 1e-9, knots[1:] - 1e-9, strict=True):
            jumped = np.array(element.outputs(state, self.forcing(first, scale))) < 0
            times[jumped] = np.minimum(times[jumped], first)
            if last > self.end and np.isfinite(times).all():
                break
            run = solve_ivp(
                lambda s, x: element.rates(x, self.forcing(s, scale), self.shape),
                (first, last),
                state,
                "LSODA",
                events=[*(partial(output, i) for i in range(len(times))), escape],
                rtol=1e-9,
                atol=1e-12,
            )
            times = np.minimum(times, [min(each, default=np.inf) for each in run.t_events[:-1]])
            state = run.y[:, -1]
            if last < self.end:
                at_end = element.outputs(state, self.forcing(last, scale))
            if run.status:
                break
        return times, at_end

    def passing_time(self):
        """When the forcing first passes the bifurcation."""
        grid = np.union1d(np.linspace(0, self.end, 2000), self.courses[0][0])
        grid = np.union1d(grid, grid[1:] - 1e-9)
        is_beyond = np.array([self.element.margin(self.forcing(s)) < 0 for s in grid])
        if not is_beyond.any():
            return np.inf
        around = grid[is_beyond.argmax() - 1 :][:2]
        return brentq(lambda s: self.element.margin(self.forcing(s)), *around)

    def found(self):
        element, unit = self.element, self.unit
        names = ["F", "G"][: len(self.courses)]
        outputs = ["a", "b"][: len(element.outputs(element.start, [0, 0]))]

        def rhs(x, p):
            return np.multiply(element.rates(x / unit, p, self.shape), unit / self.years)

        model = tipcal.Model(
            rhs=partial(rhs),
            dt=self.dt * self.years,
            time_unit="year",
            state=unit * np.array(element.start, float),
            parameters={"F": 0.0, "G": 0.0},
            observe=lambda x, p: element.outputs(x / unit, p),
            observables=outputs,
        )
        forcings = {
            name: {"times": self.year(times).tolist(), "values": values.tolist()}
            for name, (times, values) in zip(names, self.courses, strict=True)
        }
        collapse = {name: {"below": 0} for name in outputs}
        # Following a Hopf point on to its collapse takes far longer than the scenario does.
        short = {"parameter": "F", "limit": 0.1} if element.rates is _oscillator else None
        with warnings.catch_warnings(action="ignore"):
            return tipcal.find_tipping_time(
                model, {"forcings": forcings}, collapse, threshold=short, progress=False
            )

    def faults(self, found):
        """What is false among the numbers and the sentences of an answer."""
        times, at_end = self.truth()
        first, passing, text = times.min(), self.passing_time(), str(found)
        fate = "collapsed" if first <= self.end else "committed" if first < np.inf else "safe"

        def agrees(year, s):
            if year is None or s == np.inf:
                return year is None and s == np.inf
            return abs(year - self.year(s)) <= self.years * max(self.dt, 0.005 * s)

        def says(pattern, s):
            """Whether any year in the text is right, to within its rounding."""
            match = re.search(pattern + r" in year (\d+)", text)
            return not match or any(
                agrees(int(match[1]) + d, s) for d in np.linspace(-0.5, 0.5, 99)
            )

        def tips_by_end(scale):
            lag = self.dt if scale > critical else -self.dt  # A time may be off by a step.
            return self.truth(scale, held=1)[0].min() <= self.end + lag

        critical = found.critical_scale or np.inf
        has_returned = self.element.margin(self.forcing(self.end)) > 0
        threshold, path = found.details.get("threshold"), found.details.get("path_threshold", {})
        checks = {
            "fate": found.fate == fate,
            "time": agrees(found.tipping_time or found.committed_time, first),
            "each time": all(map(agrees, found.collapse_times.values(), times)),
            "critical scale": not tips_by_end(10)
            if critical == np.inf
            else tips_by_end(1.02 * critical) and not tips_by_end(0.98 * critical),
            "headline": says("collapses", first) and says("by the end,", self.end),
            "order": says("then [ab]", times.max()),
            "committed": ("is committed" in text) == (fate == "committed"),
            "safe": ("nor does it later" in text) == (fate == "safe"),
            "recovers": "and it recovers" not in text or (fate == "safe" and has_returned),
            "passes": "forcing passes" not in text or passing < np.inf,
            "stayed short": "stayed short" not in text or passing > first,
            "is back": "safe side" not in text or min(at_end) > 0,
            "threshold": threshold is None or abs(self.element.margin([threshold])) < 1e-3,
            "no threshold": self.element.margin([found.details.get("threshold_sought_to", 0), 0])
            > 0,
            "path": path.get("kind", "unknown") == "unknown"
            or "path_error" in path
            or agrees(path.get("time"), passing),
        }
        return [name for name, holds in checks.items() if not holds]


def random_case(seed):
    random = np.random.default_rng([29, seed])
    kind = list(ELEMENTS)[seed % len(ELEMENTS)]
    element, size = ELEMENTS[kind], random.uniform(0.7, 1.9)
    shapes = random.choice(["ramp", "overshoot", "pulse", "cycle"], len(element.heights))
    courses = [_shape(random, shape) for shape in shapes]
    # The cut comes at a random time after the forcing has begun to move.
    times, values = courses[0]
    begun = times[np.flatnonzero(values)[0] - 1] + 0.5
    end = begun + (times[-1] - begun) * random.random() ** 2
    for i, ((times, values), height) in enumerate(zip(courses, element.heights, strict=True)):
        kept = np.append(values[times < end], np.interp(end, times, values))
        courses[i] = np.append(times[times < end], end), size * height * kept
    return Case(
        f"{kind}, {' and '.join(shapes)}",
        element,
        shape=random.random(),
        courses=courses,
        dt=random.uniform(0.03, 0.1),
        years=10 ** random.uniform(0.5, 2),
        epoch=random.choice([100, 1850, 2015.5]),
        unit=10 ** random.uniform(-6, 6),
    )
