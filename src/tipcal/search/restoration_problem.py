"""The problem that `restore` solves: to find parameters at which the holds are met.

A hold is a quantity that must stay within a tolerance. Its residual is its distance from the wanted
value in tolerances, so it is met between −1 and 1. Steps are in e-foldings (changes of a parameter
by about a factor of e), and slopes are residuals per e-folding, as (hold, parameter). A `point` is
the search's current parameters with their measurements, and a record is an observed time series.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import HoldsNotMet
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.points import StoredEquilibrium
from tipcal.records.runs import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.finite_differences import one_sided_difference
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Constraints, LinearGain, solve_programme
from tipcal.search.parameter_space import ParameterSpace

_DIFFERENCE_OFFSET = 1e-3
"""The offset for a finite difference, in e-foldings. If it is larger, curvature biases the slopes;
if it is smaller, the error of the equilibria does."""
_COST_OF_LEAVING_BOUND = 30.0
"""Moving a parameter that lies on a bound costs this many times as much as moving another. If it is
smaller, corrections undo the step that put it there; if larger, they move the others very far."""
_VIOLATION_PENALTY = 1e4
"""Leaving the worst hold unmet costs this many times as much as a step to the edge of the trust
region. It has to outweigh the cost of any step, but a far larger one harms the solver's scaling."""


@dataclass(frozen=True)
class Trial:
    """An equilibrium that has been tried, and the residuals of the holds there."""

    equilibrium: Equilibrium
    residual: Array


@dataclass
class RestorationProblem:
    """The holds, the parameters that may move, and the functions that evaluate the model."""

    holds: Holds
    space: ParameterSpace
    parameter_names: Sequence[str]
    settle: Callable[[Equilibrium, Array], Equilibrium]
    """This returns the equilibrium that the model reaches from another at new parameter values."""
    held_values: Callable[[Equilibrium], Array]
    """This returns the values of the held quantities at an equilibrium."""
    require_same_basin: Callable[[Equilibrium, Equilibrium], None]
    """This raises `LeftBasin` if the model tipped between an old equilibrium and a new one."""
    difference_offset: float = _DIFFERENCE_OFFSET
    unknown_slopes: dict[str, str] = field(default_factory=dict, init=False)
    """For each parameter whose latest finite difference failed, the reason."""

    @staticmethod
    def of(context: Context, space: ParameterSpace, holds: Holds) -> "RestorationProblem":
        """Return the problem for a study's model, as the study's method evaluates it."""
        method = context.method
        point = context.progress.point

        def held_values(equilibrium: Equilibrium) -> Array:
            if holds.is_mean.all():  # Then the costly measurement of variability is not needed.
                return holds.values(equilibrium.outputs, point.std, None)
            stds, covariance = method.variability(context, equilibrium)
            return holds.values(equilibrium.outputs, stds, holds.record_statistics(covariance))

        def require_same_basin(old: Equilibrium, new: Equilibrium) -> None:
            old_point = point.replace(stored_equilibrium=StoredEquilibrium.of(old))
            method.require_same_basin(context, old_point, new)

        offset = method.restoring_offset or _DIFFERENCE_OFFSET
        return RestorationProblem(
            holds=holds,
            space=space,
            parameter_names=context.study.parameters,
            settle=partial(method.settle, context),
            held_values=held_values,
            require_same_basin=require_same_basin,
            difference_offset=offset,
        )

    @property
    def residual_error(self) -> Array:
        """The standard error of each residual."""
        return self.holds.error / self.holds.tolerance

    def trial_at(self, equilibrium: Equilibrium) -> Trial:
        """Return an equilibrium together with its residuals."""
        return Trial(equilibrium, self.holds.residual(self.held_values(equilibrium)))

    def try_step(self, origin: Trial, step: Array, *, check_basin: bool = True) -> Trial:
        """Return the trial that a step from `origin` leads to, or raise `ModelFailure`."""
        values = self.space.moved(origin.equilibrium.values, step)
        equilibrium = self.settle(origin.equilibrium, values)
        if check_basin:
            self.require_same_basin(origin.equilibrium, equilibrium)
        return self.trial_at(equilibrium)

    def violation(self, residual: Array) -> float:
        """Return the sum of the amounts by which the residuals exceed what is good enough.

        Corrections aim for the usable fraction of each tolerance, which leaves the rest for the
        error of the next measurement. Good enough is halfway from there
        to the whole tolerance, but at most three times that fraction.
        """
        usable = self.holds.usable_fraction
        good_enough = np.minimum(3 * usable, (1 + usable) / 2)
        return float(np.maximum(np.abs(residual) - good_enough, 0).sum())

    def in_tolerances(self, hold_slopes: Array) -> Array:
        """Return the slopes of the residuals, given those of the held quantities."""
        return hold_slopes / self.holds.tolerance[:, None]

    def measure_slopes(self, trial: Trial) -> Array:
        """Return the slopes at `trial` by finite differences; zero where the model fails."""
        values = trial.equilibrium.values
        count = len(self.space.free_indices)
        offsets = self.space.offsets_within_bounds(values, np.full(count, self.difference_offset))
        slopes = np.zeros((len(trial.residual), count))
        self.unknown_slopes = {}

        def residual_with_offset(index: int, offset: float) -> Array:
            return self.try_step(trial, self.space.single_step(index, offset)).residual

        for i, name in enumerate(self.parameter_names):
            bounds = self.space.offset_bounds(values, i)
            difference = one_sided_difference(partial(residual_with_offset, i), offsets[i], bounds)
            if difference.result is None:
                self.unknown_slopes[name] = difference.failure
            else:
                slopes[:, i] = (difference.result - trial.residual) / difference.offset
        return slopes

    def least_correction(self, trial: Trial, slopes: Array, radius: float) -> Array:
        """Return the step of least weighted 1-norm that meets the linearised holds.

        If no step within the bounds and `radius` does, it returns the one that comes nearest.
        """
        bounds = self.space.step_bounds(trial.equilibrium.values)
        costs = np.where(bounds.is_on_bound, _COST_OF_LEAVING_BOUND, 1.0)
        zero_objective = LinearGain.single(np.zeros(len(costs)))
        usable = self.holds.usable_fraction
        excess = np.maximum(np.abs(trial.residual) - usable, 0)
        penalty = _VIOLATION_PENALTY * radius / max(excess.max(), 1e-3)  # The floor bounds it.
        # The slopes are inexact, so first aim further inside, by a tenth of the excess. Holds that
        # depend on each other may not allow that, and then the margin is dropped.
        margin = np.minimum(0.1 * excess, usable / 2)
        for max_residual in (usable - margin, usable):
            constraints = Constraints(slopes, trial.residual, max_residual)
            step = solve_programme(
                zero_objective, costs, bounds.within(radius), constraints, penalty
            )
            if self.violation(constraints.residual_after(step)) == 0:
                break
        return step

    def require_holds_met(self, trial: Trial) -> None:
        """Raise `HoldsNotMet`, naming the holds at fault, unless `trial` meets them all."""
        excess = np.abs(trial.residual) - 1
        if not (excess > 0).any():
            return
        # A search that stalls on one hold may leave others barely unmet. Those are not named.
        is_at_fault = excess > excess.max() / 100
        clauses = [self.holds.describe_misses(np.where(is_at_fault, trial.residual, 0))]
        for name, reason in self.unknown_slopes.items():
            clauses.append(describe_unknown_slope(name, reason).removesuffix("."))
        raise HoldsNotMet("; ".join(clauses))
