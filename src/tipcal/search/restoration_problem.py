"""The problem that `restore` solves: to find parameters at which the holds are met.

A hold's residual is its distance from the wanted value in tolerances, so it is met between −1 and
1. Steps are in e-foldings, and slopes are residuals per e-folding, as (hold, parameter). A `point`
is the search's current parameters with their measurements, and a record is an observed time series.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import HoldsNotMet, ModelFailure
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.observations.likelihood import CHI_SQUARED_95
from tipcal.records.points import StoredEquilibrium
from tipcal.records.runs import describe_unknown_slope
from tipcal.search.context import Context
from tipcal.search.holds import Holds
from tipcal.search.linear_programme import Constraints, LinearGain, solve_programme
from tipcal.search.responses import USABLE_FRACTION, ResponseHold, describe_miss
from tipcal.statistics.finite_differences import slopes_by_parameter
from tipcal.statistics.var import DegenerateObservables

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
    """The residuals of the `Holds`, followed by the weighted residuals of any forced records."""


@dataclass
class RestorationProblem:
    """The holds, the parameters that may move, and the functions that evaluate the model."""

    holds: Holds
    space: ParameterSpace
    settle: Callable[[Equilibrium, Array], Equilibrium]
    """This returns the equilibrium that the model reaches from another at new parameter values."""
    held_values: Callable[[Equilibrium], Array]
    """This returns the values of the held quantities at an equilibrium."""
    require_same_basin: Callable[[Equilibrium, Equilibrium], None]
    """This raises `LeftBasin` if the model tipped between an old equilibrium and a new one."""
    difference_offset: float = _DIFFERENCE_OFFSET
    response: ResponseHold | None = None
    """The hold on forced records, if there is one."""
    more_residuals: Callable[[Equilibrium], Array] | None = None
    """This returns the residuals that follow those of the `holds`, if there are any."""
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
            try:
                stds, covariance = method.variability(context, equilibrium)
            except DegenerateObservables:
                raise ModelFailure("the observables stopped varying independently") from None
            return holds.values(equilibrium.outputs, stds, holds.record_statistics(covariance))

        def require_same_basin(old: Equilibrium, new: Equilibrium) -> None:
            old_point = point.replace(stored_equilibrium=StoredEquilibrium.of(old))
            method.require_same_basin(context, old_point, new)

        offset = method.restoring_offset(point) or _DIFFERENCE_OFFSET
        problem = RestorationProblem(
            holds=holds,
            space=space,
            settle=partial(method.settle, context),
            held_values=held_values,
            require_same_basin=require_same_basin,
            difference_offset=offset,
        )
        return problem.with_response(ResponseHold.at(context.study, point), context)

    def with_response(
        self, response: ResponseHold | None, context: Context
    ) -> "RestorationProblem":
        """Return the problem with this hold on forced records, if it is not None."""
        if response is None:
            return self
        measure = partial(response.measure, context.simulator)
        return replace(self, response=response, more_residuals=measure)

    @property
    def residual_error(self) -> Array | float:
        """The standard error of each residual. A model with forced records has none."""
        return 0.0 if self.response else self.holds.error / self.holds.tolerance

    def split(self, rows: Array) -> list[Array]:
        """Return the rows of a residual or its slopes for the `holds`, and those for `response`."""
        return np.split(rows, [len(self.holds.names)])

    def trial_at(self, equilibrium: Equilibrium) -> Trial:
        """Return an equilibrium together with its residuals."""
        residual = self.holds.residual(self.held_values(equilibrium))
        if self.more_residuals is not None:
            residual = np.append(residual, self.more_residuals(equilibrium))
        return Trial(equilibrium, residual)

    def tolerances_used(self, residual: Array) -> tuple[Array, Array]:
        """Return the share of its tolerance that each hold uses, and may plan to use."""
        of_holds, weighted = self.split(residual)
        if self.response is None:
            return np.abs(of_holds), self.holds.usable_fraction
        used = np.append(np.abs(of_holds), self.response.distance(weighted))
        return used, np.append(self.holds.usable_fraction, USABLE_FRACTION)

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
        used, usable = self.tolerances_used(residual)
        good_enough = np.minimum(3 * usable, (1 + usable) / 2)
        return float(np.maximum(used - good_enough, 0).sum())

    def in_tolerances(self, hold_slopes: Array) -> Array:
        """Return the slopes of the residuals, given those of the held quantities."""
        of_holds, weighted = self.split(hold_slopes)
        return np.vstack([of_holds / self.holds.tolerance[:, None], weighted])

    def measure_slopes(self, trial: Trial) -> Array:
        """Return the slopes at `trial` by finite differences; zero where the model fails."""

        def change_at(values: Array) -> Array:
            equilibrium = self.settle(trial.equilibrium, values)
            self.require_same_basin(trial.equilibrium, equilibrium)
            return self.trial_at(equilibrium).residual - trial.residual

        values, size = trial.equilibrium.values, len(trial.residual)
        slopes, self.unknown_slopes = slopes_by_parameter(
            self.space, values, change_at, size, self.difference_offset
        )
        return slopes

    def least_correction(self, trial: Trial, slopes: Array, radius: float) -> Array:
        """Return the step of least weighted 1-norm that meets the linearised holds.

        If no step within the bounds and `radius` does, it returns the one that comes nearest.
        """
        bounds = self.space.step_bounds(trial.equilibrium.values)
        costs = np.where(bounds.is_on_bound, _COST_OF_LEAVING_BOUND, 1.0)
        zero_objective = LinearGain.single(np.zeros(len(costs)))
        used, usable = self.tolerances_used(trial.residual)
        excess = np.maximum(used - usable, 0)
        penalty = _VIOLATION_PENALTY * radius / max(excess.max(), 1e-3)  # The floor bounds it.
        # The slopes are inexact, so first aim further inside, by a tenth of the excess. Holds that
        # depend on each other may not allow that, and then the margin is dropped.
        margin = np.minimum(0.1 * excess, usable / 2)
        for max_residual in (usable - margin, usable):
            constraints = self.constraints(trial.residual, slopes, max_residual)
            step = solve_programme(
                zero_objective, costs, bounds.within(radius), constraints, penalty
            )
            if self.violation(trial.residual + slopes @ step) == 0:
                break
        return step

    def constraints(self, residual: Array, slopes: Array, max_used: Array) -> Constraints:
        """Return the constraints on a step, given the share of its tolerance that each may use."""
        (of_holds, weighted), (hold_slopes, weighted_slopes) = map(self.split, (residual, slopes))
        response = self.response
        ball = response.ball(weighted, weighted_slopes, max_used[-1]) if response else None
        return Constraints(hold_slopes, of_holds, max_used[: len(of_holds)], ball)

    def constraints_at(self, equilibrium: Equilibrium) -> Constraints:
        """Return the constraints on a step from an equilibrium, with freshly measured slopes."""
        trial = self.trial_at(equilibrium)
        max_used = np.maximum(*self.tolerances_used(trial.residual))
        slopes = np.zeros((0, len(self.space.names)))
        if len(trial.residual):
            slopes = self.measure_slopes(trial)
        return self.constraints(trial.residual, slopes, max_used)

    def require_holds_met(self, trial: Trial) -> None:
        """Raise `HoldsNotMet`, naming the holds at fault, unless `trial` meets them all."""
        used, _ = self.tolerances_used(trial.residual)
        excess = used - 1
        if not (excess > 0).any():
            return
        # A search that stalls on one hold may leave others barely unmet. Those are not named.
        is_at_fault, is_response_at_fault = self.split(excess > excess.max() / 100)
        of_holds, _ = self.split(trial.residual)
        clauses = [self.holds.describe_misses(np.where(is_at_fault, of_holds, 0))]
        if self.response is not None and is_response_at_fault.any():
            clauses.append(describe_miss(self.response.study, CHI_SQUARED_95 * used[-1] ** 2))
        for name, reason in self.unknown_slopes.items():
            clauses.append(describe_unknown_slope(name, reason).removesuffix("."))
        raise HoldsNotMet("; ".join(filter(None, clauses)), nearest=trial.equilibrium)
