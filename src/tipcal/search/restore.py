"""Bringing the held quantities back within their tolerances, by secant corrections."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from tipcal.arrays import Array
from tipcal.errors import HoldsNotMet, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import StoredEquilibrium, describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import best_step
from tipcal.search.parameter_space import ON_BOUND, ParameterSpace

_CORRECTIONS = 12  # Each at least halves the miss; if that is not enough, the step was too long.
_SEEKING_STEPS = 100
_STUCK = 1e-3  # of the miss: if fresh slopes promise less, this is as near as it gets
_LONGEST = 2.0  # e-foldings in one step
_OFF_BOUND = 30.0  # the price of leaving a bound, where the search has just put a parameter
_MISS_PRICE = 1e4  # so high that the holds come before the step's length
_RIDGE = 0.3  # tolerances that an e-folding must be worth, to take back what was not foreseen
_OFFSET = 1e-3  # e-foldings for a difference: small, yet far above settling errors
_EXTRAPOLATED = 0.05  # the same where means are only extrapolated


@dataclass(frozen=True)
class _Trial:
    equilibrium: Equilibrium
    residual: Array


class Restorer:
    """Searches for parameters that meet the holds. Slopes are in tolerances per e-folding."""

    def __init__(self, context: Context, space: ParameterSpace, holds: Holds) -> None:
        self.context, self.space, self.holds = context, space, holds
        self._unmeasured: dict[str, str] = {}
        """The parameters whose last differences failed, and why."""
        self.goal = np.minimum(3 * holds.aim, (1 + holds.aim) / 2)

    def correct(
        self, equilibrium: Equilibrium, jacobian: Array | None, radius: float
    ) -> Equilibrium:
        """After a step the way back is short, and takes a few secant corrections."""
        trial, slopes = self._assess(equilibrium), self._scaled(jacobian)
        for _ in range(_CORRECTIONS):
            if (miss := self._miss(trial.residual)) == 0:
                break
            slopes = self._differences(trial) if slopes is None else slopes
            step = self._correction(trial, slopes, radius)
            if self._miss(trial.residual + slopes @ step) >= miss / 2:
                break
            try:
                new = self._move(trial, step)
            except ModelFailure:
                radius = np.abs(step).max() / 2
                continue
            slopes = _secant(slopes, step, new.residual - trial.residual)
            trial = new if self._miss(new.residual) < miss else trial
        return self._result(trial)

    def seek(self, equilibrium: Equilibrium, jacobian: Array | None) -> Equilibrium:
        """From afar it is a trust-region search, which measures its slopes again if they fail."""
        trial, slopes, fresh, radius = self._assess(equilibrium), self._scaled(jacobian), False, 1.0
        for _ in range(_SEEKING_STEPS):
            if (miss := self._miss(trial.residual)) == 0:
                break
            if slopes is None:
                slopes, fresh = self._differences(trial), True
            step = self._correction(trial, slopes, radius)
            promised = miss - self._miss(trial.residual + slopes @ step)
            if promised <= _STUCK * miss:
                if fresh:
                    break
                slopes = None
                continue
            try:
                new = self._move(trial, step, guarded=True)
            except ModelFailure:
                radius = np.abs(step).max() / 2
                continue
            new, step = self._straightened(trial, new, step, slopes, miss - promised / 2)
            kept = (miss - self._miss(new.residual)) / promised
            trusted, fresh = fresh or kept >= 0.5, False
            slopes = _secant(slopes, step, new.residual - trial.residual) if trusted else None
            if kept > 0:
                trial, radius = new, min(2 * radius, _LONGEST) if kept > 0.7 else radius
            else:
                radius = np.abs(step).max() / 2
        return self._result(trial)

    def _straightened(
        self, origin: _Trial, trial: _Trial, step: Array, slopes: Array, wanted: float
    ) -> tuple[_Trial, Array]:
        """A long step leaves a tight hold that is curved, however well it serves the others. So
        the unforeseen part of its effect is taken back, until the miss is as `wanted`."""
        foreseen = origin.residual + slopes @ step
        terms = np.vstack([slopes, _RIDGE * np.eye(len(step))])
        for _ in range(_CORRECTIONS):
            if self._miss(trial.residual) <= wanted:
                break
            (down, up), reach = (
                self.space.step_bounds(trial.equilibrium.values),
                np.abs(step).max() / 2,
            )
            room = np.maximum(down, -reach), np.minimum(up, reach) + 1e-12
            back = lsq_linear(terms, np.append(foreseen - trial.residual, 0 * step), room, "bvls").x
            try:
                new = self._move(trial, back, guarded=True)
            except ModelFailure:
                break
            if np.linalg.norm(new.residual - foreseen) > 0.7 * np.linalg.norm(
                trial.residual - foreseen
            ):
                break
            trial, step = new, step + back
        return trial, step

    def _scaled(self, jacobian: Array | None) -> Array | None:
        return None if jacobian is None else jacobian / self.holds.tolerance[:, None]

    def _result(self, trial: _Trial) -> Equilibrium:
        excess = np.abs(trial.residual) - 1
        if (excess > 0).any():  # The search stops at once, so others may be a hair's breadth out.
            misses = self.holds.describe_misses(trial.residual * (excess > excess.max() / 100))
            unknown = [describe_unknown_slope(*item)[:-1] for item in self._unmeasured.items()]
            raise HoldsNotMet("; ".join([misses, *unknown]))
        return trial.equilibrium

    def _miss(self, residual: Array) -> float:
        return float(np.maximum(np.abs(residual) - self.goal, 0).sum())

    def _correction(self, trial: _Trial, slopes: Array, radius: float) -> Array:
        """The smallest step that meets the holds, sparing parameters that sit on a bound."""
        down, up = self.space.step_bounds(trial.equilibrium.values)
        cost = np.where(np.minimum(-down, up) < ON_BOUND, _OFF_BOUND, 1.0)
        room = np.maximum(down, -radius), np.minimum(up, radius)
        excess = np.maximum(np.abs(trial.residual) - self.holds.aim, 0)
        price = _MISS_PRICE * radius / max(excess.max(), 1e-3)
        # Aim inside the tolerance by a share of the miss, as the slopes are not exact; but not
        # if holds that depend on each other leave no such room.
        for band in (self.holds.aim - np.minimum(0.1 * excess, self.holds.aim / 2), self.holds.aim):
            step = best_step(0 * cost[None], cost, room, slopes, trial.residual, band, None, price)
            if self._miss(trial.residual + slopes @ step) == 0:
                break
        return step

    def _move(self, trial: _Trial, step: Array, guarded: bool = False) -> _Trial:
        context = self.context
        equilibrium = context.method.settle(
            context, trial.equilibrium, self.space.moved(trial.equilibrium.values, step)
        )
        if guarded:
            origin = context.progress.point.replace(
                stored_equilibrium=StoredEquilibrium.of(trial.equilibrium)
            )
            context.method.require_same_basin(context, origin, equilibrium)
        return self._assess(equilibrium)

    def _assess(self, equilibrium: Equilibrium) -> _Trial:
        context, holds = self.context, self.holds
        stds, covariance = context.progress.point.std, None
        if not holds.is_mean.all():
            stds, covariance = context.method.variability(context, equilibrium)
        values = holds.values(equilibrium.outputs, stds, holds.record_statistics(covariance))
        return _Trial(equilibrium, holds.residual(values))

    def _differences(self, trial: _Trial) -> Array:
        """Return the slopes of the residuals as (hold, parameter); zero where they are unknown."""
        space, values = self.space, trial.equilibrium.values
        size = _OFFSET if self.context.progress.point.kick is None else _EXTRAPOLATED
        offsets = space.offsets_within_bounds(values, np.full(len(space.free), size))
        slopes, self._unmeasured = np.zeros((len(trial.residual), len(offsets))), {}

        def residual_with(index: int, offset: float) -> Array:
            return self._move(trial, space.single_step(index, offset), guarded=True).residual

        for i, name in enumerate(self.context.study.parameters):
            bounds = space.offset_bounds(values, i)
            found = one_sided_difference(partial(residual_with, i), offsets[i], bounds)
            if found.result is None:
                self._unmeasured[name] = found.failure
            else:
                slopes[:, i] = (found.result - trial.residual) / found.offset
        return slopes


def _secant(slopes: Array, step: Array, change: Array) -> Array:
    """Broyden's update: the least change of the slopes that explains what `step` did."""
    return slopes + np.outer(change - slopes @ step, step) / (step @ step)
