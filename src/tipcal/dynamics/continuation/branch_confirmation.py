"""Confirming a threshold from continuation, by time-stepping from randomly disturbed states.

The model must recover from a disturbance at points on the way, and a little short of the threshold.
A little beyond, it must leave its branch, or the disturbance must grow. The Jacobian only says how
long to wait and where to look: every verdict comes from the runs.

The lengths of runs are in e-folding times of the least stable mode.
"""

import math
from dataclasses import dataclass

import numpy as np

from tipcal.dynamics.confirmation import Budget, Contradicted, Undecided
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.bifurcations import Crossing
from tipcal.dynamics.continuation.branches import COINCIDENCE_TOLERANCE, Branch
from tipcal.dynamics.continuation.disturbed_run import DisturbedRun, disturbance_size
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.errors import BlowUp

_MARGINS = (0.02, 0.05, 0.1)
"""The distances from the threshold at which it may be checked, as fractions of its distance from
the start. Recovery is slower at a smaller margin, so the first that the budget allows is taken."""

_POINTS_ON_THE_WAY = 6
"""The number of points before the threshold at which recovery is checked. More are likelier to
reveal an instability that continuation missed, and each costs a run. If the budget runs short once
the threshold itself is confirmed, half of them are enough."""

_SETTLED_FRACTION = 0.05
"""A run has settled if its recent motion is below this fraction of the motion that is being tested.
A lower value needs longer runs, and a higher one could take a slow drift for an equilibrium."""

_CLEAR_GROWTH = 10
"""A disturbance is unstable if it grows by this factor. A lower value could be met by the transient
growth of a stable equilibrium, and a higher one needs longer runs."""

_MIN_E_FOLDING_TIMES = 4
"""Neither recovery nor departure is accepted from a shorter run, in which transients still show."""
_TYPICAL_E_FOLDING_TIMES = 10
"""The length that is assumed for a run, in judging whether the budget allows a margin."""
_MAX_E_FOLDING_TIMES = 30
"""A run that is still doing the wrong thing after this long contradicts the threshold. A lower
value would blame a threshold for a rate that is merely overestimated."""


@dataclass(frozen=True)
class _Checkpoint:
    """A stable equilibrium at which recovery can be checked."""

    curve: Curve
    point: CurvePoint


class BranchConfirmation:
    """Checks the stable branches that continuation found, within a budget of time steps."""

    def __init__(self, budget: Budget, generator: np.random.Generator) -> None:
        self.budget = budget
        self.generator = generator

    def confirm(self, path: list[Branch]) -> tuple[float, float]:
        """Return the forcings on either side of the threshold at which runs agreed with it.

        They are NaN if the branches of `path` lead to the forcing's limit without a threshold.
        Raises `NotConfirmed` if the runs disagree, or cannot tell.
        """
        last = path[-1]
        between = (math.nan, math.nan)
        if last.end is None:
            self._require_recovery(last.curve, last.points[-1])
        else:
            between = self._check_both_sides(path[0].start_forcing, last, last.end)
        for index, checkpoint in enumerate(self._draw_checkpoints(path)):
            rate = _expected_rate(checkpoint.curve, checkpoint.point)
            is_affordable = _MAX_E_FOLDING_TIMES / rate < self.budget.remaining_steps
            is_required = last.end is None or index < _POINTS_ON_THE_WAY // 2
            if is_required or is_affordable:
                self._require_recovery(checkpoint.curve, checkpoint.point)
        return between

    def _draw_checkpoints(self, path: list[Branch]) -> list[_Checkpoint]:
        """Return a stratified random sample of the path's points, with none near a branch's end."""
        origin = path[0].start_forcing
        candidates = []
        distances = []
        for branch in path:
            end_distance = abs(branch.end.forcing - origin) if branch.end else math.inf
            for point in branch.points:
                distance = abs(branch.curve.forcing(point.position) - origin)
                if 0 < distance < (1 - 2 * _MARGINS[-1]) * end_distance:
                    candidates.append(_Checkpoint(branch.curve, point))
                    distances.append(distance)
        if not candidates:
            return []
        strata = np.arange(_POINTS_ON_THE_WAY) + self.generator.uniform(size=_POINTS_ON_THE_WAY)
        targets = strata / _POINTS_ON_THE_WAY * max(distances)
        nearest = np.abs(np.array(distances) - targets[:, None]).argmin(axis=1)
        return [candidates[index] for index in np.unique(nearest)]

    def _check_both_sides(
        self, origin: float, branch: Branch, end: Crossing
    ) -> tuple[float, float]:
        """Return the forcings, short of `end` and beyond it, at which runs have agreed with it.

        `origin` is the forcing at the start of the search.
        """
        curve = branch.curve
        before = self._point_before_threshold(origin, branch, end)
        self._require_recovery(curve, before)
        forcing_before = curve.forcing(before.position)
        forcing_beyond = 2 * end.forcing - forcing_before
        # Except at a fold or a jump, the equilibrium still exists beyond the threshold.
        if end.unstable is not None and end.kind not in ("fold", "jump"):
            beyond = curve.point_near_forcing(end.unstable, forcing_beyond)
            if beyond is not None and beyond.rate < 0:
                self._require_growth(curve, beyond)
                return forcing_before, curve.forcing(beyond.position)
        self._require_departure(curve, end, before, forcing_beyond)
        return forcing_before, forcing_beyond

    def _point_before_threshold(self, origin: float, branch: Branch, end: Crossing) -> CurvePoint:
        """Return the equilibrium at the smallest margin before `end` that the budget allows."""
        curve = branch.curve
        distance = end.forcing - origin
        # The runs go at most half way to the branch's start, or to the next change of stability.
        neighbours = [each.start_forcing for each in (branch, *branch.later_branches[:1])]
        separations = np.abs(np.subtract(neighbours, end.forcing) / distance)
        max_margin = separations[separations > COINCIDENCE_TOLERANCE].min(initial=1) / 2
        # In single precision, the slow recovery at a small margin would be lost in rounding.
        margins = _MARGINS[-1:] if curve.stencil.single_precision else _MARGINS
        for margin in margins:
            forcing = end.forcing - min(margin, max_margin) * distance
            earlier = [
                point
                for point in branch.points
                if (forcing - curve.forcing(point.position)) * distance > 0
            ]
            before = curve.point_near_forcing(earlier[-1] if earlier else branch.points[0], forcing)
            if before is None or before.rate <= 0:
                raise Contradicted(f"no stable equilibrium was found at {forcing:.5g}")
            steps_for_both_sides = 2 * _TYPICAL_E_FOLDING_TIMES / _expected_rate(curve, before)
            if steps_for_both_sides < self.budget.remaining_steps:
                break
        assert before is not None
        return before

    def _require_recovery(self, curve: Curve, point: CurvePoint) -> None:
        """Raise `NotConfirmed` unless a run from a disturbance of `point` settles back there."""
        rate = _expected_rate(curve, point)
        if _MIN_E_FOLDING_TIMES / rate > self.budget.remaining_steps:
            raise self.budget.exhaustion_error()
        size = disturbance_size(curve)
        run = DisturbedRun(curve, point, rate, self.budget, self.generator)
        for snapshot in run:
            elapsed = snapshot.steps * rate
            has_settled = run.recent_motion <= _SETTLED_FRACTION * size + run.rounding_level
            if elapsed >= _MIN_E_FOLDING_TIMES and has_settled:
                # The bound is loose, since it need only tell this equilibrium from another.
                if np.abs(snapshot.displacement).max() < _CLEAR_GROWTH**2 * size:
                    return
                break
            has_grown = run.recent_motion > _CLEAR_GROWTH * run.initial_distance
            if elapsed >= _MAX_E_FOLDING_TIMES and has_grown:
                break
        raise run.objection("did not recover from a small disturbance")

    def _require_growth(self, curve: Curve, point: CurvePoint) -> None:
        """Raise `NotConfirmed` unless a disturbance of the unstable equilibrium `point` grows.

        If the unstable mode oscillates, the disturbance must be seen to reverse too.
        """
        rate = _expected_rate(curve, point)
        run = DisturbedRun(curve, point, rate, self.budget, self.generator)
        # A mode that turns by under 4 radians in an e-folding time may outgrow its first reversal.
        awaits_reversal = point.linearisation.least_stable_angle >= 4 * rate
        smallest = math.inf
        previous = np.zeros(point.linearisation.size)
        for snapshot in run:
            size = float(np.linalg.norm(snapshot.displacement))
            smallest = min(smallest, size)
            if snapshot.displacement @ previous < 0:
                awaits_reversal = False
            previous = snapshot.displacement
            elapsed = snapshot.steps * rate
            has_grown = size > max(_CLEAR_GROWTH * smallest, disturbance_size(curve))
            if elapsed >= 1 and has_grown and not awaits_reversal:
                return
            if elapsed >= _MAX_E_FOLDING_TIMES:
                break
        if awaits_reversal or not isinstance(run.failure, BlowUp):
            raise run.objection("did not amplify a small disturbance as predicted")

    def _require_departure(
        self, curve: Curve, end: Crossing, before: CurvePoint, forcing: float
    ) -> None:
        """Raise `NotConfirmed` unless a run at `forcing`, beyond `end`, leaves the branch.

        It must get far from the straight line through the points `before` and `end`, which is
        about where it would settle if the branch went on.
        """
        rate = _expected_rate(curve, before)
        last = end.stable
        last_move = (last.linearisation.state - before.linearisation.state) / curve.stencil.scale
        last_forcing = curve.forcing(last.position)
        last_forcing_change = last_forcing - curve.forcing(before.position)
        extrapolated = last_move * (forcing - last_forcing) / last_forcing_change
        # In a large model the critical mode may be a small part of the move, so it is tested apart.
        mode_weights = np.zeros(len(last_move))
        if end.kind in ("fold", "branch"):
            mode_weights = last.linearisation.least_stable_mode.left[:, 0].real
        # The departure must be this multiple of the last move. A branch point makes only a kink.
        multiple = 0.2 if end.kind == "branch" else 1.5
        floor = _CLEAR_GROWTH * disturbance_size(curve)
        bounds = multiple * (np.abs(last_move) + np.abs(last_move).max() / 2) + floor
        mode_bound = multiple * abs(mode_weights @ last_move) + floor * np.linalg.norm(mode_weights)

        run = DisturbedRun(curve, last, rate, self.budget, self.generator, forcing)
        for snapshot in run:
            elapsed = snapshot.steps * rate
            departure = snapshot.displacement - extrapolated
            has_left = (np.abs(departure) > bounds).any() or abs(
                mode_weights @ departure
            ) > mode_bound
            if elapsed >= _MIN_E_FOLDING_TIMES and has_left:
                return
            has_settled = run.recent_motion < _SETTLED_FRACTION * np.linalg.norm(last_move)
            if elapsed >= _MAX_E_FOLDING_TIMES and has_settled:
                break
        if not isinstance(run.failure, BlowUp):
            raise run.objection("did not leave its branch")


def _expected_rate(curve: Curve, point: CurvePoint) -> float:
    """Return the rate of decay or of growth per time step that a run from `point` should show.

    It raises `NotConfirmed` if the time-stepping scheme and the equations differ on stability.
    """
    rate_under_scheme = point.linearisation.decay_rate_under_scheme
    if rate_under_scheme * point.rate <= 0:
        stability = "stable" if point.rate > 0 else "unstable"
        raise Undecided(
            f"at {curve.forcing(point.position):.4g} the equations are {stability}, but steps "
            "of this dt are not. The threshold is that of the equations. Shorten dt to check it"
        )
    return abs(rate_under_scheme)
