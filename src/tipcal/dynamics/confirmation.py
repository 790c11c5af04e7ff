"""Checking what continuation found, by plain time-stepping from randomly disturbed states.

The model must recover at points on the way and a little short of the threshold. A little beyond,
it must leave its branch, or the disturbance must grow. The Jacobian only says how long to wait and
where to look: every verdict comes from the runs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.branches import SAME_PLACE, Branch
from tipcal.dynamics.continuation import Crossing, Curve, Node
from tipcal.errors import BlowUp, ModelFailure
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

MARGINS = 0.02, 0.05, 0.1
"""How far from the threshold it is checked, as shares of its distance from the start. Recovery is
slower the nearer that is, so the first margin is taken that the budget allows."""
POINTS_ON_THE_WAY = 6
_FEWEST_POINTS = 3  # of those, if the budget runs short before a threshold is confirmed

_DISTURBANCE = 1e-5, 1e-3  # of each variable's scale, in double precision and in single
_AT_REST = 0.05  # of that: a state that moves less over the last 40 % of a run has recovered
_GROWN = 10  # times: a disturbance that has grown so much will not stop by itself
_LEAST, _TYPICAL, _MOST = 4, 10, 30  # e-folding times in a run


class Finding(Enum):
    CONFIRMED = auto()
    CONTRADICTED = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class Verdict:
    finding: Finding
    reason: str = ""
    between: tuple[float, float] = (math.nan, math.nan)
    """The forcings on either side of a threshold at which it was checked."""


class NotConfirmed(Exception):
    """Ends a confirmation early."""

    def __init__(self, finding: Finding, reason: str) -> None:
        super().__init__(reason)
        self.verdict = Verdict(finding, reason)


class Budget:
    """The model steps that one confirmation may take."""

    def __init__(self, simulator: Simulator, given: int | None) -> None:
        quick = isinstance(simulator, PythonSimulator) and simulator.compiled
        default = (1e7 if quick else 1e6) / max(1, len(simulator.model.state) / 100)
        self.simulator, self.total = simulator, given or int(default)
        self._calls = simulator.calls if isinstance(simulator, PythonSimulator) else 1
        self._end = simulator.steps + self.total

    @property
    def left(self) -> int:
        """In steps as `Simulator.advance` takes them, which for a seasonal model are cycles."""
        return max(self._end - self.simulator.steps, 0) // self._calls

    def exhausted(self) -> NotConfirmed:
        return NotConfirmed(
            Finding.UNDECIDED,
            f"plain runs need more than their budget of {self.total:.3g} steps. Raise "
            "`threshold.confirm_steps`",
        )


class BranchConfirmation:
    def __init__(self, budget: Budget, generator: np.random.Generator) -> None:
        self.budget, self.generator = budget, generator

    def confirm(self, path: list[Branch]) -> Verdict:
        """Return what plain runs say of the branches up to a threshold, or up to the limit."""
        last, between = path[-1], (math.nan, math.nan)
        try:
            if last.end is None:
                self._require_recovery(last.curve, last.nodes[-1])
            else:
                between = self._both_sides(path[0].start, last, last.end)
            for i, (curve, node) in enumerate(self._points_on_the_way(path)):
                is_affordable = _MOST / self._stepping_rate(curve, node) < self.budget.left
                if last.end is None or i < _FEWEST_POINTS or is_affordable:
                    self._require_recovery(curve, node)
        except NotConfirmed as stop:
            return stop.verdict
        return Verdict(Finding.CONFIRMED, "", between)

    def _points_on_the_way(self, path: list[Branch]) -> list[tuple[Curve, Node]]:
        """Return one point from each of several equal stretches, none near a branch's end."""
        origin, points = path[0].start, []
        for branch in path:
            end = branch.end.forcing if branch.end else math.inf
            for node in branch.nodes:
                distance = abs(branch.curve.forcing(node.y) - origin)
                if 0 < distance < (1 - 2 * MARGINS[-1]) * abs(end - origin):
                    points.append((distance, branch.curve, node))
        if not points:
            return []
        distances = np.array([point[0] for point in points])
        shares = np.arange(POINTS_ON_THE_WAY) + self.generator.uniform(size=POINTS_ON_THE_WAY)
        wanted = shares / POINTS_ON_THE_WAY * distances.max()
        return [points[i][1:] for i in np.unique(np.abs(distances - wanted[:, None]).argmin(1))]

    def _short_of(self, origin: float, branch: Branch, end: Crossing) -> Node:
        """Return the equilibrium at the least margin before the threshold that can be afforded."""
        curve, distance = branch.curve, end.forcing - origin
        # Neither run may reach the branch's start, or the curve's next change of stability.
        neighbours = [branch.start, *(other.start for other in branch.following[:1])]
        gaps = np.abs(np.subtract(neighbours, end.forcing) / distance)
        room = gaps[gaps > SAME_PLACE].min(initial=1) / 2
        for margin in MARGINS[-1:] if curve.stencil.single_precision else MARGINS:
            forcing = end.forcing - min(margin, room) * distance
            earlier = [n for n in branch.nodes if (forcing - curve.forcing(n.y)) * distance > 0]
            short = curve.towards((earlier or branch.nodes[:1])[-1], forcing)
            if short is None or short.rate <= 0:
                raise NotConfirmed(
                    Finding.CONTRADICTED, f"no stable equilibrium was found at {forcing:.5g}"
                )
            if 2 * _TYPICAL / self._stepping_rate(curve, short) < self.budget.left:
                break
        assert short is not None
        return short

    def _both_sides(self, origin: float, branch: Branch, end: Crossing) -> tuple[float, float]:
        curve, short = branch.curve, self._short_of(origin, branch, end)
        self._require_recovery(curve, short)
        forcing = 2 * end.forcing - curve.forcing(short.y)
        beyond = None
        if end.unstable is not None and end.kind not in ("fold", "jump"):
            beyond = curve.towards(end.unstable, forcing)
        if beyond is not None and beyond.rate < 0:
            self._require_growth(curve, beyond)
            forcing = curve.forcing(beyond.y)
        else:
            self._require_departure(curve, end, short, forcing)
        return curve.forcing(short.y), forcing

    def _stepping_rate(self, curve: Curve, node: Node) -> float:
        """Return the rate of decay, or growth, that stepping should show."""
        if node.linear.stepping_rate * node.rate <= 0:
            raise NotConfirmed(
                Finding.UNDECIDED,
                f"at {curve.forcing(node.y):.4g} the equations are "
                f"{'stable' if node.rate > 0 else 'unstable'}, but steps of this dt are not. The "
                "threshold is that of the equations. Shorten dt to check it",
            )
        return abs(node.linear.stepping_rate)

    def _require_recovery(self, curve: Curve, node: Node) -> None:
        rate, size = self._stepping_rate(curve, node), _size(curve)
        if _LEAST / rate > self.budget.left:
            raise self.budget.exhausted()
        run = _Run(self, curve, node, curve.forcing(node.y), rate)
        for steps, shift in run:
            if steps * rate >= _LEAST and run.recent_motion <= _AT_REST * size + run.rounding:
                if np.abs(shift).max() < _GROWN**2 * size:
                    return
                break
            if steps * rate >= _MOST and run.recent_motion > _GROWN * run.disturbance:
                break
        raise run.objection("did not recover from a small disturbance")

    def _require_growth(self, curve: Curve, node: Node) -> None:
        """The disturbance must grow, and swing if an oscillation is what is said to grow."""
        rate, angle = self._stepping_rate(curve, node), node.linear.angle
        run = _Run(self, curve, node, curve.forcing(node.y), rate)
        least, last, swings = math.inf, np.zeros(node.linear.size), angle < 4 * rate
        for steps, shift in run:
            size = float(np.linalg.norm(shift))
            least, swings, last = min(least, size), swings or bool(shift @ last < 0), shift
            if steps * rate >= 1 and size > _GROWN * least and size > _size(curve) and swings:
                return
            if steps * rate >= _MOST:
                break
        if not (isinstance(run.failure, BlowUp) and swings):
            raise run.objection("did not let a small disturbance grow as it should")

    def _require_departure(self, curve: Curve, end: Crossing, short: Node, forcing: float) -> None:
        """The state must end far from where a smooth continuation of the branch would put it."""
        rate, linear = self._stepping_rate(curve, short), end.stable.linear
        last_move = (linear.state - short.linear.state) / curve.stencil.scale
        last, earlier = (curve.forcing(node.y) for node in (end.stable, short))
        smooth_move = last_move * (forcing - last) / (last - earlier)
        # In a large model the critical mode may be a small part of the move, so it is singled out.
        weights = linear.modes.left[:, 0].real * (end.kind in ("fold", "branch"))
        factor = 0.2 if end.kind == "branch" else 1.5  # A branch point leaves only a kink.
        floor = _GROWN * _size(curve)
        allowed = factor * (np.abs(last_move) + np.abs(last_move).max() / 2) + floor
        allowed_in_mode = factor * abs(weights @ last_move) + floor * np.linalg.norm(weights)
        run = _Run(self, curve, end.stable, forcing, rate)
        for steps, shift in run:
            departure = shift - smooth_move
            departs = (np.abs(departure) > allowed).any()
            departs |= abs(weights @ departure) > allowed_in_mode
            if steps * rate >= _LEAST and departs:
                return
            at_rest = run.recent_motion < _AT_REST * np.linalg.norm(last_move)
            if steps * rate >= _MOST and at_rest:
                break
        if not isinstance(run.failure, BlowUp):
            raise run.objection("did not leave its branch")


def _size(curve: Curve) -> float:
    return _DISTURBANCE[curve.stencil.single_precision]


class _Run:
    """Steps from a disturbed point. Iterating yields the steps so far and the state's shift from
    that point, in each variable's scale, at uneven times. It ends if the model fails."""

    def __init__(
        self, check: BranchConfirmation, curve: Curve, node: Node, forcing: float, rate: float
    ) -> None:
        self.check, self.curve, self.forcing, self.rate = check, curve, forcing, rate
        (self.values, self.centre), self.scale = curve.values_and_state(node.y), curve.stencil.scale
        self.values[curve.which], count = forcing, node.linear.size
        shift = _size(curve) * check.generator.standard_normal(count) * ~node.linear.frozen
        # A variable at zero may be unable to turn negative, and conserved totals must be kept.
        at_zero = np.abs(self.centre) < 10 * _size(curve) * self.scale
        self.shift = node.linear.project(np.where(at_zero, np.abs(shift), shift))
        self.disturbance = float(np.linalg.norm(self.shift))
        rounding = curve.simulator.state_rounding(self.centre, self.values) / self.scale
        self.rounding = 10 * float(np.linalg.norm(rounding))
        self.failure: ModelFailure | None = None
        self._recent: list[tuple[int, Array]] = []

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        simulator, budget, steps = self.curve.simulator, self.check.budget, 0
        state = self.centre + self.scale * self.shift
        simulator.start_run()
        while True:
            stride = max(0.25 / self.rate, steps / 30, 2) * self.check.generator.uniform(0.5, 1.5)
            if (stride := int(stride)) > budget.left:
                raise budget.exhausted()
            try:
                state, steps = simulator.advance(state, self.values, stride)[0], steps + stride
            except ModelFailure as failure:
                self.failure = failure
                return
            earlier = [each for each in self._recent if each[0] >= 0.6 * steps]
            shift = (state - self.centre) / self.scale
            self._recent = [*(earlier or self._recent[-1:]), (steps, shift)]
            yield steps, shift

    @property
    def recent_motion(self) -> float:
        """How far the state has moved over the last 40 % of the run."""
        *earlier, (_, now) = self._recent
        return max((float(np.linalg.norm(shift - now)) for _, shift in earlier), default=math.inf)

    def objection(self, what: str) -> NotConfirmed:
        """A model that refuses to run, or whose rounding can stall it, has disproved nothing."""
        place = f"at {self.forcing:.5g}"
        if self.failure is not None and not isinstance(self.failure, BlowUp):
            return NotConfirmed(Finding.UNDECIDED, f"{place} {self.failure}")
        may_stall = self.failure is None and self.curve.stencil.single_precision
        if may_stall and self.recent_motion <= self.rounding:
            return NotConfirmed(Finding.UNDECIDED, f"{place} the model's rounding stalls it")
        return NotConfirmed(Finding.CONTRADICTED, f"in a plain run {place}, the model {what}")
