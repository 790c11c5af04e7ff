"""The linearisation of a model about one state: its Jacobian, and the stability that follows.

The Jacobian G is that of the tendency, the change of the state over one time step, and comes from
finite differences or from the model itself. `scaled_jacobian` has its linear algebra, or `pencil`
if there is a mass matrix. This module ties it to the model and the point at which it was taken, and
chooses how its eigenvalues are computed.

A *conserved total* is a weighted sum of the variables that the model never changes. It gives G an
eigenvalue of zero, which is left out of all eigenvalues and modes here.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import Stencil
from tipcal.dynamics.linear.modes import Eigenmodes, least_stable_first, relevant_indices
from tipcal.dynamics.linear.own_jacobian import entries_in, tendency_jacobian
from tipcal.dynamics.linear.pencil import PencilJacobian
from tipcal.dynamics.linear.scaled_jacobian import ScaledJacobian
from tipcal.dynamics.linear.sparse_modes import (
    search_eigenvalues,
    search_modes,
    slowest_eigenvalues,
)
from tipcal.dynamics.linear.step_selection import estimate_jacobian
from tipcal.errors import UnreliableJacobian
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import DifferenceSettings
from tipcal.simulation.python import PythonSimulator

ALWAYS_EXHAUSTIVE_SIZE = 600
"""Up to this many variables, all eigenvalues are always computed, which takes up to a fifth of a
second. Beyond it, a search for the least stable is quicker, but can miss one."""
MAX_EXHAUSTIVE_SIZE = 2500
"""Up to this many variables, all eigenvalues of a sparse Jacobian are computed on request. That
takes up to ten seconds, and the time grows with the cube of the size."""

NOT_FINITE = "it gives NaN close to its equilibrium"
"""The reason that is given if a finite difference is not a finite number."""


class Linearisation(ScaledJacobian):
    """A model's scaled Jacobian G at one state and one vector of parameter values."""

    def __init__(
        self,
        simulator: PythonSimulator,
        parameter_values: Array,
        state: Array,
        stencil: Stencil,
        entries: Array,
        conserved: int,
        exhaustive: bool = False,
    ) -> None:
        """Build it from the Jacobian's `entries`, which fill the stencil's sparsity pattern.

        `conserved` is the number of conserved totals. `exhaustive` asks for all eigenvalues of a
        large model too, where otherwise only the least stable are searched for.
        """
        model = simulator.model
        if model.mass is not None:
            self.mass = model.mass
        super().__init__(stencil, entries, conserved, None if model.rhs is None else model.scheme)
        self.simulator = simulator
        self.parameter_values = parameter_values
        self.state = state
        self.long_step_entries = entries
        """The entries from longer difference steps, if `with_selected_steps` took any, and else
        `entries`."""
        self._has_all_eigenvectors = self.is_dense or self.size <= ALWAYS_EXHAUSTIVE_SIZE
        self.exhaustive = self._has_all_eigenvectors or (
            exhaustive and self.size <= MAX_EXHAUSTIVE_SIZE
        )
        """Whether all eigenvalues are computed."""

    @staticmethod
    def with_selected_steps(
        simulator: PythonSimulator,
        equilibrium: Equilibrium,
        nearby: DifferenceSettings | None = None,
        exhaustive: bool = False,
        forced_values: Sequence[Array] = (),
    ) -> "Linearisation":
        """Return the linearisation at `equilibrium`, with difference steps selected for it.

        This also estimates the entries' errors and counts the conserved totals. `nearby` holds the
        settings of a nearby equilibrium, which may save a test of the model's precision. The steps
        are to suit the parameters in `forced_values` too.
        """
        estimate = estimate_jacobian(simulator, equilibrium, nearby, forced_values)
        linearisation = _class_for(simulator)(
            simulator,
            equilibrium.values,
            equilibrium.state,
            estimate.stencil,
            estimate.entries,
            conserved=0,
            exhaustive=exhaustive,
        )
        linearisation.errors = estimate.errors
        linearisation.long_step_entries = estimate.long_step_entries
        linearisation.conserved = linearisation.count_conserved_totals()
        return linearisation

    @staticmethod
    def from_stencil(
        simulator: PythonSimulator,
        parameter_values: Array,
        state: Array,
        stencil: Stencil,
        conserved: int,
        residual: Array | None = None,
        exhaustive: bool = False,
    ) -> "Linearisation":
        """Return the linearisation at `state`, with the difference steps of a given stencil.

        The stencil's sparsity pattern is widened if new couplings show. If `residual`, the tendency
        at `state`, is given, a model in double precision gets the cheaper forward differences.
        """
        tendency = simulator.tendency(parameter_values)

        def differences(stencil: Stencil) -> Array:
            if residual is None or stencil.single_precision:
                return stencil.central_differences(tendency, state)[0]
            return stencil.forward_differences(tendency, state, residual)

        if simulator.model.jacobian is not None:
            jacobian = tendency_jacobian(simulator, parameter_values, state)
            widened, entries = entries_in(stencil, jacobian)
        else:
            entries = differences(stencil)
            widened = stencil.widened_if_needed(tendency, state, entries)
            if widened is not stencil:
                entries = differences(widened)
        if not np.isfinite(entries).all():
            raise UnreliableJacobian(NOT_FINITE)
        return _class_for(simulator)(
            simulator, parameter_values, state, widened, entries, conserved, exhaustive
        )

    @staticmethod
    def from_settings(
        simulator: PythonSimulator, equilibrium: Equilibrium, settings: DifferenceSettings
    ) -> "Linearisation":
        """Return the linearisation at `equilibrium`, with settings that were selected earlier."""
        stencil = Stencil.at_equilibrium(simulator, equilibrium, settings)
        return Linearisation.from_stencil(
            simulator, equilibrium.values, equilibrium.state, stencil, settings.conserved
        )

    def at_nearby_point(
        self, parameter_values: Array, state: Array, residual: Array | None = None
    ) -> "Linearisation":
        """Return the linearisation at a nearby point, with the same stencil. See `from_stencil`."""
        return Linearisation.from_stencil(
            self.simulator,
            parameter_values,
            state,
            self.stencil,
            self.conserved,
            residual=residual,
            exhaustive=self.exhaustive,
        )

    def with_entries(self, entries: Array, exhaustive: bool = False) -> "Linearisation":
        """Return a linearisation at the same point, whose Jacobian has other entries."""
        return type(self)(
            self.simulator,
            self.parameter_values,
            self.state,
            self.stencil,
            entries,
            conserved=self.conserved,
            exhaustive=exhaustive,
        )

    @property
    def difference_settings(self) -> DifferenceSettings:
        """The settings from which `from_settings` can repeat these differences."""
        return DifferenceSettings(
            scale=self.stencil.scale,
            single_precision=self.stencil.single_precision,
            conserved=self.conserved,
            side=self.stencil.side,
        )

    def tendency(self, parameter_values: Array, state: Array, unbiased: bool = False) -> Array:
        """Return the full, nonlinear model's tendency at any point, in the model's units.

        In single precision it is an average, which `Stencil.denoised` explains with `unbiased`.
        """
        tendency = self.simulator.tendency(parameter_values)
        return self.stencil.denoised(tendency, state, unbiased)

    @cached_property
    def eigenvalues(self) -> Array:
        """Eigenvalues of G, least stable first, with one for each complex conjugate pair.

        They cost less than the `modes`. Unless `exhaustive`, they are only the least stable few.
        """
        if self._slowest_eigenvalues is not None:
            return self._slowest_eigenvalues
        if not self.exhaustive:
            return search_eigenvalues(self)
        eigenvalues = self.all_eigenvalues()
        eigenvalues = eigenvalues[relevant_indices(self, eigenvalues)]
        return eigenvalues[least_stable_first(self, eigenvalues)]

    @cached_property
    def _slowest_eigenvalues(self) -> Array | None:
        return None if self.exhaustive else slowest_eigenvalues(self)

    @property
    def is_stability_certain(self) -> bool:
        """Whether the sign of `decay_rate` is proven, and not the result of a search."""
        return self.exhaustive or self._slowest_eigenvalues is not None

    @cached_property
    def least_stable_mode(self) -> Eigenmodes:
        """The mode of the first of `eigenvalues`. For a large model it costs less than `modes`."""
        if self._has_all_eigenvectors:
            return self.modes
        return Eigenmodes.sorted_by_stability(self, search_modes(self, self.eigenvalues[:1]))

    @cached_property
    def modes(self) -> Eigenmodes:
        """All modes of a small or dense Jacobian, or the least stable few of a large sparse one."""
        if self._has_all_eigenvectors:
            all_modes = self.eigendecomposition()
            modes = all_modes.select(relevant_indices(self, all_modes.eigenvalues))
        else:
            modes = search_modes(self, self.eigenvalues if self.exhaustive else None)
        return Eigenmodes.sorted_by_stability(self, modes)

    @property
    def decay_rate(self) -> float:
        """The least stable mode's exponential decay rate per time step; negative if it grows."""
        return -float(self.growth_rates(self.eigenvalues[:1])[0])

    @property
    def least_stable_angle(self) -> float:
        """The radians by which the least stable mode rotates in a time step."""
        return self.angle_per_step(self.eigenvalues[0])


class _LinearisationWithMass(Linearisation, PencilJacobian):
    """The linearisation of a model that has a mass matrix."""


def _class_for(simulator: PythonSimulator) -> type[Linearisation]:
    return Linearisation if simulator.model.mass is None else _LinearisationWithMass
