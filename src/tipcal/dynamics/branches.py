"""A smooth model's threshold: its stable branches in turn, and the jumps from one to the next."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import LSODA

from tipcal.arrays import Array, irregular_weights
from tipcal.dynamics.continuation import WAY_BACK, Crossing, Curve, Node
from tipcal.dynamics.differences import change_of
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.newton import NewtonContinuation
from tipcal.dynamics.settle import settle, with_loose_tolerance
from tipcal.dynamics.spectrum import angular_frequency
from tipcal.dynamics.threshold_problem import (
    MAX_JUMPS,
    Diagram,
    Jump,
    ThresholdProblem,
    describe_gradual_collapse,
)
from tipcal.errors import BlowUp, ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator

# How far beyond a threshold the next state is looked for, as a share of its distance from the
# start. A nearer look takes longer, and is needed only to tell which jump brings the collapse.
_PAST, _JUST_PAST = 0.05, 0.004
_PATIENCE, _WORK = 2e5, 2e7  # for that run: steps, and steps times variables
_STIFF_SOLVER_UP_TO = 50  # variables

SAME_PLACE = 1e-3
"""Two changes of stability are one if they are this near, as a share of their distance."""


@dataclass
class Branch:
    """Stable equilibria along one curve."""

    curve: Curve
    nodes: list[Node]
    start: float
    end: Crossing | None = None
    """None if it lasts as far as the curve was followed."""
    landing: Equilibrium | ModelFailure | None = None
    """Once it is known, the equilibrium that the model reaches past the end, or why none."""
    following: list["Branch"] = field(default_factory=list)
    """The further stable branches of the same curve, if it was followed to them."""

    def spans(self, forcing: float) -> bool:
        last = self.end.forcing if self.end else self.curve.forcing(self.nodes[-1].y)
        return (self.start - forcing) * self.curve.span < 0 < (last - forcing) * self.curve.span

    def response_at(self, forcing: float, column: int) -> float:
        points = sorted(
            (self.curve.forcing(node.y), self.curve.equilibrium(node).outputs[column])
            for node in self.nodes
        )
        return float(np.interp(forcing, *np.transpose(points)))


class BranchSearch:
    """Raises `UnreliableJacobian` where continuation cannot give the answer."""

    def __init__(
        self,
        simulator: PythonSimulator,
        question: ThresholdProblem,
        equilibrium: Equilibrium,
        exhaustive: bool = False,
        linear: Linearisation | None = None,
    ) -> None:
        """`linear` is the fitted linearisation at `equilibrium`, if the caller has it already."""
        self._start_linearisation = linear
        self.simulator, self.question, self.exhaustive = simulator, question, exhaustive
        self.equilibrium, self.origin = equilibrium, equilibrium.values[question.which]
        self.diagram = Diagram()
        self.path: list[Branch] = []
        """The branches on which the model rests, up to the one that ends in the threshold."""

    def find(self, whole_curve: bool) -> Branch:
        """Return the branch whose end is the threshold, or the last one if there is none."""
        question, diagram = self.question, self.diagram
        branch = self._follow(self.equilibrium, question.limit, whole_curve)
        while True:
            self.path.append(branch)
            for i, equilibrium in enumerate(
                map(branch.curve.equilibrium, branch.nodes if question.collapse else ())
            ):
                if question.is_collapsed(equilibrium.outputs):
                    diagram.stable_to = equilibrium.values[question.which]
                    diagram.cautions.append(describe_gradual_collapse(diagram.stable_to))
                    branch.nodes, branch.end = branch.nodes[: i + 1], None
                    return branch
            if branch.end is None:
                if branch.curve.broke_off:
                    raise UnreliableJacobian("its curve of equilibria breaks off")
                return branch
            if not question.collapse or isinstance(landing := self._landing(branch), BlowUp):
                return branch
            if isinstance(landing, ModelFailure) or len(self.path) > MAX_JUMPS:
                raise UnreliableJacobian("it reaches no equilibrium beyond a loss of stability")
            if question.is_collapsed(landing.outputs):
                return branch
            self._note_jump(branch, self._response_after(branch, landing))
            branch = self._follow(landing, question.limit)

    def survey(self) -> Diagram:
        """Return the whole diagram, with the way back and the jumps beyond the threshold."""
        branch, diagram = self.find(whole_curve=not self.question.collapse), self.diagram
        if (end := branch.end) is None:
            return diagram
        diagram.kind, diagram.bracket = end.kind, (end.forcing,) * 2
        diagram.response = self._response(branch.curve, end.stable)
        if end.unstable is not None:
            diagram.angular_frequency = angular_frequency(end.unstable.linear, end.angle)
        with contextlib.suppress(ModelFailure):
            diagram.way_back = self._way_back(branch)
        with contextlib.suppress(ModelFailure):
            self._list_further_jumps(branch)
        return diagram

    def _follow(self, equilibrium: Equilibrium, limit: float, whole_curve: bool = False) -> Branch:
        """Draw the curve from `equilibrium`, and return its first stable branch."""
        linear = self._start_linearisation if equilibrium is self.equilibrium else None
        curve = Curve(
            self.simulator, equilibrium, self.question.which, limit, self.exhaustive, linear
        )
        if curve.start.rate <= 0:
            raise UnreliableJacobian("its Jacobian says that it is unstable where it comes to rest")
        first = branch = Branch(curve, [], curve.origin)
        try:
            for node, crossing in self._drawn(curve):
                if crossing is not None and branch.end is None:
                    branch.nodes.append(crossing.stable)
                    branch.end = crossing
                    if not whole_curve:
                        break
                elif crossing is not None:
                    branch = Branch(curve, [crossing.stable], crossing.forcing)
                    first.following.append(branch)
                if branch.end is None:
                    branch.nodes.append(node)
        except ModelFailure:  # An observable may be undefined so far out.
            curve.broke_off = True
        self.diagram.end_curve()
        return first

    def _drawn(self, curve: Curve) -> Iterator[tuple[Node, Crossing | None]]:
        def draw(node: Node) -> None:
            height = self._response(curve, node)
            self.diagram.points.append((curve.forcing(node.y), height, float(node.rate > 0)))

        draw(curve.start)
        yield curve.start, None
        for node, crossing in curve.walk():
            draw(crossing.stable if crossing else node)
            yield node, crossing
            if crossing and node is not crossing.stable:
                draw(node)

    def _on_same_curve(self, branch: Branch) -> Branch | None:
        """Return the other stable branch at the end of `branch`, if its curve has just one."""
        assert branch.end is not None
        others = [other for other in branch.following if other.spans(branch.end.forcing)]
        return others[0] if len(others) == 1 else None

    def _way_back(self, branch: Branch) -> float:
        assert branch.end is not None
        if other := self._on_same_curve(branch):
            return other.start
        landing, span = self._landing(branch), self.question.limit - self.origin
        if isinstance(landing, ModelFailure):
            return math.nan
        end = self._follow(landing, self.origin - WAY_BACK * span).end
        # A state that ends before the forcing is back at the threshold did not arise there.
        excess = (end.forcing - self.origin) / (branch.end.forcing - self.origin) if end else np.inf
        return end.forcing if end and excess < 1 + SAME_PLACE else math.nan

    def _list_further_jumps(self, branch: Branch) -> None:
        column, limit = self.question.columns[0], self.question.limit
        while branch.end is not None and len(self.diagram.jumps) < MAX_JUMPS:
            if other := self._on_same_curve(branch):
                self._note_jump(branch, other.response_at(branch.end.forcing, column))
                other.following = [each for each in branch.following if each is not other]
                branch = other
                continue
            landing = self._landing(branch)
            if isinstance(landing, ModelFailure):
                return self._note_jump(branch, math.nan)
            self._note_jump(branch, self._response_after(branch, landing))
            if (limit - landing.values[self.question.which]) * branch.curve.span <= 0:
                return
            branch = self._follow(landing, limit)

    def _response(self, curve: Curve, node: Node) -> float:
        """Return the first observable at a point of a curve."""
        return float(curve.equilibrium(node).outputs[self.question.columns[0]])

    def _response_after(self, branch: Branch, landing: Equilibrium) -> float:
        """Return the first observable of the new state, followed back to just past the jump."""
        assert branch.end is not None
        end, values = branch.end, landing.values.copy()
        just_past = SAME_PLACE * (end.forcing - self.origin)
        if end.kind == "branch" and abs(self.diagram.way_back - end.forcing) < abs(just_past):
            return self._response(branch.curve, end.stable)  # The new state grows out of the old.
        values[self.question.which] = end.forcing + just_past
        follower = NewtonContinuation(
            self.simulator, end.stable.linear.stencil, end.stable.linear.conserved
        )
        with contextlib.suppress(ModelFailure):
            landing = follower.follow(landing, values)
        return float(landing.outputs[self.question.columns[0]])

    def _note_jump(self, branch: Branch, after: float) -> None:
        assert branch.end is not None
        before = self._response(branch.curve, branch.end.stable)
        self.diagram.jumps.append(Jump(branch.end.forcing, before, after))

    def _landing(self, branch: Branch) -> Equilibrium | ModelFailure:
        if branch.landing is None:
            try:
                branch.landing = self._run_past(branch)
            except ModelFailure as failure:
                branch.landing = failure
        return branch.landing

    def _run_past(self, branch: Branch) -> Equilibrium:
        assert branch.end is not None
        question, curve, linear = self.question, branch.curve, branch.end.stable.linear
        values, x = curve.values_and_state(branch.end.stable.y)
        past = _JUST_PAST if question.collapse else _PAST
        values[question.which] = branch.end.forcing + past * (branch.end.forcing - self.origin)
        push = 1e-3 * curve.stencil.scale * linear.project(irregular_weights(len(x)))
        timescale = 1 / self.path[0].curve.start.rate
        duration = 15 * timescale / past  # A mode grows by e in about timescale / past.
        follower = NewtonContinuation(self.simulator, linear.stencil, linear.conserved)
        if len(x) <= _STIFF_SOLVER_UP_TO and question.equilibration.extrapolate:
            start, x = x, _integrate_stiffly(curve, x + push, values, duration)
            with contextlib.suppress(ModelFailure):  # If that has arrived, no steps are needed.
                other = follower.follow(Equilibrium(values, x, x), values)
                left, gone = (
                    np.abs((other.state - y) / curve.stencil.scale).max() for y in (x, start)
                )
                if left < gone / 100 and linear.at(values, other.state).rate > 0:
                    return other
        least = _PATIENCE if branch is self.path[-1] else 0  # Later jumps are only listed.
        patience = question.equilibration.max_steps or int(
            min(max(least, duration), _WORK / len(x))
        )
        settings = question.equilibration.model_copy(update={"max_steps": patience})
        other = settle(self.simulator, x + push, values, with_loose_tolerance(settings), timescale)
        return other if curve.stencil.single_precision else follower.follow(other, values)


def _integrate_stiffly(curve: Curve, x: Array, values: Array, steps: float) -> Array:
    """Return roughly where `steps` lead, by taking them as a flow. That skips a slow transit."""
    change, scale = change_of(curve.simulator, values), curve.stencil.scale
    flow = LSODA(lambda _, y: change(y), 0, x, steps, rtol=1e-5, atol=1e-5 * scale)
    with contextlib.suppress(ModelFailure), warnings.catch_warnings(action="ignore"):
        while flow.status == "running" and flow.nfev < 3000:
            flow.step()
    return flow.y if np.isfinite(flow.y).all() else x
