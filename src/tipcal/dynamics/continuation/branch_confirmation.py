"""Confirming what continuation has found, by a plain run along the forcing and back.

The run starts from the model's own equilibrium, and stops at *stations*, which are points of the
curve. It must arrive at each, on the way out and on the way back. So a jump that continuation has
stepped over shows as hysteresis. At some stations, and a little short of the threshold, it must
also recover from a disturbance. A little beyond, it must leave its branch. Back at the threshold,
it then either returns, if the change is gradual, or stays away, if it is abrupt.

The Jacobian only says how long to wait: every verdict comes from the run.
"""

import contextlib
import math

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.confirmation import Budget, Confirmed, Contradicted, Undecided
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.bifurcations import Crossing
from tipcal.dynamics.continuation.branches import (
    COINCIDENCE_TOLERANCE,
    OVERSHOOT_WITH_COLLAPSE,
    Branch,
)
from tipcal.dynamics.continuation.plain_run import WINDOW, PlainRun, amplitude
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.errors import BlowUp

_MARGINS = (0.02, 0.05, 0.1)
"""The distances from the threshold at which it may be checked, as fractions of its distance from
the start. The stations lie twice as far apart. Recovery is slower at a smaller margin, so the first
that the budget allows is taken."""
_RECOVERIES_ON_THE_WAY = 6
"""The number of stations at which recovery is checked. More are likelier to reveal an instability
that continuation missed, and each costs as much as three stations do."""
_E_FOLDING_TIMES_AT_STATION, _E_FOLDING_TIMES_AT_THRESHOLD = 8, 25
"""These costs are assumed, in judging whether the budget allows a margin."""
_RETURN = 0.6
"""A change is gradual if less than this share of it is left at the threshold itself. A gradual one
fades there only as a power of time, so a lower value needs a far longer run."""


class BranchConfirmation:
    """Checks the stable branches that continuation found, within a budget of time steps."""

    def __init__(self, path: list[Branch], budget: Budget, generator: np.random.Generator) -> None:
        self._path = path
        self._budget = budget
        self._generator = generator
        self._origin = path[0].start_forcing
        self._run = PlainRun(path[0].curve, budget, generator)

    def confirm(self) -> Confirmed:
        """Return what the run has shown. Raise `NotConfirmed` if it disagrees, or cannot tell."""
        run, last = self._run, self._path[-1]
        stations_by_branch = self._plan()
        count = sum(map(len, stations_by_branch))
        spacing = max(count / _RECOVERIES_ON_THE_WAY, 1)
        countdown = spacing * self._generator.uniform()
        for branch, stations in zip(self._path, stations_by_branch, strict=True):
            run.curve = branch.curve
            if branch is not self._path[0]:
                self._require_arrival(stations[0], delay=1 / OVERSHOOT_WITH_COLLAPSE)
            for station in stations[1:]:
                countdown -= 1
                recovers = countdown < 0 or (branch is last and station is stations[-1])
                self._require_arrival(station, recovers)
                countdown %= spacing
            furthest = run.state, run.forcing
            for station in reversed(stations[:-1]):
                if not run.goes_to(station, _expected_rate(run.curve, station)):
                    raise run.objection("did not retrace its way out as the forcing went back")
            run.state, run.forcing = furthest
        if last.end is None:
            return Confirmed()
        return _Beyond(run, last.end, before=stations[-1]).check()

    def _require_arrival(self, point: CurvePoint, recovers: bool = False, delay: float = 1) -> None:
        if not self._run.goes_to(point, _expected_rate(self._run.curve, point), recovers, delay):
            raise self._run.objection("did not settle in the state that was predicted")

    def _plan(self) -> list[list[CurvePoint]]:
        """Return the stations of each branch, for the smallest margin that the budget allows."""
        last = self._path[-1]
        # In single precision, the slow recovery at a small margin would be lost in rounding.
        for margin in _MARGINS[-1:] if last.curve.stencil.single_precision else _MARGINS:
            final = self._point_before(last, last.end, margin) if last.end else last.points[-1]
            spacing = 2 * margin * abs(last.curve.forcing(final.position) - self._origin)
            plan = [
                _stations(branch, final if branch is last else branch.points[-1], spacing)
                for branch in self._path
            ]
            times = [1 / _expected_rate(last.curve, point) for points in plan for point in points]
            plan[-1].append(final)
            steps = _E_FOLDING_TIMES_AT_STATION * sum(times)
            steps += _E_FOLDING_TIMES_AT_THRESHOLD / _expected_rate(last.curve, final)
            if steps < self._budget.remaining_steps:
                break
        return plan

    def _point_before(self, branch: Branch, end: Crossing, margin: float) -> CurvePoint:
        """Return the equilibrium at about this `margin` before `end`."""
        curve = branch.curve
        distance = end.forcing - self._origin
        # The run goes at most half way to the branch's start, or to the next change of stability.
        neighbours = [each.start_forcing for each in (branch, *branch.later_branches[:1])]
        separations = np.abs(np.subtract(neighbours, end.forcing) / distance)
        max_margin = separations[separations > COINCIDENCE_TOLERANCE].min(initial=1) / 2
        forcing = end.forcing - min(margin, max_margin) * distance
        earlier = [
            point
            for point in branch.points
            if (forcing - curve.forcing(point.position)) * distance > 0
        ]
        before = curve.point_near_forcing(earlier[-1] if earlier else branch.points[0], forcing)
        if before is None or before.rate <= 0:
            raise Contradicted(f"no stable equilibrium was found at {forcing:.5g}")
        return before


class _Beyond:
    """The check as far beyond the `end` of a branch as the point `before` is short of it."""

    def __init__(self, run: PlainRun, end: Crossing, before: CurvePoint) -> None:
        curve = run.curve
        self._run, self._end, self._before = run, end, before
        self._forcing_before = run.forcing
        self._forcing = 2 * end.forcing - run.forcing
        self._rate = _expected_rate(curve, before)
        self._last_forcing = curve.forcing(end.stable.position)
        self._last_state = curve.state(end.stable)
        last_move = self._last_state - curve.state(before)
        self._last_move = last_move / curve.stencil.scale
        stretch = (self._forcing - self._last_forcing) / (self._last_forcing - run.forcing)
        self._centre = self._last_state + stretch * last_move
        """Where the model would settle if its branch went on, and were stable."""
        self._is_centre_exact = False
        # Except at a fold or a jump, the equilibrium still exists beyond the threshold.
        if end.unstable is not None and end.kind not in ("fold", "jump"):
            unstable = curve.point_near_forcing(end.unstable, self._forcing)
            if unstable is not None and unstable.rate < 0:
                self._forcing = curve.forcing(unstable.position)
                self._rate = min(self._rate, _expected_rate(curve, unstable))
                self._centre, self._is_centre_exact = curve.state(unstable), True
        self._window = max(WINDOW / self._rate, math.tau / (end.angle or math.inf))
        self._least = 10 * run.resolution(self._rate)

    def check(self) -> Confirmed:
        """Return what the run shows. Raise `NotConfirmed` unless the model leaves its branch."""
        run, between = self._run, (self._forcing_before, self._forcing)
        if self._end.kind != "branch":
            run.disturb(self._before, self._rate)
            return Confirmed(between, self._leave())
        # Near a branch point the basins are thinner than the move that the forcing makes. So the
        # run moves with its branch, and is pushed off it along the critical mode. If another branch
        # lies nearby, it may do so on either side.
        start = run.state + self._centre - run.curve.state(self._before)
        mode = self._end.stable.linearisation.least_stable_mode.right[:, 0].real
        is_abrupt = None
        for push in 10 * np.array([1, -1]) / mode[np.abs(mode).argmax()]:
            run.state, run.failure = start, None
            run.disturb(self._before, self._rate, push * mode)
            if not (is_abrupt := self._leave()):
                break
        return Confirmed(between, is_abrupt)

    def _leave(self) -> bool | None:
        """Run beyond the threshold, and return whether the change is abrupt, if that is seen."""
        run, kind = self._run, self._end.kind
        run.forcing = self._forcing
        departures = run.settles(self._centre, self._window)
        if isinstance(run.failure, BlowUp):
            return True
        has_left = self._has_left(departures)
        if has_left and kind == "fold":
            return True
        objection = run.objection("did not leave its branch")
        is_abrupt = None
        with contextlib.suppress(Undecided):  # The budget may run out.
            is_abrupt = self._stays_away(amplitude(departures))
        # The other state of a fold may lie too near to tell from curvature, but it has hysteresis.
        if not (has_left or (is_abrupt and kind in ("fold", "jump"))):
            raise objection
        return is_abrupt

    def _has_left(self, departures: Array) -> bool:
        """Return whether departures from the centre are more than its error can explain."""
        end, move = self._end, np.abs(self._last_move)
        if self._is_centre_exact and self._run.failure is None:
            return bool((np.abs(departures) > self._least).any())
        # The departure must be this multiple of the last move. A branch point makes only a kink.
        multiple = 0.2 if end.kind == "branch" else 1.5
        if (np.abs(departures) > multiple * (move + move.max() / 2) + self._least).any():
            return True
        if end.kind not in ("fold", "branch"):
            return False
        # In a large model the critical mode may be a small part of the move, so it is tested apart.
        weights = end.stable.linearisation.least_stable_mode.left[:, 0].real
        bound = multiple * abs(weights @ self._last_move) + np.linalg.norm(weights * self._least)
        return bool((np.abs(departures @ weights) > bound).any())

    def _stays_away(self, departure: float) -> bool | None:
        """Return whether much of a `departure` is left at the threshold, if the model runs."""
        run, end = self._run, self._end
        # The last stable point falls short of the threshold, where the state may go as a root.
        shortfall = (end.forcing - self._last_forcing) / (end.forcing - self._forcing_before)
        error = amplitude([math.sqrt(abs(shortfall)) * self._last_move, self._least])
        run.forcing = self._last_forcing
        if end.kind == "branch":
            run.state = run.state + self._last_state - self._centre

        def is_near(window: Array) -> bool:
            return amplitude(window) < _RETURN * departure + error

        window = run.settles(self._last_state, self._window, is_near)
        return None if run.failure else not is_near(window)


def _stations(branch: Branch, final: CurvePoint, spacing: float) -> list[CurvePoint]:
    """Return the branch's first point, and others about `spacing` apart that lie before `final`."""
    stations = branch.points[:1]
    step = 0.7 * spacing / abs(branch.curve.forcing_range)  # The points lie unevenly.
    for point in branch.points:
        if stations[-1].scaled_forcing + step <= point.scaled_forcing < final.scaled_forcing - step:
            stations.append(point)
    return stations


def _expected_rate(curve: Curve, point: CurvePoint) -> float:
    """Return the rate of decay or of growth per time step that a run from `point` should show.

    It raises `NotConfirmed` if the time-stepping scheme and the equations differ on stability.
    """
    jacobian = point.linearisation
    rate_under_scheme = -float(jacobian.growth_rates_under_scheme(jacobian.eigenvalues).max())
    if rate_under_scheme * point.rate <= 0:
        stability = "stable" if point.rate > 0 else "unstable"
        raise Undecided(
            f"at {jacobian.parameter_values[curve.forcing_index]:.4g} the equations are "
            f"{stability}, but steps of this dt are not. The threshold is that of the equations. "
            "Shorten dt to check it"
        )
    return abs(rate_under_scheme)
