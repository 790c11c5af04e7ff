"""Running a model whose state can be read and set to its equilibrium, with Anderson acceleration.

A snapshot of the state is taken after every stride, which is a number of model steps. An epoch is
a stretch of the run with one stride; when an epoch ends without convergence, the stride doubles.
From the recent snapshots, `extrapolation` estimates the limit of the run. The state jumps to that
limit only if successive estimates agree, so that the run ends where plain stepping would.
"""

from dataclasses import dataclass, field

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.settings import Equilibration
from tipcal.dynamics.linear.differences import EPSILON
from tipcal.dynamics.linear.spectrum import modes_at_centre_of
from tipcal.dynamics.settling.approach import (
    RELATIVE_NOISE_FLOOR,
    drift_message,
    oscillation_message,
)
from tipcal.dynamics.settling.extrapolation import SnapshotHistory, scaled_max_norm
from tipcal.dynamics.settling.run_lengths import OSCILLATION_TIMESCALES, PLAIN_TOLERANCE, step_limit
from tipcal.errors import ModelFailure, NotSettled
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.simulator import Simulator

ASSUMED_TIMESCALE = 1e4
"""The timescale, in steps, to allow for when none is known. A smaller one may stop a slow model
early, and a larger one prolongs the first run of every model."""

_SNAPSHOTS_PER_EPOCH = 10
"""The stride doubles after this many snapshots without a jump. Fewer leave too few to extrapolate
from, and more take longer to reach a stride that suits a slow model."""
_LOOKAHEAD_TIMESCALES = 10
"""At convergence, the present speed would move the state by less than the tolerance in this many
timescales. A longer time guards against slower hidden modes, but prolongs every run."""
_MAX_DISAGREEMENT = 0.3
"""Two estimates of the limit agree if they differ by at most this fraction of the distance that the
state moved between them. A larger fraction jumps sooner, but risks jumping into another basin."""
_MIN_NET_MOVEMENT = 0.7
"""A variable oscillates if its net change in an epoch is below this fraction of its path length.
Nearer to 1 a single overshoot would count, and nearer to 0 a cycle on top of a drift would not."""
_DECAYING_AMPLITUDE = 0.6
"""An oscillation is dying out if it shrinks to this fraction in two epochs. Nearer to 1, chance
variations pass for decay; nearer to 0, damped oscillations are needlessly examined further."""
_FOCUS_DECAY_TIMES = 60
"""A model that circles a stable focus is given this many of its decay times to arrive. Fewer could
cut off a slow nonlinear approach, and more are wasted if a limit cycle surrounds the focus."""


def fluctuation(simulator: Simulator, timescale: float | None) -> Array:
    """Return how far the model's noise alone would move each state variable in a timescale."""
    return simulator.noise_std * np.sqrt(timescale or 1.0)


@dataclass(frozen=True)
class _LimitEstimate:
    """An extrapolated limit, and the state that the run had when it was estimated."""

    limit: Array
    state: Array


@dataclass
class _Epoch:
    """A stretch of the run in which snapshots are `stride` steps apart."""

    stride: int
    changes: list[Array] = field(default_factory=list)
    """The change of the state in each stride that counts towards the end of the epoch."""
    jumps: int = 0
    last_estimate: _LimitEstimate | None = None

    @property
    def is_over(self) -> bool:
        return len(self.changes) >= _SNAPSHOTS_PER_EPOCH

    def record_jump(self) -> None:
        """Restart the count of snapshots, unless there are so many jumps that they do not help."""
        self.jumps += 1
        if self.jumps < 2 * _SNAPSHOTS_PER_EPOCH:
            self.changes = []


class AcceleratedRun:
    """One run without noise from a given state to an equilibrium."""

    def __init__(
        self,
        simulator: Simulator,
        state: Array,
        parameter_values: Array,
        settings: Equilibration,
        timescale: float | None,
    ) -> None:
        self._simulator = simulator
        self._parameter_values = parameter_values
        self._settings = settings
        self._timescale = timescale
        self._max_steps = step_limit(settings, timescale)
        self._fluctuation = fluctuation(simulator, timescale)
        self._may_jump = settings.extrapolate
        if settings.extrapolate:
            self._tolerance = settings.tolerance or 1e-8
            snapshots_per_timescale = 8  # Extrapolation needs several before it can save steps.
        else:
            self._tolerance = settings.tolerance or PLAIN_TOLERANCE
            snapshots_per_timescale = 2

        self._initial_state = self._state = state
        self._state_before_jumps: Array | None = None
        """If the model fails after a jump, the run goes back here, and makes no more of them."""
        self._outputs = np.empty(0)
        self._steps_taken = 0
        self._history = SnapshotHistory()
        self._epoch = _Epoch(stride=max(1, round((timescale or 0) / snapshots_per_timescale)))
        self._amplitudes: list[float] = []
        """The amplitude of oscillation in each of the latest successive epochs that had one."""
        self._max_displacement = np.zeros(len(state))
        """The furthest that each variable has been from its initial value."""
        self._stride_rounding = np.zeros(len(state))
        """The rounding error that each variable gathers in a stride, in double precision."""
        self._scale = np.zeros(len(state))
        """The size of each variable to which the tolerance is relative."""

    def to_equilibrium(self) -> Equilibrium:
        """Return the equilibrium, or raise `NotSettled` if the model oscillates or drifts."""
        while self._steps_taken < self._max_steps:
            try:
                self._take_snapshot()
            except ModelFailure:
                if not self._may_jump or self._state_before_jumps is None:
                    raise
                self._state, self._may_jump = self._state_before_jumps, False
                continue
            limit = self._history.extrapolated_limit(self._scale, self._stride_rounding)
            if self._has_converged(limit):
                self._require_fixed_point()
                return Equilibrium(self._parameter_values, self._state, self._outputs)
            self._consider_jump(limit)
            if self._epoch.is_over:
                self._record_amplitude()
                if self._oscillation_persists():
                    if self._is_numerical_noise():
                        return Equilibrium(self._parameter_values, self._state, self._outputs)
                    self._require_reason_to_wait()
                self._epoch = _Epoch(stride=2 * self._epoch.stride)
        name = self._fastest_variable([self._history.last_change])
        raise NotSettled(drift_message(name, self._steps_taken))

    def _advance(self, steps: int) -> None:
        self._state, self._outputs = self._simulator.advance(
            self._state, self._parameter_values, steps
        )

    def _take_snapshot(self) -> None:
        """Advance by one stride, record it, and update the scales of the variables."""
        start = self._state
        stride = self._epoch.stride
        self._steps_taken += stride
        self._advance(stride)
        self._history.add(start, self._state, stride)
        self._epoch.changes.append(self._history.last_change)

        displacement = np.abs(self._state - self._initial_state)
        self._max_displacement = np.maximum(self._max_displacement, displacement)
        # Each step errs by a few units in the last place, and the errors add up as a random walk.
        self._stride_rounding = 4 * EPSILON * np.abs(self._state) * np.sqrt(stride)
        self._scale = (
            self._max_displacement + self._fluctuation + self._stride_rounding / self._tolerance
        )

    def _has_converged(self, limit: Array | None) -> bool:
        """Return whether the state is within the tolerance of any `limit`, and hardly moves.

        A slow mode can hide behind fast ones, so the speed must be low whatever the estimate says.
        """
        change = np.maximum(np.abs(self._history.last_change) - self._stride_rounding, 0)
        if not change.any():
            return True
        timescale = self._timescale or ASSUMED_TIMESCALE
        if limit is None:
            timescale = max(timescale, self._steps_taken)
        elif self._norm(limit - self._state) > self._tolerance:
            return False
        strides_ahead = max(1, _LOOKAHEAD_TIMESCALES * timescale / self._epoch.stride)
        return self._norm(change) * strides_ahead <= self._tolerance

    def _require_fixed_point(self) -> None:
        """Take a single step, to expose a cycle whose period divides the stride."""
        start = self._state
        self._advance(1)
        expected_change = self._tolerance * self._scale + self._step_rounding(start)
        if (np.abs(self._state - start) > 10 * expected_change).any():
            raise self._oscillation_error()

    def _consider_jump(self, limit: Array | None) -> None:
        """Jump to `limit` if the previous estimate agrees, and it is over half a stride away."""
        previous = self._epoch.last_estimate
        self._epoch.last_estimate = None if limit is None else _LimitEstimate(limit, self._state)
        if not self._may_jump or limit is None or previous is None:
            return
        distance_moved = self._norm(self._state - previous.state)
        estimates_agree = self._norm(limit - previous.limit) <= _MAX_DISAGREEMENT * distance_moved
        is_worthwhile = self._norm(limit - self._state) > self._norm(self._history.last_change) / 2
        if estimates_agree and is_worthwhile:
            if self._state_before_jumps is None:
                self._state_before_jumps = self._state
            self._state = limit
            self._epoch.record_jump()

    def _record_amplitude(self) -> None:
        """Note the amplitude of the variables that have oscillated in this epoch, if any did."""
        changes = np.array(self._epoch.changes)
        path_lengths = np.abs(changes).sum(axis=0)
        oscillates = np.abs(changes.sum(axis=0)) < _MIN_NET_MOVEMENT * path_lengths
        if oscillates.any():
            largest_changes = np.abs(changes).max(axis=0)
            self._amplitudes.append(float(np.linalg.norm(largest_changes[oscillates])))
        else:
            self._amplitudes = []

    def _oscillation_persists(self) -> bool:
        """Return whether the last four epochs all had an oscillation, which is not dying out."""
        if len(self._amplitudes) < 4:
            return False
        return max(self._amplitudes[-2:]) >= _DECAYING_AMPLITUDE * min(self._amplitudes[-4:-2])

    def _is_numerical_noise(self) -> bool:
        """Return whether this epoch's changes are negligible, or explained by numerical error."""
        state = self._history.end_states[0]
        solver_noise = RELATIVE_NOISE_FLOOR * (np.abs(state) + self._scale)
        negligible_beside_model_noise = 1e-3 * self._fluctuation
        # Rounding errors add up as a random walk for about a timescale. This bounds it generously.
        memory = self._timescale or self._epoch.stride
        random_walk = 10 * self._step_rounding(state) * np.sqrt(memory)
        allowed = solver_noise + negligible_beside_model_noise + random_walk
        return bool((np.abs(self._epoch.changes) <= allowed).all())

    def _require_reason_to_wait(self) -> None:
        """Raise `NotSettled` unless a persistent oscillation may still die out.

        It may if the run is still short, or if it circles a stable focus that needs longer. In the
        second case, the run's timescale and its limit on steps are raised to suit that focus.
        """
        if self._timescale:
            min_steps = OSCILLATION_TIMESCALES * self._timescale
        else:
            min_steps = 20 * ASSUMED_TIMESCALE  # That timescale is generous already.
        if self._steps_taken < min_steps:
            return
        modes = modes_at_centre_of(
            self._simulator, self._parameter_values, self._history.end_states
        )
        if modes is not None and modes.decay_rates[0] > 0:
            modes.require_stable()  # The equations are stable, but steps of this dt may not be.
            steps_needed = _FOCUS_DECAY_TIMES / modes.decay_rates[0]
            if self._steps_taken < steps_needed:
                self._timescale = steps_needed / OSCILLATION_TIMESCALES
                self._max_steps = self._settings.max_steps or max(self._max_steps, 2 * steps_needed)
                return
        raise self._oscillation_error()

    def _norm(self, change: Array) -> float:
        """Return the largest entry of a change of the state, relative to that variable's scale."""
        return scaled_max_norm(change, self._scale)

    def _step_rounding(self, state: Array) -> Array:
        """Return the measured rounding error of each variable in one step of the model."""
        return self._simulator.state_rounding(state, self._parameter_values)

    def _fastest_variable(self, changes: list[Array]) -> str:
        """Return the name of the variable with the largest of `changes`, relative to its scale."""
        names = self._simulator.model.outputs[-len(self._state) :]
        return names[int(np.argmax(divide_or_zero(np.abs(changes).max(axis=0), self._scale)))]

    def _oscillation_error(self) -> NotSettled:
        return NotSettled(oscillation_message(self._fastest_variable(self._epoch.changes)))
