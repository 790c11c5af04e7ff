"""A model's Jacobian, by central differences whose steps suit its scales and its precision."""

from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import Pattern, Vectorial
from tipcal.records.iteration import DifferenceSettings
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.rounding import SINGLE

MAX_STATE = 20_000
EPSILON = float(np.finfo(float).eps)

_STEP, _SINGLE_STEP = 1e-5, 5e-3  # of a variable's scale: the cube root of each precision
_SINGLE_REPEATS = 64  # differences to average, if each is rounded
_LONGER = 2.3  # the factor between two steps whose results are compared
_RESCALINGS = (1, 1e-2, 1e2, 1e-4, 1e4, 1e-6, 1e6)
_SLIGHT = 1e-3  # of a scale: what noise is, and how far off a scale may be without harm
_PASSES = 5
# The share by which a column's two estimates differ, in double precision and in single:
_AGREED = 1e-6, 0.02  # no other step would do much better
_HOPELESS = 3e-4, 0.15  # if no step does better, there is a kink or a jump


def change_of(simulator: PythonSimulator, values: Array) -> Vectorial:
    """The state's change over a step: dt times the right-hand side, if the model has one.

    That is sparser than a step, and its modes are the equations' own whatever dt is.
    """
    is_continuous_time, dt = simulator.model.rhs is not None, simulator.model.dt
    function = simulator.function("rhs" if is_continuous_time else "step", values)
    return lambda x: dt * function(x) if is_continuous_time else function(x) - x


@dataclass(frozen=True)
class Stencil:
    """Where to call a model, to take its Jacobian."""

    pattern: Pattern
    scale: Array
    """The size of a large change of each variable."""
    single_precision: bool
    """The model computes in less than double precision."""

    @staticmethod
    def around(
        simulator: PythonSimulator, equilibrium: Equilibrium, scale: Array, single_precision: bool
    ) -> "Stencil":
        """Return a stencil with the sparsity pattern that the model has at `equilibrium`."""
        is_continuous_time = simulator.model.rhs is not None
        function = simulator.function("rhs" if is_continuous_time else "step", equilibrium.values)
        pattern = Pattern.of(function, equilibrium.state, _SINGLE_STEP * scale)
        return Stencil(pattern, scale, single_precision)

    def checked(self, change: Vectorial, x: Array, entries: Array) -> "Stencil":
        """Return this stencil, or a wider one if its pattern has stopped holding at `x`."""
        precision = SINGLE if self.single_precision else EPSILON
        if self.pattern.explains(change, x, self.steps, entries, precision):
            return self
        pattern = self.pattern.union(Pattern.of(change, x, self.steps))
        return self if pattern is self.pattern else replace(self, pattern=pattern)

    @property
    def fraction(self) -> float:
        return _SINGLE_STEP if self.single_precision else _STEP

    @property
    def steps(self) -> Array:
        return self.fraction * self.scale

    def forward(self, change: Vectorial, x: Array, here: Array) -> Array:
        """The entries, with half the calls and half the digits. `here` is `change(x)`."""
        moves = self.steps / 30
        above = self.pattern.responses(change, x, moves)
        return (above - here[self.pattern.rows]) / moves[self.pattern.columns]

    def central(self, change: Vectorial, x: Array) -> tuple[Array, Array]:
        """The entries, and for each the mean of the two values behind it."""
        slopes, middles = [], []
        for share in irregular_weights(_SINGLE_REPEATS) if self.single_precision else [1.0]:
            moves = (x + share * self.steps) - x
            above, below = (self.pattern.responses(change, x, s * moves) for s in (1, -1))
            slopes.append((above - below) / (2 * moves[self.pattern.columns]))
            middles.append((above + below) / 2)
        return np.mean(slopes, axis=0), np.mean(middles, axis=0)

    def smoothed(self, change: Vectorial, x: Array, unbiased: bool = False) -> Array:
        """Return `change(x)`; in single precision, averaged over points that round differently.

        Curvature biases that average, enough to split a branch point. To be `unbiased` it is
        extrapolated from two distances, which leaves more of the rounding.
        """
        if not self.single_precision:
            return change(x)
        moves = np.random.default_rng(0).uniform(-1, 1, (2 * _SINGLE_REPEATS, len(x))) * self.steps

        def mean(moves: Array) -> Array:
            return np.mean([change(x + side * move) for move in moves for side in (1, -1)], axis=0)

        if not unbiased:
            return mean(moves)
        # The far points have less weight, so fewer will do if they spread exactly twice as widely.
        far, near = np.split(0.6 * moves, [len(moves) // 4])
        far = 2 * far * np.sqrt((near**2).mean(axis=0) / (far**2).mean(axis=0))
        return (4 * mean(near) - mean(far)) / 3


@dataclass(frozen=True)
class Differences:
    stencil: Stencil
    entries: Array
    others: Array
    """The same from longer steps."""
    errors: Array
    """How far each entry may be off."""


def difference(
    simulator: PythonSimulator, equilibrium: Equilibrium, nearby: DifferenceSettings | None = None
) -> Differences:
    """Return the Jacobian at `equilibrium`, from steps that are fitted to the model there.

    If it was found to be in double precision at a `nearby` point, that is not tested again.
    """
    x, model = equilibrium.state, simulator.model
    if len(x) > MAX_STATE:
        raise UnreliableJacobian(f"its {len(x)} state variables are past the limit of {MAX_STATE}")
    if nearby is None or nearby.single_precision:
        measured, rounding = (
            each[-len(x) :] for each in simulator.measure_rounding(x, equilibrium.values)
        )
        from_rounding = np.where(rounding, 4 * rounding / SINGLE, _SLIGHT * measured / EPSILON)
    else:
        rounding, from_rounding = np.zeros(len(x)), _SLIGHT**2 * nearby.scale
        from_rounding = np.where(np.abs(x) < from_rounding, nearby.scale, 0)
    # A variable at zero has no size of its own. Its noise, rounding or start may tell of one ...
    start = np.abs(list(model.state.values()))
    guess = np.max([np.abs(x), simulator.noise_std / _SLIGHT, from_rounding, _SLIGHT * start], 0)
    stencil = Stencil.around(
        simulator, equilibrium, np.where(guess, guess, 1.0), bool(rounding.any())
    )
    change, (rows, columns) = change_of(simulator, equilibrium.values), stencil.pattern.places
    for _ in range(_PASSES):
        fitted, entries, others, misfit = _fit_steps(stencil, change, x)
        # ... and so does what the other variables can do to it.
        diagonal = np.abs(entries[rows == columns])
        driven = np.bincount(rows, np.abs(entries) * fitted.scale[columns]) / np.maximum(
            diagonal, 1
        )
        if not (too_small := stencil.scale < _SLIGHT * driven).any():
            break
        stencil = replace(stencil, scale=np.where(too_small, driven, stencil.scale))
    if not (misfit < _HOPELESS[stencil.single_precision]).all():
        name = list(model.state)[int(misfit.argmax())]
        raise UnreliableJacobian(f"it is not smooth in {name} at its equilibrium")
    terms = np.bincount(rows, np.abs(entries * x[columns])) + np.abs(x) * (model.rhs is None)
    blur = np.maximum(EPSILON * terms, rounding / np.sqrt(_SINGLE_REPEATS))
    errors = blur[rows] / fitted.steps[columns] * ((entries != 0) | (rows == columns))
    return Differences(fitted, entries, others, np.maximum(errors, np.abs(entries - others) / 4))


def _fit_steps(
    stencil: Stencil, change: Vectorial, x: Array
) -> tuple[Stencil, Array, Array, Array]:
    """Rescale each variable's step until two sizes of step, and both sides, agree.

    Returns the entries from both sizes, and by what share each column still disagrees.
    """
    (rows, columns), here, guess = (
        stencil.pattern.places,
        stencil.smoothed(change, x),
        stencil.scale,
    )

    def size(entries: Array) -> Array:
        return np.sqrt(np.bincount(columns, (entries / guess[rows]) ** 2))

    scale, least, kept = guess.copy(), np.full(len(x), np.inf), np.zeros((2, len(rows)))
    for factor in _RESCALINGS:
        if (agreed := least < _AGREED[stencil.single_precision]).all():
            break
        trial = replace(stencil, scale=np.where(agreed, scale, factor * guess))
        try:
            with np.errstate(all="ignore"):
                entries, middles = trial.central(change, x)
                others = replace(trial, scale=_LONGER * trial.scale).central(change, x)[0]
                nonlinearity = divide_or_zero(
                    size((middles - here[rows]) / trial.steps[columns]), size(entries)
                )
                error = (
                    divide_or_zero(size(entries - others), size(abs(entries) + abs(others)) / 2)
                    + nonlinearity**2
                )
        except ModelFailure:
            continue
        # Steps too short for the model to notice would agree perfectly.
        better = (error < least) & ((size(entries) > 0) | (size(kept[0]) == 0))
        kept[:, better[columns]] = np.array([entries, others])[:, better[columns]]
        scale[better], least[better] = trial.scale[better], error[better]
    return replace(stencil, scale=scale), kept[0], kept[1], least


def observation_jacobian(
    simulator: PythonSimulator, equilibrium: Equilibrium, stencil: Stencil, columns: Array
) -> Array:
    """The derivatives of the outputs `columns` by the state, as (output, variable)."""
    x, derived = equilibrium.state, simulator.model.derived
    rows = (columns[:, None] - derived == np.arange(len(x))).astype(float)
    if (own := columns < derived).any():
        observe, moved = simulator.function("observe", equilibrium.values), x.copy()
        # Both sides, unless the model is large and its precision allows one.
        sides, here = (1, -1) if len(x) <= 500 or stencil.single_precision else (1, 0), observe(x)
        for j, step in enumerate(stencil.steps):
            ends = []
            for side in sides:
                moved[j] = x[j] + side * step
                ends.append(observe(moved) if side else here)
            rows[own, j] = (ends[0] - ends[1])[columns[own]] / (step * (sides[0] - sides[1]))
            moved[j] = x[j]
    return rows
