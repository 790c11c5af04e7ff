"""A bifurcation diagram along one parameter: where the model tips, and where it comes back."""

import contextlib
import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import LSODA

from tipcal.arrays import Array, uneven
from tipcal.config.settings import Equilibration
from tipcal.dynamics.bracket import Bracket, March, Stop
from tipcal.dynamics.continuation import WAY_BACK, Crossing, Curve, Node
from tipcal.dynamics.differences import change_of
from tipcal.dynamics.jumps import GRID, Station, Walker
from tipcal.dynamics.newton import Follower
from tipcal.dynamics.settle import cap_of, roughly, settle
from tipcal.errors import BlowUp, ModelFailure, Unsettled, Untrusted
from tipcal.model.rest import Rest
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_HALVINGS = 10  # of a bracket, which is then 2e-5 of the way to the limit
_PAST = 0.05  # of the way to the threshold: how far beyond it another state is looked for
_PATIENCE, _WORK = 2e5, 2e7  # for that: steps, and steps times variables
_GLIDING, _GLIDE = 50, 300  # variables, and timescales, for which a glide is tried


@dataclass
class Diagram:
    points: list[tuple[float, float, float]] = field(default_factory=list)
    """Forcing, observable, and 1 if stable or 0 if not. NaN parts two curves."""
    kind: str = "none"
    bracket: tuple[float, float] = (math.nan, math.nan)
    """The threshold lies between these; from continuation they are equal."""
    turn: float = 0.0
    way_back: float = math.nan
    problem: str = ""
    stable_to: float = math.nan
    """If the model fails before it tips and before the limit, how far it got."""

    def lift_pen(self) -> None:
        self.points.append((math.nan,) * 3)


@dataclass(frozen=True)
class Surveyor:
    simulator: Simulator
    which: int
    limit: float
    column: int
    settings: Equilibration
    timescale: float

    def survey(self, rest: Rest) -> Diagram:
        if not isinstance(self.simulator, PythonSimulator):
            return self._by_marching(rest)
        with contextlib.suppress(ModelFailure):
            return self._by_continuation(self.simulator, rest)
        return self._by_settling(rest)

    def _by_marching(self, rest: Rest) -> Diagram:
        origin, diagram = rest.values[self.which], Diagram()

        def march(start: Stop, end: float, fine: float = 0.0) -> tuple[Bracket | None, March]:
            cap = cap_of(self.settings, self.timescale)
            way = March(self.simulator, self.which, [start], end, self.timescale, cap, fine)
            found = way.find()
            diagram.points += [(s.forcing, s.rest.outputs[self.column], 1.0) for s in way.stops]
            diagram.lift_pen()
            return found, way

        found, way = march(Stop(origin, rest, 0 * rest.outputs, math.nan, 0.0), self.limit)
        diagram.problem = way.problem
        if found is None:
            diagram.stable_to = way.stops[-1].forcing
            return diagram
        diagram.bracket, diagram.kind, diagram.turn = found.ends, found.kind, found.turn
        if found.beyond is not None:
            far, width = origin - WAY_BACK * (self.limit - origin), np.ptp(found.ends)
            back = march(found.beyond, far, width)[0]
            diagram.way_back = float(np.mean(back.ends)) if back and back.beyond else math.nan
        return diagram

    def _by_continuation(self, simulator: PythonSimulator, rest: Rest) -> Diagram:
        curve, diagram = Curve(simulator, rest, self.which, self.limit), Diagram()
        crossings, last = self._trace(curve, diagram)
        if not crossings:
            if curve.ended:
                raise Untrusted("its curve of equilibria breaks off")
            return diagram
        first = crossings[0]
        diagram.kind, diagram.turn, diagram.bracket = first.kind, first.turn, (first.forcing,) * 2
        # The other state is the first stable stretch that spans the threshold.
        ends = [*(crossing.forcing for crossing in crossings), curve.forcing(last.y)]
        for gained, lost in zip(ends[1::2], ends[2::2], strict=False):
            if (gained - first.forcing) * curve.span < 0 < (lost - first.forcing) * curve.span:
                diagram.way_back = gained
                return diagram
        with contextlib.suppress(ModelFailure):
            self._follow_other_state(curve, first, diagram)
        return diagram

    def _trace(
        self, curve: Curve, diagram: Diagram, until_lost: bool = False
    ) -> tuple[list[Crossing], Node]:
        def draw(node: Node) -> None:
            height = curve.rest(node).outputs[self.column]
            diagram.points.append((curve.forcing(node.y), height, float(node.rate > 0)))

        crossings, node = [], curve.start
        draw(node)
        try:
            for node, crossing in curve.walk():
                if crossing is not None:
                    crossings.append(crossing)
                    draw(crossing.stable)
                    if until_lost:
                        break
                draw(node)
        except ModelFailure:  # An observable may be undefined so far out.
            curve.ended = True
        return crossings, node

    def _follow_other_state(self, curve: Curve, first: Crossing, diagram: Diagram) -> None:
        """One that the curve does not lead to is found by stepping, just past the threshold."""
        (x, values), way = curve.place(first.stable.y), first.forcing - curve.origin
        values[self.which] = first.forcing + _PAST * way
        push = 1e-3 * curve.stencil.scale * curve.start.linear.project(uneven(len(x)))
        if len(x) <= _GLIDING and self.settings.extrapolate:
            x = _glide(curve, x + push, values, _GLIDE * self.timescale)
        patience = self.settings.max_steps or int(
            min(max(_PATIENCE, 300 * self.timescale), _WORK / len(x))
        )
        settings = self.settings.model_copy(update={"max_steps": patience})
        other = settle(curve.simulator, x + push, values, roughly(settings), self.timescale)
        if not curve.stencil.coarse:
            other = Follower(curve.simulator, curve.stencil, curve.conserved).follow(other, values)
        back = Curve(curve.simulator, other, self.which, curve.origin - WAY_BACK * curve.span)
        if back.start.rate <= 0:
            return
        diagram.lift_pen()
        crossings = self._trace(back, diagram, until_lost=True)[0]
        diagram.way_back = crossings[0].forcing if crossings else math.nan

    def _by_settling(self, rest: Rest) -> Diagram:
        origin, diagram = rest.values[self.which], Diagram()
        walker = Walker(
            self.simulator, rest, self.which, float, self.column, self.settings, self.timescale
        )
        found = self._first_jump(walker, Station(origin, rest), self.limit, diagram)
        if found is not None:
            diagram.kind, diagram.bracket, other = "jump", *found
            if other is not None:
                far = origin - WAY_BACK * (self.limit - origin)
                back = self._first_jump(walker, other, far, Diagram(diagram.points))
                diagram.way_back = float(np.mean(back[0])) if back and back[1] else math.nan
        return diagram

    def _first_jump(
        self, walker: Walker, start: Station, end: float, diagram: Diagram
    ) -> tuple[tuple[float, float], Station | None] | None:
        """Its bracket, and the equilibrium beyond if the model comes to rest there."""
        stations, restless = [start], None
        for position in np.linspace(start.position, end, GRID + 1)[1:]:
            try:
                stations.append(walker.settle(stations[-1], position))
            except ModelFailure as failure:
                restless, diagram.problem = position, f"At {position:.4g} {failure}."
                fails = not isinstance(failure, Unsettled | BlowUp)
                break
        left, right = next(walker.gaps(stations, 6, _HALVINGS), (stations[-1], None))
        if right is not None:
            diagram.problem, beyond = "", right.position
        elif restless is not None:
            beyond = restless
            for _ in range(_HALVINGS):
                try:
                    left = walker.settle(left, middle := (left.position + beyond) / 2)
                except ModelFailure:
                    beyond = middle
        shown = [s for s in stations if (s.position - left.position) * (end - start.position) < 0]
        diagram.points += [(s.position, walker.heights(s)[0], 1.0) for s in (*shown, left)]
        diagram.lift_pen()
        if right is None and restless is None:
            return None
        if right is None and fails:
            diagram.stable_to = left.position
            return None
        return (left.position, beyond), right


def _glide(curve: Curve, x: Array, values: Array, steps: float) -> Array:
    """Roughly where `steps` lead, by taking them as a flow. That skips most of a slow transit."""
    change, scale = change_of(curve.simulator, values), curve.stencil.scale
    flow = LSODA(lambda _, y: change(y), 0, x, steps, rtol=1e-5, atol=1e-5 * scale)
    with contextlib.suppress(ModelFailure), warnings.catch_warnings(action="ignore"):
        while flow.status == "running" and flow.nfev < 3000:
            flow.step()
    return flow.y if np.isfinite(flow.y).all() else x
