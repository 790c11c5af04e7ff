"""Finite differences of a model with respect to its state.

The function that is differenced is the model's *tendency*: the change of the state over one time
step, which is zero at an equilibrium. Each variable has a *scale*, the size of a large change of
it, and its difference step is a fixed fraction of that. `simulation/scales.py` learns the scales,
and `step_selection` tests the steps.

A Jacobian is held as a vector of *entries*, one for each place in its sparsity pattern.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tipcal.arrays import Array, irregular_weights
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.sparsity import RELATIVE_STEP, SparsityPattern, VectorFunction
from tipcal.records.points import DifferenceSettings
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.rounding import SINGLE_PRECISION_EPSILON

EPSILON = float(np.finfo(float).eps)
"""The machine precision of double-precision numbers."""

MAX_STATE_VARIABLES = 20_000
"""The most state variables for which a Jacobian is differenced. It bounds the time and the
memory."""

RELATIVE_ENTRY_ERROR = 1e-14
"""The least error that is assumed for a Jacobian's entries: a few dozen roundings, in computing
them or in factorising. It decides how slow a mode must be to count as a conserved total."""
_RELATIVE_STEP_IN_SINGLE = 5e-3
"""The step of a central difference for a model that computes in single precision. It is the cube
root of that precision."""

FORWARD_STEP_DIVISOR = 30
"""A forward difference takes a step this many times shorter than a central one, because its
truncation error is of first order. A still shorter step would lose more to rounding."""

SINGLE_PRECISION_SAMPLES = 64
"""In single precision, this many differences with unequal steps are averaged. The cost grows in
proportion to their number, and the rounding error falls with its square root."""

_MAX_SIZE_FOR_CENTRAL_OBSERVATION = 500
"""Beyond this many state variables, observables are differenced on one side only. That halves the
calls, at the cost of a truncation error of first order."""


@dataclass(frozen=True)
class Stencil:
    """The sparsity pattern and the step sizes with which a model's Jacobian is differenced."""

    pattern: SparsityPattern
    scale: Array
    """The size of a large change of each state variable, in the model's units."""
    single_precision: bool
    """Whether the model computes in less than double precision."""
    offset: float = 1.0
    """The most scales by which any variable lies from its zero, or 1 if that is less."""
    side: Array | None = None
    """For each variable on a boundary, the sign of the side that it is confined to; else 0."""

    @staticmethod
    def at_equilibrium(
        simulator: PythonSimulator, equilibrium: Equilibrium, settings: DifferenceSettings
    ) -> "Stencil":
        """Return a stencil with the sparsity pattern that the model has at `equilibrium`."""
        scale, state = settings.scale, equilibrium.state
        if simulator.model.jacobian is not None:  # Each Jacobian then adds its own entries.
            return Stencil(SparsityPattern.diagonal(len(scale)), scale, settings.single_precision)
        function = simulator.function(simulator.model.dynamics_name, equilibrium.values)
        # The longer of the two steps shows a coupling in either precision.
        steps = _RELATIVE_STEP_IN_SINGLE * scale * _signs(settings.side)
        pattern = SparsityPattern.detect(function, state, steps)
        offset = max(float(np.abs(state / scale).max()), 1.0)
        return Stencil(pattern, scale, settings.single_precision, offset, settings.side)

    @property
    def relative_step(self) -> float:
        """The step of a central difference, as a fraction of each variable's scale.

        A variable far from its zero has fewer digits left for a change, and passes its rounding on
        to the others. The cube root balances that against the truncation error again.
        """
        if self.single_precision:
            return _RELATIVE_STEP_IN_SINGLE
        return min(RELATIVE_STEP * self.offset ** (1 / 3), _RELATIVE_STEP_IN_SINGLE)

    @property
    def steps(self) -> Array:
        """The step of a central difference in each variable, in the model's units."""
        return self.relative_step * self.scale

    @property
    def coarseness(self) -> float:
        """The digits that are lost, on a scale from 0 for double precision to 1 for single."""
        in_single = math.log(_RELATIVE_STEP_IN_SINGLE / RELATIVE_STEP)
        return math.log(self.relative_step / RELATIVE_STEP) / in_single

    def widened_if_needed(
        self, tendency: VectorFunction, state: Array, entries: Array
    ) -> "Stencil":
        """Return this stencil, or one with a wider pattern if new couplings show at `state`.

        `entries` is the Jacobian that this stencil gave there.
        """
        precision = SINGLE_PRECISION_EPSILON if self.single_precision else EPSILON
        if self.pattern.predicts_difference(tendency, state, self.steps, entries, precision):
            return self
        pattern = self.pattern.union(SparsityPattern.detect(tendency, state, self.steps))
        return self if pattern is self.pattern else replace(self, pattern=pattern)

    def forward_differences(self, tendency: VectorFunction, state: Array, residual: Array) -> Array:
        """Return the Jacobian's entries by forward differences. `residual` is `tendency(state)`.

        They take half as many calls as central differences, and are less accurate.
        """
        steps = self.steps * _signs(self.side) / FORWARD_STEP_DIVISOR
        return self.pattern.forward_differences(tendency, state, residual, steps)

    def central_differences(self, tendency: VectorFunction, state: Array) -> tuple[Array, Array]:
        """Return the Jacobian's entries by central differences, and each entry's midpoint.

        A midpoint is the mean of the two tendencies that were differenced. Its distance from the
        tendency at `state` measures the curvature. Beyond a boundary the tendency is extrapolated
        from the other side, by a parabola.
        """
        rows, columns = self.pattern.indices
        factors = irregular_weights(SINGLE_PRECISION_SAMPLES) if self.single_precision else [1.0]
        quotients = []
        midpoints = []
        for factor in factors:
            # Adding and subtracting the state gives steps that floating point represents exactly.
            steps = (state + factor * self.steps * _signs(self.side)) - state
            above = self.pattern.perturbed_values(tendency, state, steps)
            if self.side is None:
                below = self.pattern.perturbed_values(tendency, state, -steps)
            else:
                below = self.pattern.perturbed_values(
                    tendency, state, np.where(self.side, 2 * steps, -steps)
                )
                below += 3 * (tendency(state)[rows] - above) * (self.side != 0)[columns]
            quotients.append((above - below) / (2 * steps[columns]))
            midpoints.append((above + below) / 2)
        return np.mean(quotients, axis=0), np.mean(midpoints, axis=0)

    def denoised(self, tendency: VectorFunction, state: Array, unbiased: bool = False) -> Array:
        """Return `tendency(state)`. In single precision, its rounding errors are averaged out.

        The average is over pairs of nearby states. Curvature biases it, by enough to make two
        branches of equilibria miss each other where they should cross. If `unbiased`, Richardson
        extrapolation from two distances removes the bias, but leaves more of the rounding error.
        """
        if not self.single_precision:
            return tendency(state)

        def average_over(offsets: Array) -> Array:
            samples = [tendency(state + sign * offset) for offset in offsets for sign in (1, -1)]
            return np.mean(samples, axis=0)

        shape = (2 * SINGLE_PRECISION_SAMPLES, len(state))
        offsets = np.random.default_rng(0).uniform(-1, 1, shape) * self.steps
        if not unbiased:
            return average_over(offsets)
        # The far offsets have a quarter of the weight, so a quarter of the samples is enough for
        # them. They are rescaled to spread exactly twice as widely as the near ones, and the factor
        # 0.6 keeps them within about one difference step.
        far, near = np.split(0.6 * offsets, [len(offsets) // 4])
        far = 2 * far * np.sqrt((near**2).mean(axis=0) / (far**2).mean(axis=0))
        return (4 * average_over(near) - average_over(far)) / 3


def _signs(side: Array | None) -> Array | float:
    """Return the direction in which each variable may be moved, which is upwards by default."""
    return 1.0 if side is None else np.where(side < 0, -1.0, 1.0)


def observation_jacobian(
    simulator: PythonSimulator, equilibrium: Equilibrium, stencil: Stencil, columns: Array
) -> Array:
    """Return the derivatives of some outputs by the state, as (output, state variable).

    `columns` are indices into the model's outputs. Those are first the derived quantities that its
    `observe` function returns, and then the state variables, which need no differences.
    """
    state = equilibrium.state
    derived_count = simulator.model.derived_count
    jacobian = (columns[:, None] - derived_count == np.arange(len(state))).astype(float)
    is_derived = columns < derived_count
    if not is_derived.any():
        return jacobian

    observe = simulator.function("observe", equilibrium.values)
    at_equilibrium = observe(state)
    is_central = len(state) <= _MAX_SIZE_FOR_CENTRAL_OBSERVATION or stencil.single_precision

    def observe_offset(variable: int, offset: float) -> Array:
        moved = state.copy()
        moved[variable] += offset
        return observe(moved)

    for variable, step in enumerate(stencil.steps):
        above = observe_offset(variable, step)
        if is_central:
            derivatives = (above - observe_offset(variable, -step)) / (2 * step)
        else:
            derivatives = (above - at_equilibrium) / step
        jacobian[is_derived, variable] = derivatives[columns[is_derived]]
    return jacobian
