"""Running a model without noise until it comes to rest.

Snapshots are taken at a stride that doubles while progress is slow. The state jumps to the limit
that they point to only if successive estimates agree, so a jump ends where plain stepping would.
"""

import contextlib
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero, irregular_weights
from tipcal.config.experiment import Experiment
from tipcal.config.settings import Equilibration
from tipcal.dynamics.approach import JITTER, come_to_rest
from tipcal.dynamics.differences import EPSILON
from tipcal.dynamics.extrapolation import Trail, size
from tipcal.dynamics.modes import SHORTEN_DT
from tipcal.dynamics.spectrum import modes_amid
from tipcal.errors import BlowUp, ModelFailure, NotSettled
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator

_PLAIN_TOLERANCE = 1e-6  # without jumps, each further digit costs 2.3 timescales
_GUESS = 16  # steps: the timescale to try first in a program
_HIDDEN = 4  # times as slow as the observables, a mode still settles in a program's first launch
_EPOCH = 10  # snapshots without a jump before the stride doubles
_SLOWEST = 1e4  # steps: the timescale to allow for when it is not known
_HORIZON = 10  # timescales for which the present speed must keep within the tolerance
_AGREED = 0.3  # of the way come between two estimates: nearer than that, they converge
_ONE_WAY = 0.7  # of the way gone: a variable whose net move is less has turned round
_FADING = 0.6  # an oscillation that shrinks this much in two epochs is dying out
_DECAYS = 60  # decay times of a stable focus: enough to reach it, if the model is going there
_RINGING = 300  # timescales to wait before an oscillation is called lasting


def settle(
    simulator: Simulator,
    state: Array,
    values: Array,
    settings: Equilibration,
    timescale: float | None,
) -> Equilibrium:
    """The equilibrium that `state` runs to. `timescale` is in steps, if it is known."""
    simulator.start_run()
    if not simulator.has_visible_state:
        tolerance = settings.tolerance or _PLAIN_TOLERANCE
        first = settings.steps + _HIDDEN * np.log(1 / tolerance) * (timescale or _GUESS)
        return come_to_rest(
            simulator, state, values, tolerance, first, step_limit(settings, timescale)
        )
    state, outputs = simulator.advance(state, values, max(1, settings.steps))
    equilibrium = _Settling(simulator, values, settings, timescale).run(state, outputs)
    assert isinstance(simulator, PythonSimulator)
    if simulator.has_single_precision(equilibrium.state, values):
        return _centred(simulator, equilibrium, settings, timescale)
    return equilibrium


def settle_start(study: Experiment[Any], simulator: Simulator) -> Equilibrium:
    """Try the model, and run it from its own starting state to its equilibrium."""
    simulator.verify(study.state, study.values)
    try:
        return settle(simulator, study.state, study.values, study.settings.equilibration, None)
    except BlowUp as failure:
        hint = f"; if it is stiff, {SHORTEN_DT}" if simulator.has_visible_state else ""
        raise BlowUp(f"{failure}{hint}") from None


def _centred(
    simulator: PythonSimulator,
    equilibrium: Equilibrium,
    settings: Equilibration,
    timescale: float | None,
) -> Equilibrium:
    """The equilibrium of a model that rounds its state.

    Such a model stalls as soon as a step is less than half a rounding, which is a timescale's worth
    of roundings short of its equilibrium. Coming from opposite sides, it stalls equally far.
    """
    plainly = settings.model_copy(update={"extrapolate": False})
    stall = (timescale or _SLOWEST / 5) * simulator.state_rounding(
        equilibrium.state, equilibrium.values
    )
    push = np.maximum(1e-3 * np.abs(equilibrium.state), 20 * stall)
    push *= irregular_weights(len(push))  # so that it excites every mode
    for _ in range(3):
        with contextlib.suppress(ModelFailure):
            low, high = (
                _Settling(simulator, equilibrium.values, plainly, timescale)
                .run(equilibrium.state + side * push, equilibrium.outputs)
                .state
                for side in (-1, 1)
            )
            middle = (low + high) / 2
            if size(middle - equilibrium.state, push) < 1:  # Or one of them has tipped.
                return Equilibrium(
                    equilibrium.values, middle, simulator.outputs(middle, equilibrium.values)
                )
        push /= 10
    return equilibrium


def step_limit(settings: Equilibration, timescale: float | None) -> float:
    """The steps after which to give up."""
    return settings.max_steps or (max(1e6, 3000 * timescale) if timescale else 1e7)


def with_loose_tolerance(settings: Equilibration) -> Equilibration:
    """Settings that are good enough to tell one equilibrium from another."""
    return settings.model_copy(update={"steps": 0, "tolerance": 1e-3})


def fluctuation(simulator: Simulator, timescale: float | None) -> Array:
    """How far the noise alone would carry each state variable within a timescale."""
    return simulator.noise_std * np.sqrt(timescale or 1.0)


class _Settling:
    """One run to rest, of a model whose state can be seen."""

    def __init__(
        self, simulator: Simulator, values: Array, settings: Equilibration, timescale: float | None
    ) -> None:
        self.simulator, self.values, self.timescale = simulator, values, timescale
        self.may_jump = settings.extrapolate
        self.tolerance = settings.tolerance or (1e-8 if self.may_jump else _PLAIN_TOLERANCE)
        self.given_cap, self.cap = settings.max_steps, step_limit(settings, timescale)
        self.noise = fluctuation(simulator, timescale)
        self.stride = max(1, round((timescale or 0) / (8 if self.may_jump else 2)))
        self.elapsed, self.trail = 0, Trail()
        self.fallback: Array | None = None
        """Where the first jump began."""
        self.envelopes: list[float] = []

    def run(self, state: Array, outputs: Array) -> Equilibrium:
        self.state, self.outputs = state, outputs
        self.origin, self.reach = self.state, np.zeros(len(self.state))
        self._begin_epoch()
        while self.elapsed < self.cap:
            if not self._take_snapshot():
                continue
            limit = self.trail.limit(self.scale, self.rounding)
            if self._at_rest(limit):
                return self._confirm_rest()
            self._consider_jump(limit)
            if len(self.moves) >= _EPOCH:
                if self._only_jitters():
                    return Equilibrium(self.values, self.state, self.outputs)
                self.stride *= 2
                self._begin_epoch()
        raise NotSettled(
            f"the model did not settle to a fixed point in {self.elapsed:.3g} noise-free steps: "
            f"{self._mover([self.trail.move])} is still drifting. If it is merely slow, raise "
            "equilibration.max_steps"
        )

    def _begin_epoch(self) -> None:
        self.moves: list[Array] = []
        self.jumps = 0
        self.last_guess: tuple[Array, Array] | None = None

    def _take_snapshot(self) -> bool:
        """Go one stride. If that fails after a jump, take back all jumps and make no more."""
        before = self.state
        self.elapsed += self.stride
        try:
            self.state, self.outputs = self.simulator.advance(self.state, self.values, self.stride)
        except ModelFailure:
            if self.fallback is None:
                raise
            self.state, self.fallback, self.may_jump = self.fallback, None, False
            return False
        self.trail.add(before, self.state, self.stride)
        self.moves.append(self.trail.move)
        self.reach = np.maximum(self.reach, np.abs(self.state - self.origin))
        self.rounding = 4 * EPSILON * np.abs(self.state) * np.sqrt(self.stride)
        self.scale = self.reach + self.noise + self.rounding / self.tolerance
        return True

    def _at_rest(self, limit: Array | None) -> bool:
        excess = np.maximum(np.abs(self.trail.move) - self.rounding, 0)
        if not excess.any():
            return True
        # A slow mode can hide behind quick ones, so the speed must be low whatever the estimate.
        horizon = _HORIZON * (self.timescale or _SLOWEST)
        if limit is None:
            horizon = max(horizon, _HORIZON * self.elapsed)
        elif size(limit - self.state, self.scale) > self.tolerance:
            return False
        return size(excess, self.scale) * max(1, horizon / self.stride) <= self.tolerance

    def _confirm_rest(self) -> Equilibrium:
        """A cycle whose period divides the stride would look like rest, so take a single step."""
        before = self.state
        self.state, self.outputs = self.simulator.advance(self.state, self.values, 1)
        allowed = self.tolerance * self.scale + self._own_rounding(before)
        if (np.abs(self.state - before) > 10 * allowed).any():
            raise self._oscillation()
        return Equilibrium(self.values, self.state, self.outputs)

    def _consider_jump(self, limit: Array | None) -> None:
        """Jump if two estimates of the limit agree, and it is further than another stride."""
        last, here = self.last_guess, self.state
        self.last_guess = None if limit is None else (here, limit)
        if not self.may_jump or limit is None or last is None:
            return
        agreed = size(limit - last[1], self.scale) <= _AGREED * size(here - last[0], self.scale)
        if agreed and size(limit - here, self.scale) > size(self.trail.move, self.scale) / 2:
            self.fallback = here if self.fallback is None else self.fallback
            self.state, self.jumps = limit, self.jumps + 1
            if self.jumps < 2 * _EPOCH:  # More would mean that they are not helping.
                self.moves = []

    def _only_jitters(self) -> bool:
        """Whether all that is left is rounding. Raises if it is a lasting oscillation."""
        moves, here = np.array(self.moves), self.trail.after[0]
        turning = np.abs(moves.sum(axis=0)) < _ONE_WAY * np.abs(moves).sum(axis=0)
        sizes = np.abs(moves).max(axis=0)
        swing = float(np.linalg.norm(sizes[turning]))
        self.envelopes = [*self.envelopes[-3:], swing] if turning.any() else []
        if len(self.envelopes) < 4 or max(self.envelopes[2:]) < _FADING * min(self.envelopes[:2]):
            return False
        wander = 10 * self._own_rounding(here) * np.sqrt(self.timescale or self.stride)
        if (sizes <= JITTER * (np.abs(here) + self.scale) + 1e-3 * self.noise + wander).all():
            return True
        if self.elapsed < (_RINGING * self.timescale if self.timescale else 20 * _SLOWEST):
            return False
        # A ringing mode can take far longer to decay than the observables' autocorrelation.
        modes = modes_amid(self.simulator, self.values, self.trail.after)
        if modes is not None and modes.rates[0] > 0:
            modes.require_stable()
            if self.elapsed < (wait := _DECAYS / modes.rates[0]):
                self.timescale = wait / _RINGING
                self.cap = self.given_cap or max(self.cap, 2 * wait)
                return False
        raise self._oscillation()

    def _own_rounding(self, here: Array) -> Array:
        return self.simulator.state_rounding(here, self.values)

    def _mover(self, moves: list[Array]) -> str:
        names = self.simulator.model.outputs[-len(self.state) :]
        return names[int(np.argmax(divide_or_zero(np.abs(moves).max(axis=0), self.scale)))]

    def _oscillation(self) -> NotSettled:
        return NotSettled(
            f"the model oscillates or is chaotic: without noise, {self._mover(self.moves)} keeps "
            "moving up and down. It reaches no fixed point, and so has no eigenvalue to tune"
        )
