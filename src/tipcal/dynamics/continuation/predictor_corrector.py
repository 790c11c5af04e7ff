"""Single steps of pseudo-arclength continuation (Keller 1977) along a curve of equilibria.

The curve consists of the pairs (state, forcing) at which the model's tendency, the change of its
state over one time step, is zero. The forcing moves from its starting value towards a given
*limit*. A *position* is such a pair as one scaled vector. Its last element is the forcing, which
runs from 0 at the start to 1 at the limit. The state is scaled so that it changes about as quickly
as that at the start. Lengths of steps are in these units.

The predictor moves along the curve's tangent. The corrector then returns to the curve by Newton's
method, within the plane at right angles to that tangent. So a step can pass round a fold.

Each stable point also predicts where the Jacobian G becomes singular. If G changed by ΔG over the
last step, and μ is the most negative eigenvalue of G⁻¹ΔG, that is −1/μ such steps ahead.
"""

import contextlib
import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array, irregular_weights
from tipcal.dynamics.linear.differences import FORWARD_STEP_DIVISOR, Stencil
from tipcal.dynamics.linear.krylov import arnoldi
from tipcal.dynamics.linear.linearisation import NOT_FINITE, Linearisation
from tipcal.dynamics.linear.newton import MAX_CONTRACTION, STAGNATION_TOLERANCE
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium

MAX_STEP = 0.03
"""The longest step near the start of the curve. A longer one saves calls of the model, but may pass
over a narrow hysteresis loop."""
MIN_STEP = 1e-5
"""A step that fails at this length is not halved again. A lower value comes nearer to a kink or a
singular point, with more steps, each of which is more affected by the Jacobian's errors."""

_MIN_TANGENT_COSINE = 0.95
"""The cosine of the sharpest turn of the tangent in one step, which is 18 degrees. A lower value
allows longer steps, but a step could then land on another branch unnoticed."""

_ERROR_ON_THE_WAY = 1e-4
"""At a point that only leads on to the next, the last correction may be this fraction of the step.
That saves a call of the model. The points that locate a bifurcation are found more exactly."""

_MIN_STATE_UNIT = 1e-3
"""The state's unit is at least this fraction of its scale, however little the forcing moves it at
the start. With a smaller unit, a later large move of the state would take very many steps."""
_MAX_STATE_UNIT = 10
"""It is at most this many scales, so that the first steps stay well within one scale, over which
the model is nearly linear. With a smaller unit, a curved model would take many more steps."""

_ARNOLDI_STEPS = 20
"""The size of the Krylov space in which the eigenvalues of G⁻¹ΔG are estimated. Each vector costs a
linear solve. With too few, a singular point of a large model could go unpredicted."""

_MAX_STEPS_TO_TARGET = 40
"""The most steps in seeking the point at a given forcing, which is never far along the curve."""


@dataclass(frozen=True)
class Tolerances:
    """The tolerances of continuation that depend on the precision in which the model computes.

    Tighter ones place a bifurcation more exactly, but cannot be met below the rounding error.
    """

    corrector: float
    """The corrector has converged when its correction to the position is this short."""
    chord_deviation: float
    """A step's chord may leave the range of its two tangents by this fraction of its length."""
    critical_rate: float
    """A mode is at its bifurcation if its rate is below this fraction of the starting rate."""
    singular_distance: float
    """A predicted singular point has been reached if the forcing is within this fraction of the
    distance that it has come from its start."""
    probe_step: float
    """The length over which the Jacobian's change is measured at the start of the curve."""
    forcing_step_divisor: float
    """The forcing's difference step is the state's relative step divided by this."""

    @staticmethod
    def of(stencil: Stencil) -> "Tolerances":
        """Return those for as many digits as a model has left for the changes of its variables."""
        weight = stencil.coarseness
        pairs = zip(astuple(_DOUBLE_PRECISION), astuple(_SINGLE_PRECISION), strict=True)
        between = Tolerances(*(fine ** (1 - weight) * coarse**weight for fine, coarse in pairs))
        if stencil.single_precision:
            return between
        # Double precision always leaves enough digits for a tangent, so no jump need be let pass.
        return replace(between, chord_deviation=_DOUBLE_PRECISION.chord_deviation)


_DOUBLE_PRECISION = Tolerances(
    corrector=1e-8,
    chord_deviation=0.02,
    critical_rate=1e-3,
    singular_distance=1e-5,
    probe_step=MAX_STEP / 100,
    forcing_step_divisor=FORWARD_STEP_DIVISOR,
)
_SINGLE_PRECISION = Tolerances(
    corrector=2e-4,
    chord_deviation=0.1,
    critical_rate=0.05,
    singular_distance=0.04,
    probe_step=MAX_STEP / 2,
    forcing_step_divisor=1,
)


@dataclass(frozen=True)
class CurvePoint:
    """A point of the curve of equilibria, with the model's derivatives there."""

    position: Array
    """The position: the scaled state, followed by the scaled forcing."""
    linearisation: Linearisation
    forcing_derivative: Array
    """The derivative of the tendency, in the model's units, by the scaled forcing."""
    tangent: Array
    """The curve's unit tangent, in the direction of travel."""
    distance_to_singularity: float = math.inf
    """The length along the curve after which the Jacobian is predicted to be singular."""
    is_nearing_singularity: bool = False
    """Whether the previous point predicted a singular Jacobian at about the same place."""

    @property
    def rate(self) -> float:
        """The least stable mode's exponential decay rate per time step; negative if it grows."""
        return self.linearisation.decay_rate

    @property
    def scaled_forcing(self) -> float:
        """The forcing, as a fraction of the distance from its start to its limit."""
        return self.position[-1]

    @property
    def forcing_speed(self) -> float:
        """The change of the scaled forcing per unit length of curve. It changes sign at a fold."""
        return self.tangent[-1]


class _Corrected(NamedTuple):
    """The corrector's last position, the tendency there, and the correction that is left."""

    position: Array
    residual: Array
    correction: Array


class PredictorCorrector:
    """The scaled coordinates of one curve of equilibria, and single steps along it."""

    def __init__(self, linearisation: Linearisation, forcing_index: int, limit: float) -> None:
        """Start at an equilibrium, heading for `limit` in the parameter at `forcing_index`.

        `linearisation` is the result of `Linearisation.with_selected_steps` there.
        """
        values, state = linearisation.parameter_values, linearisation.state
        self.simulator = linearisation.simulator
        self.forcing_index = forcing_index
        self.start_forcing = values[forcing_index]
        self.forcing_range = limit - self.start_forcing
        """The limit less the starting forcing, which may be negative."""
        self.stencil = linearisation.stencil
        self.tolerances = Tolerances.of(self.stencil)
        self._start_values = values

        # The state's unit starts as its scale, and is then multiplied by the state's response to
        # the whole range of the forcing. The bounds apply to the typical variable.
        self._state_unit = self.stencil.scale
        residual = linearisation.tendency(values, state)
        position = np.append(state / self._state_unit, 0)
        derivative = self._forcing_derivative(linearisation, position, residual)
        response = np.abs(linearisation.newton_correction(derivative))
        relative_response = np.linalg.norm(response / self._state_unit)
        largest = _MAX_STATE_UNIT * np.sqrt(linearisation.size)
        factor = np.clip(relative_response or 1, _MIN_STATE_UNIT, largest)
        self._state_unit = self._state_unit * factor

        position = np.append(state / self._state_unit, 0)
        tangent = self._tangent(linearisation, derivative, heading=_forcing_axis(len(position)))
        self.start = CurvePoint(position, linearisation, derivative, tangent)

    def forcing(self, position: Array) -> float:
        """Return the forcing at a position, in the model's units."""
        return float(self.start_forcing + position[-1] * self.forcing_range)

    def scale_forcing(self, forcing: float) -> float:
        """Return a forcing as a fraction of the distance from its start to its limit."""
        return (forcing - self.start_forcing) / self.forcing_range

    def values_and_state(self, position: Array) -> tuple[Array, Array]:
        """Return all parameter values and the state at a position, in the model's units."""
        parameter_values = self._start_values.copy()
        parameter_values[self.forcing_index] = self.forcing(position)
        return parameter_values, position[:-1] * self._state_unit

    def state(self, point: CurvePoint) -> Array:
        """Return the state at a point of the curve, in the model's units."""
        return point.position[:-1] * self._state_unit

    def equilibrium(self, point: CurvePoint) -> Equilibrium:
        """Return the equilibrium at a point of the curve, with the model's outputs there."""
        return self.simulator.equilibrium_at(*self.values_and_state(point.position))

    def linearise_at(
        self, position: Array, neighbour: CurvePoint, residual: Array | None = None
    ) -> CurvePoint:
        """Return the point at `position` with fresh derivatives. It need not lie on the curve.

        `neighbour` gives the difference steps and the direction of travel. `residual` is the
        tendency there, if that is known.
        """
        parameter_values, state = self.values_and_state(position)
        if residual is None:
            residual = neighbour.linearisation.tendency(parameter_values, state)
        linearisation = neighbour.linearisation.at_nearby_point(parameter_values, state, residual)
        derivative = self._forcing_derivative(linearisation, position, residual)
        tangent = self._tangent(linearisation, derivative, heading=neighbour.tangent)
        return CurvePoint(position, linearisation, derivative, tangent)

    def step(
        self, point: CurvePoint, length: float, neighbour: CurvePoint | None = None
    ) -> CurvePoint | None:
        """Return the point `length` further along the curve, or None if the step fails.

        It fails if the model or the corrector does, or if the curve turns too sharply. `neighbour`
        is the point before `point`, or one beyond the step. It can save the corrector a fresh
        Jacobian.
        """
        try:
            corrected = self._predict_and_correct(point, length, neighbour)
            if corrected is None:
                return None
            position = corrected.position + corrected.correction
            if self.stencil.single_precision:
                new = self.linearise_at(position, point)
            else:  # The last correction is too small to change the derivatives.
                new = self.linearise_at(corrected.position, point, corrected.residual)
                new = replace(new, position=position)
            if not (new.tangent @ point.tangent > _MIN_TANGENT_COSINE and np.isfinite(new.rate)):
                return None
        except ModelFailure:
            return None
        if new.rate <= 0:
            return new
        distance = abs(length) * _steps_to_singularity(
            new.linearisation, point.linearisation, other_is_ahead=False
        )
        # The predictions agree if the distance has shrunk, but from no more than 30 times as far.
        is_nearing = distance < point.distance_to_singularity < 30 * max(distance, length)
        return replace(new, distance_to_singularity=distance, is_nearing_singularity=is_nearing)

    def point_near_forcing(self, point: CurvePoint, forcing: float) -> CurvePoint | None:
        """Return a point near `forcing`, or None if the curve from `point` does not lead there.

        It misses `forcing` by at most a twentieth of the distance from `point`.
        """
        target = self.scale_forcing(forcing)
        tolerance = abs(target - point.scaled_forcing) / 20
        if (target - point.scaled_forcing) * point.forcing_speed < 0:
            point = replace(point, tangent=-point.tangent)
        max_length = MAX_STEP
        for _ in range(_MAX_STEPS_TO_TARGET):
            remaining = target - point.scaled_forcing
            if abs(remaining) <= tolerance:
                return point
            length = float(np.clip(remaining / point.forcing_speed, -max_length, max_length))
            new = self.step(point, length)
            if new is None:
                max_length = abs(length) / 2
            elif new.forcing_speed * point.forcing_speed <= 0:
                return None  # The curve has turned back at a fold.
            else:
                point = new
                max_length = 2 * abs(length)
        return None

    def start_with_prediction(self) -> CurvePoint:
        """Return the first point with its `distance_to_singularity`, which costs one Jacobian."""
        start = self.start
        length = self.tolerances.probe_step
        try:
            ahead = self.linearise_at(start.position + length * start.tangent, start)
            steps = _steps_to_singularity(
                start.linearisation, ahead.linearisation, other_is_ahead=True
            )
        except ModelFailure:
            return start
        return replace(start, distance_to_singularity=length * steps)

    def _forcing_derivative(
        self, linearisation: Linearisation, position: Array, residual: Array
    ) -> Array:
        """Return the tendency's derivative by the scaled forcing. `residual` is the tendency."""
        offset = self.stencil.relative_step / self.tolerances.forcing_step_divisor
        # The model may fail outside the forcing's range, so the offset points towards its middle.
        if position[-1] >= 0.5:
            offset = -offset
        moved = position + offset * _forcing_axis(len(position))
        derivative = (linearisation.tendency(*self.values_and_state(moved)) - residual) / offset
        if not np.isfinite(derivative).all():
            raise UnreliableJacobian(NOT_FINITE)
        return derivative

    def _direction(self, linearisation: Linearisation, forcing_derivative: Array) -> Array:
        """Return the derivative of the position by the scaled forcing, along the curve."""
        return np.append(linearisation.newton_correction(forcing_derivative) / self._state_unit, 1)

    def _tangent(
        self, linearisation: Linearisation, forcing_derivative: Array, heading: Array
    ) -> Array:
        """Return the curve's unit tangent that makes an acute angle with `heading`."""
        direction = self._direction(linearisation, forcing_derivative)
        return direction * np.copysign(1 / np.linalg.norm(direction), direction @ heading)

    def _predict_and_correct(
        self, point: CurvePoint, length: float, neighbour: CurvePoint | None
    ) -> _Corrected | None:
        """Return the position on the curve `length` beyond `point`, or None if none is found.

        The corrector first tries derivatives that are extrapolated from `neighbour`, which cost no
        calls of the model. Those must make it converge twice as quickly as fresh ones.
        """
        predicted = point.position + length * point.tangent
        if neighbour is not None and neighbour.linearisation.stencil is point.linearisation.stencil:
            chord = point.position - neighbour.position
            ratio = length / np.copysign(np.linalg.norm(chord), chord @ point.tangent)
            tolerance = _ERROR_ON_THE_WAY * length if ratio > 0 else 0.0
            entries = _extrapolate(
                neighbour.linearisation.entries, point.linearisation.entries, ratio
            )
            derivative = _extrapolate(neighbour.forcing_derivative, point.forcing_derivative, ratio)
            with contextlib.suppress(UnreliableJacobian):
                extrapolated = point.linearisation.with_entries(entries)
                corrected = self._correct(
                    predicted,
                    point,
                    extrapolated,
                    derivative,
                    MAX_CONTRACTION / 2,
                    tolerance,
                )
                if corrected is not None:
                    return corrected
        fresh = self.linearise_at(predicted, point)
        return self._correct(
            predicted, point, fresh.linearisation, fresh.forcing_derivative, MAX_CONTRACTION
        )

    def _correct(
        self,
        predicted: Array,
        origin: CurvePoint,
        linearisation: Linearisation,
        forcing_derivative: Array,
        max_contraction: float,
        tolerance: float = 0.0,
    ) -> _Corrected | None:
        """Return the position on the curve beside `predicted`, or None if Newton's method fails.

        All corrections use the given derivatives, and are at right angles to the tangent at
        `origin`. The first may be half as long as the step. Each later one must be shorter than
        the last by the factor `max_contraction`. `tolerance` may loosen that of the corrector.
        """
        direction = self._direction(linearisation, forcing_derivative)
        alignment = origin.tangent @ direction
        if alignment == 0:  # Beyond a kink the curve can run parallel to the corrector's plane.
            return None
        position = predicted
        max_size = float(np.linalg.norm(predicted - origin.position)) / 2
        while True:
            residual = linearisation.tendency(*self.values_and_state(position), unbiased=True)
            # Correct the state at fixed forcing, then slide along the curve back into the plane.
            correction = np.append(linearisation.newton_correction(residual) / self._state_unit, 0)
            correction -= direction * (origin.tangent @ correction) / alignment
            size = float(np.linalg.norm(correction))
            if size <= max(tolerance, self.tolerances.corrector):
                return _Corrected(position, residual, correction)
            if not size <= max_size:
                # In a very stiff model, rounding stops the corrections short of the tolerance.
                is_rounding = position is not predicted and size < STAGNATION_TOLERANCE
                return _Corrected(position, residual, 0 * correction) if is_rounding else None
            position = position + correction
            max_size = max_contraction * size


def _forcing_axis(size: int) -> Array:
    """Return the unit vector along the forcing, for positions with `size` elements."""
    axis = np.zeros(size)
    axis[-1] = 1
    return axis


def _extrapolate(earlier: Array, later: Array, ratio: float) -> Array:
    """Return `later`, extrapolated by `ratio` times its change from `earlier`."""
    return later + ratio * (later - earlier)


def _steps_to_singularity(
    jacobian: Linearisation, other: Linearisation, other_is_ahead: bool
) -> float:
    """Return the least s > 0 at which G + s ΔG is singular, or infinity if there is none.

    G is `jacobian`, and ΔG is the change between it and `other` in the direction of travel.
    """
    change = jacobian.scaled_matrix(jacobian.entries) - other.scaled_matrix(other.entries)
    if other_is_ahead:
        change = -change

    def apply_relative_change(vector: Array) -> Array:
        return jacobian.solve_equations(change @ vector)

    # The weights lie between 0.5 and 1, so this start has both signs and no symmetry.
    start = jacobian.without_conserved(irregular_weights(jacobian.size) - 0.7)
    max_steps = min(jacobian.size, _ARNOLDI_STEPS)
    eigenvalues, _ = arnoldi(apply_relative_change, start, max_steps)
    # Only a real eigenvalue gives a singular matrix, but errors can leave a small imaginary part.
    is_real_and_negative = np.abs(eigenvalues.imag) < -eigenvalues.real / 10
    if not is_real_and_negative.any():
        return math.inf
    return -1 / eigenvalues.real[is_real_and_negative].min()
