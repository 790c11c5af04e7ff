"""Testing whether a run continues a branch of equilibria smoothly, by polynomial extrapolation.

A branch is a list of settled runs, in order of the forcing. A run's level is the value at which
each of its series has settled. This is the predictor of the continuation in `stepped_continuation`.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.stepped.run_outcome import ConstantRun, Outcome

MAX_STEEPENING = 3
"""Over neighbouring short intervals, a continuous response changes by amounts within this factor,
even just short of a fold. A smaller factor takes steep responses for jumps; a larger one misses
small jumps."""

_SMALLEST_JUMP = 0.02
"""A departure from the prediction is ignored below this fraction of the series' range so far. A
smaller fraction finds smaller jumps, but spends more runs on mere curvature."""


@dataclass(frozen=True)
class LevelPredictor:
    """Compares runs with what a branch predicts. Arrays have one entry for each series."""

    accepted_levels: list[Array]
    """The levels of all the runs that the search has accepted, on any branch."""
    min_range: Array | float
    """The least range to assume for each series, from an earlier search."""

    def matches(self, run: ConstantRun, branch: list[ConstantRun]) -> bool:
        """Return whether each series is near a line or a parabola through the branch's end."""
        line, line_error = _extrapolate(branch[-2:], run)
        parabola, parabola_error = _extrapolate(branch[-3:], run)
        allowed = line_error + self._smallest_jump(line)
        curvature = np.maximum(np.abs(parabola - line) - parabola_error, 0)
        is_near_line = np.abs(run.settled_mean - line) <= allowed
        is_near_parabola = np.abs(run.settled_mean - parabola) <= allowed + 2 * curvature
        return bool((is_near_line | is_near_parabola).all())

    def matches_steep_response(self, run: ConstantRun, branch: list[ConstantRun]) -> bool:
        """Return whether a run very near the branch's end has settled as it may before a fold."""
        if run.outcome is not Outcome.SETTLED:
            return False
        line, line_error = _extrapolate(branch[-2:], run)
        predicted_change = np.abs(line - branch[-1].settled_mean)
        allowed = MAX_STEEPENING * predicted_change + line_error + self._smallest_jump(line) / 2
        return bool((np.abs(run.settled_mean - line) <= allowed).all())

    def _smallest_jump(self, predicted_level: Array) -> Array:
        """Return the smallest jump of each series that is worth locating."""
        level_range = np.ptp([predicted_level, *self.accepted_levels], axis=0)
        return _SMALLEST_JUMP * np.maximum(level_range, self.min_range)


def _extrapolate(runs: list[ConstantRun], target: ConstantRun) -> tuple[Array, Array]:
    """Return the level that the Lagrange polynomial through `runs` predicts for `target`.

    The second result is the uncertainty of the difference between that and the target's level.
    """
    forcings = np.array([run.forcing for run in runs])
    weights = np.ones(len(runs))
    for i, forcing in enumerate(forcings):
        others = np.delete(forcings, i)
        weights[i] = np.prod((target.forcing - others) / (forcing - others))
    weighted_errors = weights[:, None] * [run.uncertainty for run in runs]
    error = np.linalg.norm([*weighted_errors, target.uncertainty], axis=0)
    return weights @ [run.settled_mean for run in runs], error
