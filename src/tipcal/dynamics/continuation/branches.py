"""Finding a smooth model's threshold by following its stable branches of equilibria in turn.

The forcing moves from its starting value towards a *limit*. A *branch* is a stretch of stable
equilibria, found by continuation. The threshold is where the first branch ends. If the user has
given levels of collapse for some outputs, the model is instead run past each end to its next
equilibrium and followed on, until such a jump passes a level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tipcal.arrays import Array, irregular_weights
from tipcal.dynamics.continuation.arclength import Curve
from tipcal.dynamics.continuation.bifurcations import Crossing
from tipcal.dynamics.continuation.predictor_corrector import CurvePoint
from tipcal.dynamics.linear.jacobian_check import check_own_jacobian
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.newton import NewtonContinuation
from tipcal.dynamics.settling.relaxation import DISTURBANCE, ImplicitRun, leave
from tipcal.dynamics.settling.settle import settle, with_loose_tolerance
from tipcal.dynamics.threshold_problem import (
    MAX_JUMPS,
    Diagram,
    ThresholdProblem,
    describe_gradual_collapse,
)
from tipcal.errors import BlowUp, ModelFailure, NotSettled, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import DifferenceSettings
from tipcal.simulation.python import PythonSimulator

COINCIDENCE_TOLERANCE = 1e-3
"""Two changes of stability count as one if their forcings differ by less than this fraction of the
distance from the start. It must exceed their errors, but a narrower hysteresis loop is lost."""

_OVERSHOOT = 0.05
"""The next equilibrium is sought beyond a branch's end, by this fraction of the end's distance from
the start. Nearer to the end the model leaves more slowly. Further on it may skip a short branch."""
OVERSHOOT_WITH_COLLAPSE = 0.004
"""This replaces `_OVERSHOOT` where it matters which of several jumps brings the collapse."""

_MAX_IMPLICIT_STEPS = 300
"""The next equilibrium is first sought in this many adaptive steps. Leaving one equilibrium and
reaching another takes about a hundred. More would be wasted on following an oscillation."""
_MAX_UNSTABLE_EQUILIBRIA = 3
"""So many unstable equilibria may be passed on the way, as they are in a symmetric model."""

_DISTURBANCE = 1e-3
"""A plain run starts this fraction of each variable's scale away from the old equilibrium, which
may still exist. A smaller disturbance takes longer to grow, and a larger one may change the
basin."""
_GROWTH_TIMES = 15
"""It is given this many of the times in which the disturbance should grow by a factor e. About half
of them bring it to the size of the state, and the others are for the new state to settle."""
_MIN_STEP_ALLOWANCE = 2e5
"""Up to the threshold, it is allowed at least this many time steps, since the answer may rest on
it. A higher value wastes more steps where the model never settles."""
_MAX_WORK = 2e7
"""Its time steps times the model's variables may not exceed this. That bounds the cost for a large
model, whose next equilibrium may then stay unknown."""
_LEAST_MOVE, _SMALL_MOVE = 1e-6, 1e-2
"""A scale is too coarse if its variable moves by between these shares of it along a branch. One
that moves less has too few digits left to show a jump."""


@dataclass
class Branch:
    """A stretch of stable equilibria along one curve."""

    curve: Curve
    points: list[CurvePoint]
    """The points of the branch, in the order in which they were found."""
    start_forcing: float
    end: Crossing | None = None
    """Where it loses stability, or None if it lasts as far as the curve was followed."""
    next_equilibrium: Equilibrium | ModelFailure | None = None
    """The equilibrium that the model reaches beyond the end, or the failure that kept it from one.
    It is None until that has been tried."""
    later_branches: list["Branch"] = field(default_factory=list)
    """The other stable branches of the same curve, if it was followed beyond this one."""

    def spans(self, forcing: float) -> bool:
        """Return whether the branch starts before `forcing` and ends after it."""
        last_forcing = (
            self.end.forcing if self.end else self.curve.forcing(self.points[-1].position)
        )
        direction = self.curve.forcing_range
        return (self.start_forcing - forcing) * direction < 0 < (last_forcing - forcing) * direction

    def output_at(self, forcing: float, column: int) -> float:
        """Return the model's output at index `column`, interpolated along the branch."""
        pairs = sorted(
            (self.curve.forcing(point.position), self.curve.equilibrium(point).outputs[column])
            for point in self.points
        )
        forcings, outputs = np.transpose(pairs)
        return float(np.interp(forcing, forcings, outputs))


class BranchSearch:
    """Finds the threshold and no more. `survey.BranchSurvey` extends it to a whole diagram."""

    def __init__(
        self,
        simulator: PythonSimulator,
        problem: ThresholdProblem,
        equilibrium: Equilibrium,
        exhaustive: bool = False,
        settings: DifferenceSettings | None = None,
    ) -> None:
        """Prepare to search from `equilibrium`.

        If `exhaustive`, all eigenvalues are computed at each point, even for a large model. The
        scales of any `settings` take the place of those that would be learned.
        """
        self.simulator = simulator
        self.problem = problem
        self.start_forcing = equilibrium.values[problem.forcing_index]
        """The forcing at the start."""
        self.path: list[Branch] = []
        """The branches that the model follows, up to the one that ends in the threshold."""
        self.diagram = Diagram()
        """The findings. This class enters only the place and the warning of a gradual collapse."""
        self._start = equilibrium
        self._exhaustive = exhaustive
        self._settings = settings
        self._branches_of_first_curve: Iterator[Branch] = iter(())

    def find(self) -> Branch:
        """Return the branch that ends in the threshold, or the last branch if there is none.

        It raises `UnreliableJacobian` where continuation cannot give the answer.
        """
        problem = self.problem
        curve = self._curve_from(self._start, problem.limit)
        self._branches_of_first_curve = self._stable_branches(curve)
        branch = next(self._branches_of_first_curve)
        while True:
            self.path.append(branch)
            check_own_jacobian(branch.points[-1].linearisation, curve.start.rate)
            if problem.collapse and self._cut_at_gradual_collapse(branch):
                return branch
            if branch.end is None and branch.curve.broke_off:
                raise UnreliableJacobian("its curve of equilibria breaks off")
            if branch.end is None or not problem.collapse:
                return branch
            following = self._next_uncollapsed_equilibrium(branch)
            if following is None:
                return branch
            self._on_jump(branch, following)
            branch = self._branch_from(following, problem.limit)

    def finer_settings(self, share: float = 0) -> DifferenceSettings | None:
        """Return scales that suit how far the variables have moved, or None if the present do.

        A variable that is nearly linear has its magnitude as its scale. If it is far from its zero,
        that would hide any small jump. A `share` of the critical mode must lie in such variables.
        """
        curve, model = self.path[0].curve, self.simulator.model
        moves = np.ptp([curve.state(point) for point in self.path[0].points], axis=0)
        shares = moves / curve.stencil.scale
        is_coarse = (shares > _LEAST_MOVE) & (shares < _SMALL_MOVE) & np.isnan(model.scale)
        if (
            self._settings
            or model.jacobian
            or curve.stencil.single_precision
            or not is_coarse.any()
        ):
            return None
        mode = self.diagram.participation
        if mode is not None and mode[is_coarse].sum() < share:
            return None
        settings = curve.start.linearisation.difference_settings
        return settings.replace(scale=np.where(is_coarse, moves, settings.scale))

    def _next_uncollapsed_equilibrium(self, branch: Branch) -> Equilibrium | None:
        """Return the equilibrium beyond `branch`, or None if the model collapses or blows up."""
        following = self._next_equilibrium(branch)
        if isinstance(following, BlowUp):
            return None
        if isinstance(following, ModelFailure) or len(self.path) > MAX_JUMPS:
            raise UnreliableJacobian("it reaches no equilibrium beyond a loss of stability")
        return None if self.problem.is_collapsed(following.outputs) else following

    def _on_point(self, curve: Curve, point: CurvePoint) -> None:
        """Take note of a point. This raises `ModelFailure` if an output is undefined there."""
        curve.equilibrium(point)

    def _on_jump(self, branch: Branch, following: Equilibrium) -> None:
        """Take note of a jump from the end of `branch` that brings no collapse."""

    def _follow_rest_of_first_curve(self, first_branch: Branch) -> None:
        """Continue the first curve beyond `first_branch`, and give that its `later_branches`."""
        first_branch.later_branches += self._branches_of_first_curve

    def _curve_from(self, equilibrium: Equilibrium, limit: float) -> Curve:
        """Return the curve from `equilibrium` towards `limit`. Its start must be stable."""
        self.simulator.start_run()
        forced = replace(self.problem, limit=limit).on_the_way(equilibrium.values)
        linearisation = Linearisation.with_selected_steps(
            self.simulator, equilibrium, self._settings, self._exhaustive, forced_values=[forced]
        )
        curve = Curve(linearisation, self.problem.forcing_index, limit)
        if curve.start.rate <= 0:
            raise UnreliableJacobian("its Jacobian is unstable at the state in which it settles")
        return curve

    def _branch_from(self, equilibrium: Equilibrium, limit: float) -> Branch:
        """Return the stable branch that leads from `equilibrium` towards `limit`."""
        return next(self._stable_branches(self._curve_from(equilibrium, limit)))

    def _stable_branches(self, curve: Curve) -> Iterator[Branch]:
        """Yield the stable branches of a curve, following it only as far as they are asked for."""
        branch = Branch(curve, [], curve.start_forcing)
        try:
            for point, crossing in self._noted_points(curve):
                if crossing is not None and branch.end is None:  # Stability is lost.
                    branch.points.append(crossing.stable)
                    branch.end = crossing
                    yield branch
                elif crossing is not None:  # Stability is regained.
                    branch = Branch(curve, [crossing.stable], crossing.forcing)
                if branch.end is None:
                    branch.points.append(point)
        except ModelFailure:  # An output may be undefined so far from the start.
            curve.broke_off = True
        if branch.end is None:
            yield branch

    def _noted_points(self, curve: Curve) -> Iterator[tuple[CurvePoint, Crossing | None]]:
        """Yield the curve's start and then what `Curve.walk` yields, with calls of `_on_point`."""
        self._on_point(curve, curve.start)
        yield curve.start, None
        for point, crossing in curve.walk():
            self._on_point(curve, crossing.stable if crossing else point)
            yield point, crossing
            # The point beyond a crossing is noted only if the curve is followed further.
            if crossing and point is not crossing.stable:
                self._on_point(curve, point)

    def _cut_at_gradual_collapse(self, branch: Branch) -> bool:
        """Return whether `branch` passes a level of collapse. If so, end it there and warn."""
        for index, point in enumerate(branch.points):
            if self.problem.is_collapsed(branch.curve.equilibrium(point).outputs):
                self.diagram.last_stable_forcing = branch.curve.forcing(point.position)
                self.diagram.cautions.append(
                    describe_gradual_collapse(self.diagram.last_stable_forcing)
                )
                branch.points = branch.points[: index + 1]
                branch.end = None
                return True
        return False

    def _next_equilibrium(self, branch: Branch) -> Equilibrium | ModelFailure:
        """Return `branch.next_equilibrium`, running the model to find it if that was not tried."""
        if branch.next_equilibrium is None:
            try:
                branch.next_equilibrium = self._run_past_end(branch)
            except ModelFailure as failure:
                branch.next_equilibrium = failure
        return branch.next_equilibrium

    def _run_past_end(self, branch: Branch) -> Equilibrium:
        """Return the equilibrium in which the model settles a little beyond the end of `branch`.

        Adaptive implicit steps usually find it. The model's own steps take over only where those do
        not suit it, or where they find none and the threshold depends on the answer.
        """
        assert branch.end is not None
        problem = self.problem
        overshoot = OVERSHOOT_WITH_COLLAPSE if problem.collapse else _OVERSHOOT
        distance = abs(branch.end.forcing - self.start_forcing)
        forcing = branch.end.forcing + np.copysign(overshoot * distance, branch.curve.forcing_range)
        if problem.equilibration.extrapolate and not branch.curve.stencil.single_precision:
            try:
                return _relax_beyond(branch.curve, branch.end, forcing)
            except ModelFailure:
                if not (problem.collapse and branch is self.path[-1]):
                    raise
        return self._step_past_end(branch, forcing, overshoot)

    def _step_past_end(self, branch: Branch, forcing: float, overshoot: float) -> Equilibrium:
        """Return the equilibrium that the model's own steps reach from a branch's disturbed end."""
        assert branch.end is not None
        stencil = branch.curve.stencil
        linearisation = branch.end.stable.linearisation
        values, state = branch.curve.values_and_state(branch.end.stable.position)
        values[self.problem.forcing_index] = forcing
        state += _DISTURBANCE * stencil.scale * _irregular_direction(linearisation)
        # If the decay rate is linear in the forcing, a mode grows by e in timescale / overshoot.
        timescale = 1 / self.path[0].curve.start.rate
        max_steps = self._step_allowance(branch, _GROWTH_TIMES * timescale / overshoot)
        settings = with_loose_tolerance(
            self.problem.equilibration.model_copy(update={"max_steps": max_steps})
        )
        settled = settle(self.simulator, state, values, settings, timescale)
        if stencil.single_precision:
            return settled
        newton = NewtonContinuation(self.simulator, linearisation.stencil, linearisation.conserved)
        return newton.follow(settled, values)

    def _step_allowance(self, branch: Branch, duration: float) -> int:
        """Return the most time steps for a run past `branch` that should take about `duration`."""
        if self.problem.equilibration.max_steps:
            return self.problem.equilibration.max_steps
        if branch is self.path[-1]:  # Jumps beyond the threshold are only listed, so matter less.
            duration = max(_MIN_STEP_ALLOWANCE, duration)
        return int(min(duration, _MAX_WORK / len(self._start.state)))


def _irregular_direction(linearisation: Linearisation) -> Array:
    """Return a scaled disturbance of every mode, which is upwards wherever it may be."""
    return linearisation.admissible(irregular_weights(linearisation.size))


def _relax_beyond(curve: Curve, end: Crossing, forcing: float) -> Equilibrium:
    """Return the stable equilibrium to which the model goes from a branch's `end`, at `forcing`."""
    last = end.stable.linearisation
    came_from = last.state + DISTURBANCE * last.stencil.scale * _irregular_direction(last)
    beyond = None
    if end.unstable is not None and end.kind not in ("fold", "jump"):  # The curve goes on.
        beyond = curve.point_near_forcing(end.unstable, forcing)
    if beyond is not None:
        reached = beyond.linearisation
    else:
        values = last.parameter_values.copy()
        values[curve.forcing_index] = forcing
        reached = ImplicitRun(last, values, last.state).to_equilibrium(_MAX_IMPLICIT_STEPS)
    values = reached.parameter_values
    for _ in range(_MAX_UNSTABLE_EQUILIBRIA + 1):
        if reached.decay_rate > 0:
            return curve.simulator.equilibrium_at(values, reached.state)
        state = leave(reached, side=came_from - reached.state)
        if not reached.is_continuous_time and reached.modes.angle_per_step:
            # The tendency of a map that oscillates is nothing like a rate of change.
            state = curve.simulator.advance(state, values, _MAX_IMPLICIT_STEPS)[0]
        reached = ImplicitRun(reached, values, state).to_equilibrium(_MAX_IMPLICIT_STEPS)
    raise NotSettled("the model reaches no stable equilibrium")
