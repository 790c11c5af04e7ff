"""Following an equilibrium along one parameter, through folds (pseudo-arclength continuation).

A point of the curve is y = (state, forcing), each in units in which the way to the limit is
about 1 long. From each, the next lies a distance along the tangent, and Newton's method finds it
in the plane at right angles to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.differences import Stencil, change_of, difference
from tipcal.dynamics.linear import Linear
from tipcal.dynamics.modes import Modes
from tipcal.errors import ModelFailure, Untrusted
from tipcal.model.rest import Rest
from tipcal.simulation.python import PythonSimulator

WAY_BACK = 3
"""How far back past the start another state is followed, in ways to the limit."""

_LONGEST, _SHORTEST = 0.03, 1e-5  # steps
_CORNER = 30 * _SHORTEST  # far enough past a kink for differences not to straddle it
_STRAIGHT = 0.95  # the cosine of the sharpest turn in one step
_ASKEW = 0.03  # radians
_CONVERGED = 1e-8, 2e-4  # corrections, in double precision and in single
_MAX_NODES = 1000
_NEAR = 1e-3  # of the starting decay: a mode this near to zero is at its bifurcation


@dataclass(frozen=True)
class Node:
    y: Array
    linear: Linear
    tangent: Array

    @cached_property
    def modes(self) -> Modes:
        return Modes.of(self.linear)

    @property
    def rate(self) -> float:
        """The decay of the least stable mode; negative if it grows."""
        return float(self.modes.rates[0])


@dataclass(frozen=True)
class Crossing:
    """Where stability is lost or regained."""

    forcing: float
    kind: str
    turn: float
    """Of the mode that crosses, in radians per step."""
    stable: Node
    """The nearest point on the stable side."""


class Curve:
    def __init__(self, simulator: PythonSimulator, rest: Rest, which: int, limit: float) -> None:
        """It starts at `rest`, towards the `limit` of the parameter numbered `which`."""
        simulator.begin()
        found = difference(simulator, rest)
        self.simulator, self.values, self.which = simulator, rest.values, which
        self.origin, self.span = rest.values[which], limit - rest.values[which]
        self.stencil: Stencil = found.stencil
        self.conserved, self.unit = Linear.of(simulator.model, found).conserved, found.stencil.scale
        moves = np.linalg.norm(self._linearise(np.append(rest.state / self.unit, 0))[1])
        self.unit = self.unit * np.clip(moves or 1, 1e-3, np.sqrt(len(self.unit)))
        y = np.append(rest.state / self.unit, 0)
        self.start = self._node(y, np.eye(1, len(y), len(y) - 1)[0])
        self.ended = False
        """Whether the walk broke off, where the model fails or its equations jump."""

    def forcing(self, y: Array) -> float:
        return float(self.origin + y[-1] * self.span)

    def place(self, y: Array) -> tuple[Array, Array]:
        """The state and the parameters."""
        values = self.values.copy()
        values[self.which] = self.forcing(y)
        return y[:-1] * self.unit, values

    def rest(self, node: Node) -> Rest:
        x, values = self.place(node.y)
        return Rest(values, x, self.simulator.outputs(x, values))

    def walk(self) -> Iterator[tuple[Node, Crossing | None]]:
        """Each further point up to the limit, and any change of stability on the way to it."""
        node, length = self.start, _LONGEST / 2
        for _ in range(_MAX_NODES):
            to_limit = (1 - node.y[-1]) / node.tangent[-1] if node.tangent[-1] > 0 else np.inf
            if to_limit < _SHORTEST or node.y[-1] < -WAY_BACK:
                return
            length = min(length, to_limit)
            new = self._step(node, length)
            if new is not None and (length < _CORNER or self._is_resolved(node, new)):
                crossing = self._locate(node, new, length) if node.rate * new.rate <= 0 else None
                gone = float(np.linalg.norm(new.y - self.start.y))
                length = min(2 * length, _LONGEST * max(1, gone))
            elif length > _SHORTEST:
                length /= 2
                continue
            elif (new := self._round_corner(node)) is not None:
                stable, length = max(node, new, key=lambda each: each.rate), _CORNER
                lost = node.rate * new.rate <= 0
                crossing = Crossing(self.forcing(node.y), "jump", 0, stable) if lost else None
            else:
                break
            yield new, crossing
            node = new
        self.ended = True

    def _is_resolved(self, node: Node, new: Node) -> bool:
        """Whether the step can have passed over no jump, no loop, and no mode that grew."""
        chord, (low, high) = new.y - node.y, sorted((node.rate, new.rate))
        length, middle = np.linalg.norm(chord), (node.tangent + new.tangent) / 2
        # On an unbroken arc the chord lies between the two tangents.
        leeway = np.linalg.norm(new.tangent - middle) + _ASKEW
        if np.linalg.norm(chord - length * middle) > leeway * length + self._tolerance:
            return False
        return high <= 0 or high - low <= 0.7 * max(high, self.start.rate / 2)

    @property
    def _tolerance(self) -> float:
        return _CONVERGED[self.stencil.coarse]

    def _linearise(self, y: Array) -> tuple[Linear, Array]:
        """The Jacobian, and the shift of the state for a unit of forcing."""
        (x, values), stencil = self.place(y), self.stencil
        change, nudge = change_of(self.simulator, values), np.zeros(len(y))
        here = stencil.smoothed(change, x)
        entries = (
            stencil.central(change, x)[0] if stencil.coarse else stencil.forward(change, x, here)
        )
        size = stencil.fraction if stencil.coarse else stencil.fraction / 30
        nudge[-1] = size if y[-1] < 0.5 else -size  # The model may fail beyond either end.
        push = (self._change(y + nudge) - here) / nudge[-1]
        if not (np.isfinite(entries).all() and np.isfinite(push).all()):
            raise Untrusted("it gives NaN beside its equilibrium")
        linear = Linear(self.simulator.model, stencil, entries, self.conserved)
        return linear, linear.balance(push) / self.unit

    def _change(self, y: Array) -> Array:
        x, values = self.place(y)
        return self.stencil.smoothed(change_of(self.simulator, values), x)

    def _node(self, y: Array, heading: Array) -> Node:
        linear, response = self._linearise(y)
        tangent = np.append(response, 1) / np.hypot(np.linalg.norm(response), 1)
        return Node(y, linear, tangent * np.copysign(1, tangent @ heading))

    def _step(self, node: Node, length: float) -> Node | None:
        """None if the curve turns too sharply for a step of this length."""
        y, tangent, last = node.y + length * node.tangent, node.tangent, length
        try:
            (linear, response), tolerance = self._linearise(y), self._tolerance
            along = np.append(response, 1)
            while last > tolerance:
                correction = np.append(linear.balance(self._change(y)) / self.unit, 0)
                correction -= along * (tangent @ correction) / (tangent @ along)
                size = float(np.linalg.norm(correction))
                if not size <= max(last / 2, tolerance):
                    return None
                y, last = y + correction, size
            new = self._node(y, tangent)
            return new if new.tangent @ tangent > _STRAIGHT and np.isfinite(new.rate) else None
        except ModelFailure:
            return None

    def _round_corner(self, node: Node) -> Node | None:
        """At a kink the curve goes on in a new direction, perhaps back. Take the other side's."""
        try:
            beyond = self._node(node.y + _CORNER * node.tangent, node.tangent)
        except ModelFailure:
            return None
        if beyond.tangent @ node.tangent > 1 - 1e-4:
            return None
        for sign in (1, -1):
            turned = Node(node.y, beyond.linear, sign * beyond.tangent)
            new = self._step(turned, 10 * _CORNER)
            if new is not None and new.tangent @ turned.tangent > abs(new.tangent @ node.tangent):
                return new
        return None

    def _locate(self, node: Node, new: Node, length: float) -> Crossing:
        """Close in from both sides. At the point itself the Jacobian may be singular."""
        near = abs(self.start.rate) * (_NEAR if not self.stencil.coarse else 50 * _NEAR)
        ends = sorted([(0.0, node), (length, new)], key=lambda end: -end[1].rate)
        for turn in range(40):
            (here, stable), (there, unstable) = ends
            if max(stable.rate, -unstable.rate) < near:
                break
            aim = near / 2 if stable.rate >= near else -near / 2
            share = (stable.rate - aim) / (stable.rate - unstable.rate) if turn % 3 < 2 else 0.5
            middle = self._step(node, between := here + share * (there - here))
            if middle is None:
                break
            ends[middle.rate <= 0] = between, middle
        (_, stable), (_, unstable) = ends
        share = stable.rate / (stable.rate - unstable.rate)
        forcing = self.forcing(stable.y + share * (unstable.y - stable.y))
        angle = unstable.modes.angle
        if stable.rate - unstable.rate > 100 * near and abs(ends[0][0] - ends[1][0]) < _SHORTEST:
            kind, angle = "jump", 0.0
        elif angle > 10 * near:
            kind = "flip" if np.isclose(angle, np.pi) and not stable.linear.flows else "hopf"
        else:
            kind, angle = "fold" if stable.tangent[-1] * unstable.tangent[-1] < 0 else "branch", 0.0
        return Crossing(forcing, kind, angle, stable)
