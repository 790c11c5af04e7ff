"""Following an equilibrium along one parameter, through folds (pseudo-arclength continuation).

A point of the curve is y = (state, forcing), each in units in which the distance to the limit is
about 1. From each point, the next lies a distance along the tangent, and Newton's method finds it
in the plane at right angles to that.

Stability is lost where the least stable mode's rate changes sign. At a branch point it need not:
the curve may turn on to its mirror image, or a step may land on the other branch, and both are
stable. So each point also predicts where the Jacobian G becomes singular. If G changed by ΔG over
the last step and μ is the most negative eigenvalue of G⁻¹ΔG, that is −1/μ steps ahead. A step that
passes this place and ends stable is not accepted, and the curve closes in on it instead.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array, irregular_weights
from tipcal.dynamics.krylov import ritz_values
from tipcal.dynamics.linearisation import Linearisation
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator

WAY_BACK = 3
"""How far back past the start another state is followed, in distances to the limit."""

_LONGEST, _SHORTEST = 0.03, 1e-5  # steps: a longer one saves calls, but may pass over a small loop
_CORNER = 30 * _SHORTEST  # far enough past a kink for differences not to straddle it
_STRAIGHT = 0.95  # the cosine of the sharpest turn in one step
_MAX_NODES = 1000
_ARNOLDI_STEPS = 20
_APPROACH = 0.7  # of the distance to a predicted singular point: the longest step towards it
# In double precision and in single:
_CONVERGED = 1e-8, 2e-4  # Newton corrections that are small enough
_ASKEW = 0.02, 0.1  # of a step: how far its chord may leave the range of its tangents
_NEAR = 1e-3, 0.05  # of the starting rate: a mode this near to zero is at its bifurcation
_ARRIVED = 1e-5, 0.04  # of the forcing's change so far: a singular point this near is reached


@dataclass(frozen=True)
class Node:
    """A point of the curve."""

    y: Array
    linear: Linearisation
    push: Array
    """The derivative of a step's change by the forcing."""
    tangent: Array
    ahead: float = math.inf
    """The distance along the curve at which G is predicted to be singular."""
    closing_in: bool = False
    """Whether the point before this one predicted about the same place."""

    @property
    def rate(self) -> float:
        """The decay of the least stable mode; negative if it grows."""
        return self.linear.rate


@dataclass(frozen=True)
class Crossing:
    """Where stability is lost or regained."""

    forcing: float
    kind: str
    stable: Node
    """The nearest point on the stable side."""
    unstable: Node | None
    """The nearest on the other side; None if the curve could not be followed there."""
    angle: float = 0.0
    """By which the mode that crosses turns in a step, in radians."""


class Curve:
    def __init__(
        self,
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        which: int,
        limit: float,
        exhaustive: bool = False,
        linear: Linearisation | None = None,
    ) -> None:
        """It starts at `equilibrium`, towards the `limit` of the parameter numbered `which`.

        If `exhaustive`, all eigenvalues are computed at each point, even where that is slow.
        `linear` is the fitted linearisation at `equilibrium`, if the caller has it already.
        """
        simulator.start_run()
        linear = linear or Linearisation.fitted(simulator, equilibrium, exhaustive=exhaustive)
        self.simulator, self.values, self.which = simulator, equilibrium.values, which
        self.origin, self.span = equilibrium.values[which], limit - equilibrium.values[which]
        self.stencil, self.unit = linear.stencil, linear.stencil.scale
        y = np.append(equilibrium.state / self.unit, 0)
        push = self._push(linear, y, linear.change(equilibrium.values, equilibrium.state))
        moves = np.linalg.norm(linear.newton_correction(push) / self.unit)
        self.unit = self.unit * np.clip(moves or 1, 1e-3, np.sqrt(len(self.unit)))
        y = np.append(equilibrium.state / self.unit, 0)
        self.start = Node(y, linear, push, self._tangent(linear, push, _last(y)))
        self.broke_off = False
        """Whether the walk ended early, where the model fails or its equations jump."""

    def forcing(self, y: Array) -> float:
        return float(self.origin + y[-1] * self.span)

    def values_and_state(self, y: Array) -> tuple[Array, Array]:
        """Return the parameters and the state."""
        values = self.values.copy()
        values[self.which] = self.forcing(y)
        return values, y[:-1] * self.unit

    def equilibrium(self, node: Node) -> Equilibrium:
        values, x = self.values_and_state(node.y)
        return Equilibrium(values, x, self.simulator.outputs(x, values))

    def walk(self) -> Iterator[tuple[Node, Crossing | None]]:
        """Yield each further point up to the limit, and any change of stability before it."""
        before, node, length = None, self._looking_ahead(self.start), _LONGEST / 2
        passed = [node]
        for _ in range(_MAX_NODES):
            if self.stencil.single_precision:  # Nearer to a branch point, rounding would split it.
                crossing = self._singular_point(passed)
                if crossing and crossing.kind == "branch":
                    yield node, crossing
                    return
            speed = node.tangent[-1]
            to_limit = (1 - node.y[-1]) / speed if speed > 0 else np.inf
            if to_limit < _SHORTEST or node.y[-1] < -WAY_BACK:
                return
            length = min(length, to_limit)
            new = self._step(node, length, before)
            if new is not None and not self._may_have_left_branch(node, new, length):
                if length >= _CORNER and not self._is_resolved(node, new):
                    length /= 2
                    continue
                crossing = self._locate(node, new, length) if node.rate * new.rate <= 0 else None
                before, length = node, min(2 * length, self._longest_step(new))
            elif self._is_stuck(new, length) and (crossing := self._singular_point(passed)):
                yield node, crossing
                return
            elif length > _SHORTEST:
                length = min(length / 2, max(_APPROACH * node.ahead, _SHORTEST))
                continue
            elif (new := self._round_corner(node)) is not None:
                stable, unstable = sorted((node, new), key=lambda each: -each.rate)
                crossing = Crossing(self.forcing(node.y), "jump", stable, unstable)
                crossing = crossing if node.rate * new.rate <= 0 else None
                before, length = None, _CORNER
            else:
                break
            if crossing is not None and (crossing.forcing - self.origin) / self.span > 1:
                return
            yield new, crossing
            passed.append(node := new)
        self.broke_off = True

    def towards(self, node: Node, forcing: float) -> Node | None:
        """Return a point near `forcing`, or None if the curve turns back before it."""
        aim = (forcing - self.origin) / self.span
        distance, length = abs(aim - node.y[-1]), _LONGEST
        if (aim - node.y[-1]) * node.tangent[-1] < 0:
            node = replace(node, tangent=-node.tangent)
        for _ in range(40):
            if abs(aim - node.y[-1]) <= distance / 20:
                return node
            step = float(np.clip((aim - node.y[-1]) / node.tangent[-1], -length, length))
            new = self._step(node, step)
            if new is None:
                length = abs(step) / 2
            elif new.tangent[-1] * node.tangent[-1] <= 0:
                break
            else:
                node, length = new, 2 * abs(step)
        return None

    def _longest_step(self, node: Node) -> float:
        """Steps grow as the state runs far away. While it is stable, the forcing's do not."""
        longest = _LONGEST * max(1, float(np.linalg.norm(node.y - self.start.y)))
        return (
            min(longest, _LONGEST / max(abs(node.tangent[-1]), 1e-9)) if node.rate > 0 else longest
        )

    def _may_have_left_branch(self, node: Node, new: Node, length: float) -> bool:
        """Return whether a step between two stable points may have passed a branch point."""
        if min(node.rate, new.rate) <= 0:
            return False
        passed = length > node.ahead * (1 + _APPROACH) / 2 and (node.closing_in or length > _CORNER)
        return passed or node.tangent[-1] * new.tangent[-1] < 0

    def _is_stuck(self, rejected: Node | None, length: float) -> bool:
        """Return whether a step has shown that the curve cannot be followed on as it is."""
        return length <= _SHORTEST or (rejected is not None and not self.stencil.single_precision)

    def _singular_point(self, passed: list[Node]) -> Crossing | None:
        """Return the singular point that the last of the points `passed` has all but reached.

        The determinant of G falls in proportion to the forcing's distance from a branch point, and
        to the square root of that from a fold. Three points tell which, and where.
        """
        node, near = passed[-1], _ARRIVED[self.stencil.single_precision] * abs(passed[-1].y[-1])
        is_near = node.ahead * abs(node.tangent[-1]) < near or node.ahead < 10 * _SHORTEST
        if not (node.rate > 0 and node.closing_in and is_near):
            return None
        forcings, logarithms = [self.forcing(node.y)], [node.linear.log_determinant()]
        for other in reversed(passed[-20:]):
            if len(forcings) < 3 and (own := other.linear.log_determinant()) > logarithms[-1] + 0.7:
                forcings.append(self.forcing(other.y))
                logarithms.append(own)
        if len(forcings) < 3:
            return None
        sizes = np.exp(np.minimum(np.subtract(logarithms, logarithms[0]), [0, 20, 21]))
        slopes = {
            "branch": np.diff(forcings) / np.diff(sizes),
            "fold": np.diff(forcings) / np.diff(sizes**2),
        }
        kind = min(slopes, key=lambda kind: abs(np.diff(slopes[kind])[0] / slopes[kind].sum()))
        forcing = float(np.linalg.solve(np.vander(sizes), forcings)[-1])  # by a parabola
        return (
            Crossing(forcing, kind, node, None)
            if (forcing - self.origin) / self.span <= 1
            else None
        )

    def _is_resolved(self, node: Node, new: Node) -> bool:
        """Whether the step can have passed over no jump, no loop, and no mode that grew."""
        chord, (low, high) = new.y - node.y, sorted((node.rate, new.rate))
        length, middle = np.linalg.norm(chord), (node.tangent + new.tangent) / 2
        # On an unbroken arc the chord lies between the two tangents. That is asked of the state and
        # of the forcing apart, since either may be a tiny part of the step.
        askew = _ASKEW[self.stencil.single_precision]
        for part in (slice(-1), slice(-1, None)):
            leeway = np.linalg.norm((new.tangent - middle)[part])
            leeway += askew * (np.linalg.norm(middle[part]) + askew**2)
            if np.linalg.norm((chord - length * middle)[part]) > leeway * length + self._tolerance:
                return False
        # A mode that is plainly unstable at one end needs no closer look: it will be located.
        return low <= 0 or high - low <= 0.7 * max(high, self.start.rate / 2)

    @property
    def _tolerance(self) -> float:
        return _CONVERGED[self.stencil.single_precision]

    def _push(self, linear: Linearisation, y: Array, here: Array) -> Array:
        size = self.stencil.fraction / (1 if self.stencil.single_precision else 30)
        nudge = size if y[-1] < 0.5 else -size  # The model may fail beyond either end.
        push = (linear.change(*self.values_and_state(y + nudge * _last(y))) - here) / nudge
        if not np.isfinite(push).all():
            raise UnreliableJacobian("it gives NaN beside its equilibrium")
        return push

    def _tangent(self, linear: Linearisation, push: Array, heading: Array) -> Array:
        tangent = np.append(linear.newton_correction(push) / self.unit, 1)
        return tangent * np.copysign(1 / np.linalg.norm(tangent), tangent @ heading)

    def _node(self, y: Array, near: Node) -> Node:
        """Return the node at `y`, which need not lie on the curve."""
        here = near.linear.change(*self.values_and_state(y))
        linear = near.linear.at(*self.values_and_state(y), here)
        push = self._push(linear, y, here)
        return Node(y, linear, push, self._tangent(linear, push, near.tangent))

    def _step(self, node: Node, length: float, before: Node | None = None) -> Node | None:
        """Return the point `length` further on, or None if the curve turns too sharply for that.

        Newton's method needs a Jacobian. It first tries one extrapolated from the point `before`.
        """
        guess, y = node.y + length * node.tangent, None
        try:
            if before and before.linear.stencil is node.linear.stencil:
                share = length / np.linalg.norm(node.y - before.y)
                entries = node.linear.entries + share * (
                    node.linear.entries - before.linear.entries
                )
                push = node.push + share * (node.push - before.push)
                with contextlib.suppress(UnreliableJacobian):
                    y = self._corrected(guess, node, node.linear.with_entries(entries), push, 0.25)
            if y is None:
                fresh = self._node(guess, node)
                y = self._corrected(guess, node, fresh.linear, fresh.push, 0.5)
            new = None if y is None else self._node(y, node)
            if new is None or not (
                new.tangent @ node.tangent > _STRAIGHT and np.isfinite(new.rate)
            ):
                return None
        except ModelFailure:
            return None
        if new.rate <= 0:
            return new
        ahead = abs(length) * _steps_to_singular(new.linear, node.linear)
        return replace(new, ahead=ahead, closing_in=ahead < node.ahead < 30 * max(ahead, length))

    def _corrected(
        self, y: Array, origin: Node, linear: Linearisation, push: Array, contraction: float
    ) -> Array | None:
        """Return the curve's point beside `y`, if each correction shrinks by `contraction`."""
        along, tangent = np.append(linear.newton_correction(push) / self.unit, 1), origin.tangent
        allowed = float(np.linalg.norm(y - origin.y)) / 2
        while True:
            residual = linear.change(*self.values_and_state(y), unbiased=True)
            correction = np.append(linear.newton_correction(residual) / self.unit, 0)
            correction -= along * (tangent @ correction) / (tangent @ along)
            size = float(np.linalg.norm(correction))
            if size <= self._tolerance:
                return y + correction
            if not size <= allowed:
                return None
            y, allowed = y + correction, contraction * size

    def _looking_ahead(self, start: Node) -> Node:
        """Return the first point with its prediction, which takes a Jacobian a little further."""
        length = _LONGEST / (2 if self.stencil.single_precision else 100)
        try:
            further = self._node(start.y + length * start.tangent, start).linear
            return replace(start, ahead=length * _steps_to_singular(start.linear, further, -1))
        except ModelFailure:
            return start

    def _round_corner(self, node: Node) -> Node | None:
        """At a kink the curve goes on in a new direction, perhaps back. Take the other side's."""
        try:
            beyond = self._node(node.y + _CORNER * node.tangent, node)
        except ModelFailure:
            return None
        if beyond.tangent @ node.tangent > 1 - 1e-4:
            return None
        for sign in (1, -1):
            turned = replace(beyond, y=node.y, tangent=sign * beyond.tangent)
            new = self._step(turned, 10 * _CORNER)
            if new is None or new.tangent @ turned.tangent <= abs(new.tangent @ node.tangent):
                continue
            if node.rate * new.rate <= 0 or node.tangent[-1] * new.tangent[-1] > 0:
                return new
        return None

    def _locate(self, node: Node, new: Node, length: float) -> Crossing:
        """Close in from both sides by secants. At the point itself the Jacobian may be singular."""
        near = abs(self.start.rate) * _NEAR[self.stencil.single_precision]
        ends = sorted([(0.0, node), (length, new)], key=lambda end: -end[1].rate)
        tried, widths = list(ends), [np.inf] * 3
        for _ in range(60):
            (here, stable), (there, unstable) = ends
            widths.append(abs(there - here))
            if max(stable.rate, -unstable.rate) < near or widths[-1] < self._tolerance / 10:
                break
            (first, one), (second, other) = tried[-2:]
            aim = near / 2 if stable.rate >= near else -near / 2
            between = second + (second - first) * (aim - other.rate) / (other.rate - one.rate or 1)
            if (between - here) * (there - between) <= 0 or widths[-1] > widths[-4] / 2:
                between = (here + there) / 2
            middle = self._step(node, between)
            if middle is None:
                break
            tried.append((between, middle))
            ends[middle.rate <= 0] = tried[-1]
        (here, stable), (there, unstable) = ends
        gap = stable.rate - unstable.rate
        forcing = self.forcing(stable.y + stable.rate / gap * (unstable.y - stable.y))
        # Across a bifurcation the gap between the rates shrinks with the bracket.
        if abs(there - here) < length / 100 and gap > max(abs(node.rate - new.rate) / 3, 2 * near):
            return Crossing(forcing, "jump", stable, unstable)
        angle, linear = unstable.linear.angle, unstable.linear
        if angle > min(10 * near, self.stencil.fraction * linear.norm):
            kind = "flip" if np.isclose(angle, np.pi) and not linear.is_continuous_time else "hopf"
            return Crossing(forcing, kind, stable, unstable, angle)
        turns_back = stable.tangent[-1] * unstable.tangent[-1] < 0
        return Crossing(forcing, "fold" if turns_back else "branch", stable, unstable)


def _last(y: Array) -> Array:
    """Return the unit vector along the forcing."""
    return np.eye(1, len(y), len(y) - 1)[0]


def _steps_to_singular(linear: Linearisation, other: Linearisation, sign: int = 1) -> float:
    """Return the least s > 0 at which G + sign s (G − G_other) is singular; infinity if none."""
    change = sign * (linear.scaled(linear.entries) - other.scaled(other.entries))

    def relative_change(vector: Array) -> Array:
        return linear.project(linear.solve(linear.project(change @ vector)))

    start = linear.project(irregular_weights(linear.size) - 0.7)
    values = ritz_values(relative_change, start, min(linear.size, _ARNOLDI_STEPS))
    falling = -values.real[np.abs(values.imag) < -values.real / 10]
    return 1 / falling.max() if len(falling) else math.inf
