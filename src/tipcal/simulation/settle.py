"""Running a model without noise until it comes to rest.

Snapshots are taken at a stride that doubles while progress is slow. Differences between them
give a linear model of the remaining decay, and so an estimate of its limit (Anderson's
extrapolation). The state jumps there only if that model decays without ringing and successive
estimates agree, so a jump ends where plain stepping would.
"""

import contextlib

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.errors import ModelFailure, Unsettled
from tipcal.settings import Equilibration
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.rest import Rest
from tipcal.simulation.simulator import Simulator

_EPSILON = float(np.finfo(float).eps)
_MEMORY = 16  # snapshots behind an estimate
_SLOW = 2000  # steps: the timescale to allow for when it is not known
_EPOCH = 10  # snapshots without a jump before the stride doubles


def settle(
    simulator: Simulator,
    state: Array,
    values: Array,
    settings: Equilibration,
    timescale: float | None,
) -> Rest:
    """The equilibrium that `state` runs to. `timescale` is in steps, if it is known."""
    simulator.begin()
    state, outputs = simulator.advance(state, values, max(1, settings.steps))
    rest = _Settling(simulator, values, settings, timescale).run(state, outputs)
    if simulator.sees_state and simulator.rounding(rest.state, values)[-len(state) :].any():
        return _centred(simulator, rest, settings, timescale)
    return rest


def _centred(
    simulator: Simulator, rest: Rest, settings: Equilibration, timescale: float | None
) -> Rest:
    """The equilibrium of a model that rounds its state.

    Such a model stalls as soon as a step is less than half a rounding, which is a timescale's worth
    of roundings short of its equilibrium. Coming from opposite sides, it stalls equally far.
    """
    assert isinstance(simulator, PythonSimulator)
    plainly = settings.model_copy(update={"extrapolate": False})
    stall = (timescale or _SLOW) * simulator.rounding(rest.state, rest.values)[-len(rest.state) :]
    push = np.maximum(1e-3 * np.abs(rest.state), 20 * stall)
    push *= np.modf(np.e * np.arange(len(push)))[0] / 2 + 0.5  # so that it excites every mode
    for _ in range(3):
        with contextlib.suppress(ModelFailure):
            low, high = (
                _Settling(simulator, rest.values, plainly, timescale)
                .run(rest.state + side * push, rest.outputs)
                .state
                for side in (-1, 1)
            )
            middle = (low + high) / 2
            if _size(middle - rest.state, push) < 1:  # Or one of them has tipped.
                return Rest(rest.values, middle, simulator.outputs(middle, rest.values))
        push /= 10
    return rest


def roughly(settings: Equilibration) -> Equilibration:
    """Settings that are good enough to tell one equilibrium from another."""
    return settings.model_copy(update={"steps": 0, "tolerance": 1e-3})


def fluctuation(simulator: Simulator, timescale: float | None) -> Array:
    """How far the noise alone would carry each state variable within a timescale."""
    return simulator.kicks * np.sqrt(timescale or 1.0)


class _Settling:
    def __init__(
        self, simulator: Simulator, values: Array, settings: Equilibration, timescale: float | None
    ) -> None:
        self.simulator, self.values, self.timescale = simulator, values, timescale
        self.visible = simulator.sees_state
        self.may_jump = settings.extrapolate and self.visible
        self.tolerance = settings.tolerance or (1e-8 if self.may_jump else 1e-6)
        self.cap = settings.max_steps or (max(1e6, 3000 * timescale) if timescale else 1e7)
        self.noise = fluctuation(simulator, timescale) if self.visible else 0.0
        if self.visible:
            self.stride = max(1, round((timescale or 0) / (8 if self.may_jump else 2)))
        else:  # Each snapshot starts a process.
            self.stride = max(16, round(2 * (timescale or 32)))
        self.elapsed = self.jumps = 0
        self.before: list[Array] = []
        self.after: list[Array] = []
        self.envelopes: list[float] = []

    def run(self, state: Array, outputs: Array) -> Rest:
        origin = here = state if self.visible else outputs
        reach = np.zeros(len(origin))
        last: tuple[Array, Array] | None = None
        fallback: Array | None = None
        moves: list[Array] = []
        while self.elapsed < self.cap:
            self.elapsed += self.stride
            try:
                state, outputs = self.simulator.advance(state, self.values, self.stride)
            except ModelFailure:
                if fallback is None:
                    raise
                state = here = fallback
                fallback, self.may_jump = None, False
                continue
            there = state if self.visible else outputs
            self.before = [here, *self.before[: _MEMORY - 1]]
            self.after = [there, *self.after[: _MEMORY - 1]]
            reach = np.maximum(reach, np.abs(there - origin))
            rounding = 4 * _EPSILON * np.abs(there) * np.sqrt(self.stride)
            scale = reach + self.noise + rounding / self.tolerance
            move = there - here
            moves.append(move)
            limit = self._limit(scale, rounding)
            if self._at_rest(there, move, limit, scale, rounding):
                # A cycle whose period divides the stride would look like rest.
                state, outputs = self.simulator.advance(state, self.values, 1)
                move = np.abs((state if self.visible else outputs) - there)
                if (move > 10 * (self.tolerance * scale + self._rounding(there))).any():
                    raise Unsettled(self._oscillation(moves, scale))
                return Rest(self.values, state, outputs)
            here = there
            if self.may_jump and limit is not None and last is not None:
                agreed = _size(limit - last[1], scale) <= 0.3 * _size(there - last[0], scale)
                if agreed and _size(limit - there, scale) > 0.5 * _size(move, scale):
                    fallback = there if fallback is None else fallback
                    state = here = limit
                    self.jumps += 1
                    if self.jumps < 2 * _EPOCH:  # More would mean that they are not helping.
                        moves = []
            last = None if limit is None else (there, limit)
            if len(moves) >= (_EPOCH if self.visible else _EPOCH // 2):
                if self._jitters(np.array(moves), there, scale):
                    return Rest(self.values, state, outputs)
                self.stride, self.jumps = 2 * self.stride, 0
                self.before, self.after, moves, last = [], [], [], None
        name = self._names[int(np.argmax(np.abs(ratio(move, scale))))]
        raise Unsettled(
            f"the model did not settle to a fixed point in {self.elapsed:.3g} noise-free steps: "
            f"{name} is still drifting. If it is merely slow, raise equilibration.max_steps"
        )

    @property
    def _names(self) -> list[str]:
        model = self.simulator.model
        return list(model.state) if self.visible else model.outputs

    def _rounding(self, here: Array) -> Array:
        """The model's own, if it is coarser than double precision."""
        return self.simulator.rounding(here, self.values)[-len(here) :]

    def _at_rest(
        self, here: Array, move: Array, limit: Array | None, scale: Array, rounding: Array
    ) -> bool:
        if (np.abs(move) <= rounding).all():
            return True
        # A slow mode can hide behind quick ones, so the speed must be low whatever the estimate.
        horizon = 10 * self.timescale if self.timescale else 1e5
        if limit is None:
            horizon = max(horizon, 10 * self.elapsed)
        elif _size(limit - here, scale) > self.tolerance:
            return False
        excess = np.maximum(np.abs(move) - rounding, 0)
        return _size(excess, scale) * max(1, horizon / self.stride) <= self.tolerance

    def _limit(self, scale: Array, rounding: Array) -> Array | None:
        """Where the snapshots are heading, if they decay."""
        if len(self.before) < 2:
            return None
        before, after = ratio(np.array(self.before), scale), ratio(np.array(self.after), scale)
        basis, triangle = np.linalg.qr((before[:-1] - before[1:]).T)
        lengths = np.abs(np.diag(triangle))
        floor = np.maximum(
            100 * _size(rounding, scale), 1e-5 * np.linalg.norm(triangle, axis=0)[: len(lengths)]
        )
        rank = int(np.argmin(np.append(lengths > floor, False)))
        if rank == 0:
            return None
        # `images` is what one stride makes of each direction of the basis.
        images = (after[:rank] - after[1 : rank + 1]).T @ np.linalg.inv(triangle[:rank, :rank])
        basis = basis[:, :rank]
        decay = basis.T @ images
        factors = np.linalg.eigvals(decay)
        sizes = np.abs(factors)
        if not ((sizes < 0.5) | (sizes < np.exp(-0.3 * np.abs(np.angle(factors))) - 1e-12)).all():
            return None
        way = np.linalg.solve(np.eye(rank) - decay, basis.T @ (after[0] - before[0]))
        return self.after[0] + scale * (images @ way)

    def _jitters(self, moves: Array, here: Array, scale: Array) -> bool:
        """Whether all that is left is rounding. Raises if it is a lasting oscillation."""
        turning = np.abs(moves.sum(axis=0)) < 0.7 * np.abs(moves).sum(axis=0)
        if not turning.any():
            self.envelopes = []
            return False
        sizes = np.abs(moves).max(axis=0)
        self.envelopes.append(float(np.linalg.norm(sizes[turning])))
        recent = np.array(self.envelopes[-4:])
        if len(recent) < 4 or recent[2:].max() < 0.6 * recent[:2].min():
            return False
        wander = 10 * self._rounding(here) * np.sqrt(self.timescale or self.stride)
        if (sizes <= 1e-6 * np.abs(here) + 1e-3 * self.noise + 1e-6 * scale + wander).all():
            return True
        if self.elapsed < (300 * self.timescale if self.timescale else 2e5):
            return False
        raise Unsettled(self._oscillation(list(moves), scale))

    def _oscillation(self, moves: list[Array], scale: Array) -> str:
        name = self._names[int(np.argmax(ratio(np.abs(moves).max(axis=0), scale)))]
        return (
            f"the model oscillates or is chaotic: without noise, {name} keeps moving up and down. "
            "It has no fixed point here, and so no eigenvalue to tune"
        )


def _size(vector: Array, scale: Array) -> float:
    return float(np.abs(ratio(vector, scale)).max())
