"""Bringing the held quantities back within their tolerances, by secant corrections."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.guards import require_same_basin
from tipcal.methods.holds import Holds
from tipcal.methods.measure import BLOCKS, Signals
from tipcal.methods.programme import best_step
from tipcal.methods.space import ON_BOUND, Space
from tipcal.records.iteration import Point
from tipcal.simulation.rest import Rest
from tipcal.simulation.settle import settle
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import Degenerate
from tipcal.study import Study


class Missed(ModelFailure):
    """The holds could not be met."""


@dataclass(frozen=True)
class _Trial:
    rest: Rest
    residual: Array


class Restorer:
    """Searches near the accepted point `base` for parameters that meet the holds."""

    def __init__(
        self, study: Study, simulator: Simulator, space: Space, holds: Holds, base: Point
    ) -> None:
        self.study, self.simulator, self.space = study, simulator, space
        self.holds, self.base = holds, base
        self.goal = np.minimum(3 * holds.aim, (1 + holds.aim) / 2)

    def restore(self, rest: Rest, jacobian: Array | None, radius: float, far: bool) -> Rest:
        """Correct `rest` by steps of up to `radius`.

        After a step the way back is short, and a few corrections either do or the step was too
        long. If the holds may be `far`, this goes on while it gains, watching the basin.
        """
        trial = self._assess(rest)
        slopes = None if jacobian is None else jacobian / self.holds.tolerance[:, None]
        fresh = False
        for _ in range(100 if far else 12):
            miss = self._miss(trial.residual)
            if miss == 0:
                break
            if slopes is None:
                slopes, fresh = self._differences(trial), True
            step = self._correction(trial, slopes, radius)
            promised = miss - self._miss(trial.residual + slopes @ step)
            if promised <= (1e-3 if far else 0.5) * miss:
                if fresh or not far:
                    break
                slopes = None
                continue
            try:
                new = self._move(trial, step, guarded=far)
            except ModelFailure:
                radius = np.abs(step).max() / 2
                continue
            surprise = new.residual - trial.residual - slopes @ step
            gained = miss - self._miss(new.residual)
            if far and not fresh and gained < 0.5 * promised:
                slopes = None
            else:
                slopes, fresh = slopes + np.outer(surprise, step) / (step @ step), False
            if gained > 0:
                trial = new
                radius = min(2 * radius, 2.0) if far and gained > 0.7 * promised else radius
            elif far:
                radius = np.abs(step).max() / 2
        if (np.abs(trial.residual) > 1).any():
            raise Missed(self.holds.describe_misses(trial.residual))
        return trial.rest

    def _miss(self, residual: Array) -> float:
        return float(np.maximum(np.abs(residual) - self.goal, 0).sum())

    def _correction(self, trial: _Trial, slopes: Array, radius: float) -> Array:
        """The smallest step that meets the holds, sparing parameters that sit on a bound."""
        down, up = self.space.room(trial.rest.values)
        cost = np.where(np.minimum(-down, up) < ON_BOUND, 30.0, 1.0)
        room = np.maximum(down, -radius), np.minimum(up, radius)
        excess = np.maximum(np.abs(trial.residual) - self.holds.aim, 0)
        price = 1e4 * radius / max(excess.max(), 1e-3)
        # Aim inside the tolerance by a share of the miss, as the slopes are not exact; but not
        # if holds that depend on each other leave no such room.
        for band in (self.holds.aim - np.minimum(0.1 * excess, self.holds.aim / 2), self.holds.aim):
            step = best_step(0 * cost[None], cost, room, slopes, trial.residual, band, None, price)
            if self._miss(trial.residual + slopes @ step) == 0:
                break
        return step

    def _move(self, trial: _Trial, step: Array, guarded: bool = False) -> _Trial:
        settings = self.study.settings.equilibration
        values = self.space.moved(trial.rest.values, step)
        rest = settle(self.simulator, trial.rest.state, values, settings, self.base.timescale)
        if guarded:
            origin = self.base.replace(place=self.base.place.at(trial.rest))
            require_same_basin(self.simulator, origin, rest, self.study.columns, settings)
        return self._assess(rest)

    def _assess(self, rest: Rest) -> _Trial:
        stds = self.base.std
        if self.holds.is_std.any():
            signals, blocks = Signals.of(self.study), []
            for member, length in enumerate(self.base.lengths):
                stream = self.base.stream(self.study.settings.seed, member)
                blocks.append(
                    signals.start(self.simulator, rest, stream).extend(int(length), BLOCKS)
                )
            try:
                stds = signals.estimate(np.sum(blocks, axis=0), rest).stds[0]
            except Degenerate:
                raise ModelFailure("the observables stopped varying independently") from None
        return _Trial(rest, self.holds.residual(self.holds.values(rest.outputs, stds)))

    def _differences(self, trial: _Trial) -> Array:
        count = len(self.space.free)
        slopes = np.zeros((len(trial.residual), count))
        down, up = self.space.room(trial.rest.values)
        for i, size in enumerate(self.space.inward(trial.rest.values, np.full(count, 1e-3))):
            for offset in np.clip([size, -size, size / 100], down[i], up[i]):
                try:
                    other = self._move(trial, self.space.unit(i, offset), guarded=True)
                except ModelFailure:
                    continue
                if offset:
                    slopes[:, i] = (other.residual - trial.residual) / offset
                    break
        return slopes
