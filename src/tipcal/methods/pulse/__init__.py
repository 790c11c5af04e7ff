"""The pulse method, which measures stability from the noise-free response to a kick.

A kick is a small, sustained change of one parameter, the forcing. The response gives the λ of the
VAR(1) model that the observables would follow under white noise in that forcing. Only the model's
outputs are needed, so the method suits external programs.

`settling` finds equilibria, `kick_search` finds a suitable kick, `response` and `estimates` turn
its runs into λ with an error, and `offsets` differentiates λ by the parameters. `protocol.Method`
describes the stages of an iteration.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.protocol import CheckResult, Cost, Method, Preview, job_name_for_each_parameter
from tipcal.methods.pulse.estimates import (
    autocovariance_from_response,
    point_from_trial,
    stability_estimate,
)
from tipcal.methods.pulse.kick_search import find_usable_trial
from tipcal.methods.pulse.kicks import Kicker, KickPlan, forcing_index, stored_kick
from tipcal.methods.pulse.offsets import choose_offsets, fit_slopes, kick_with_offset
from tipcal.methods.pulse.records import KickedRun, OffsetKicks, PulseFit
from tipcal.methods.pulse.settings import PulseSettings
from tipcal.methods.pulse.settling import extrapolate_equilibrium, require_same_basin, spin_up
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Code, Notice
from tipcal.records.fits import VarFit
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.runs import Offsets
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.experiment import parse_hold_key
from tipcal.study.study import Study

# The final check scales the search's kick and length by these factors, so that it repeats none of
# its runs. Nearer to 1 it would share their errors, and further off it would suit the model less.
_CHECK_SIZE_FACTOR = 0.6
_CHECK_LENGTH_FACTOR = 1.3

_ERROR_TO_WARN_OF = 0.02
"""A larger relative error of 1 − λ brings a warning, because weak slopes are then lost in it."""


class _LaunchSavingPolicy(SafeguardedPolicy):
    """Rules for a cautious search, since a rejected step costs a program a dozen launches."""

    def trust_region_bounds(self, limits: Array, last_step: Array) -> tuple[Array, Array]:
        """Return the lower and upper bounds on each parameter's next step.

        If a parameter reverses, its optimum lies within its last step. So it may go back by half
        of that step, though always by an eighth of its limit, so that it cannot get stuck.
        """
        reverse_limits = np.clip(np.abs(last_step) / 2, limits / 8, limits)
        lower = -np.where(last_step > 0, reverse_limits, limits)
        upper = np.where(last_step < 0, reverse_limits, limits)
        return lower, upper

    @property
    def min_gain(self) -> float:
        """The gain that a step must promise. One below the measurement's error would not show."""
        return max(super().min_gain, self.goal.error(self.progress.point))


class Pulse(Method):
    """The method that measures stability from the response to a kick."""

    settings = PulseSettings
    first_stage_to_redo_by_key: ClassVar = {"pulse": "equilibrium", "stability": "fixed_run"}
    measures_slowest_mode = True

    def restoring_offset(self, point: Point) -> float:
        return 0.05  # The equilibria are extrapolated from short runs.

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        return _LaunchSavingPolicy(study, progress)

    def start(self, study: Study, simulator: Simulator) -> Equilibrium:
        """Return the equilibrium that the model reaches from its initial state."""
        if simulator.has_visible_state:
            return super().start(study, simulator)
        simulator.verify(noisy=False)
        return spin_up(study, simulator)

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        """Return the equilibrium at the parameter `values`, as precisely as the holds need it."""
        return extrapolate_equilibrium(context, start, values, context.policy.holds)

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        require_same_basin(context, old, new)

    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        """Return standard deviations of NaN, and the autocovariance that the response implies."""
        point = context.progress.point
        kicker = Kicker(context.study, context.simulator)
        trial = find_usable_trial(kicker, equilibrium, KickPlan.stored_in(point))
        return point.std, autocovariance_from_response(context.study, trial.response.recovery)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the slopes of log(1 − λ) and of the holds, for the next step of the search."""
        fit: PulseFit = context.records["second_order_fit"]
        # This method measures no standard deviations, so their slopes are only a placeholder.
        placeholder_std_slope = fit.mean_slope
        return Slopes(
            objective=fit.slope,
            holds=policy.holds.slopes(fit.mean_slope, placeholder_std_slope),
            objective_by_mode=fit.mode_slope,
            mode_separations=fit.mode_log_gap_ratios,
            errors=fit.slope_error,
        )

    def run_fixed(self, context: Context) -> KickedRun:
        """Return the kicked runs at this iteration's equilibrium, and the stability they show."""
        study = context.study
        equilibrium = context.equilibrium
        is_first_iteration = context.previous_update is None
        plan = None if is_first_iteration else KickPlan.stored_in(context.progress.point)
        kicker = Kicker(study, context.simulator, resolves_slowest_mode=study.tunes_slowest_mode)
        trial = find_usable_trial(kicker, equilibrium, plan)
        point = point_from_trial(trial, equilibrium)
        # For a Python model this raises if any mode grows, even one that the kick does not excite.
        slowest_stable_mode(context.simulator, point.equilibrium)
        return KickedRun(
            steps=0,  # The stage fills in the count.
            point=point,
            kicks=trial.kicks,
            lead_in_series=trial.lead_in_series,
            kicked_series=trial.kicked_series,
            nonlinearity=trial.nonlinearity,
            method="pulse" if self.reason else "",
            method_reason=self.reason,
        )

    def choose_variations(self, context: Context, space: ParameterSpace) -> Offsets:
        """Return the offset of each parameter for its finite difference."""
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> OffsetKicks:
        """Return the effect of offsetting the one parameter that belongs to this job."""
        return kick_with_offset(context, context.part)

    def fit(self, context: Context) -> PulseFit:
        return fit_slopes(context)

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        """Return the stability at `point` from another size of kick and another length of run."""
        plan = KickPlan.stored_in(point)
        run_steps = study.settings.check.steps or round(_CHECK_LENGTH_FACTOR * plan.run_steps)
        plan = replace(plan, size=_CHECK_SIZE_FACTOR * plan.size, run_steps=run_steps)
        kicker = Kicker(study, simulator, resolves_slowest_mode=True)
        try:
            trial = find_usable_trial(kicker, point.equilibrium, plan)
            remeasured = point_from_trial(trial, point.equilibrium)
        except DegenerateObservables:
            raise ModelFailure(
                "the observables' responses to a kick were zero or collinear"
            ) from None
        if remeasured.eigenvalue >= 1:
            raise ModelFailure("the equilibrium was not stable")
        mean_change = (remeasured.equilibrium.outputs - point.equilibrium.outputs)[study.columns]
        mean_error = np.hypot(stored_kick(remeasured).mean_error, mean_change)
        # The report shows the first observable under the two outermost kicks.
        series = trial.kicked_series[[-1, 0], 0]
        return CheckResult.without_noise(stability_estimate(trial, remeasured), series, mean_error)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the starting model's stability, and a forecast of the study's cost."""
        cost_before = Cost.of(simulator)
        kicker = Kicker(study, simulator, resolves_slowest_mode=study.tunes_slowest_mode)
        trial = find_usable_trial(kicker, equilibrium, plan=None)
        point = point_from_trial(trial, equilibrium)
        first_measurement_cost = Cost.of(simulator) - cost_before

        # The numbers below are rough guesses, and enter nothing but this forecast.
        is_destabilized = study.goal_sign > 0 and study.settings.iterations > 0
        slowdown = 1.5 if is_destabilized else 1
        run_cost = Cost(steps=slowdown * stored_kick(point).length, launches=1)
        settling_runs = 5  # These reach the new equilibrium, and restore the holds.
        trial_runs = 1 + len(trial.kicks)  # One run comes before the kicks.
        # Each parameter takes two runs, and at times a third.
        offset_runs = 2.2 * len(study.free_indices)
        iteration_cost = run_cost * (settling_runs + trial_runs + offset_runs)
        # The final check measures the starting model, and the tuned one if there is a search.
        check_runs = trial_runs * (2 if study.settings.iterations else 1)
        check_cost = Cost(run_cost.steps * _CHECK_LENGTH_FACTOR, launches=1) * check_runs
        search_cost = iteration_cost * self.typical_iterations(study)
        return Preview(
            stability_estimate(trial, point),
            first_measurement_cost + check_cost + search_cost,
            iteration_cost,
            disturbance=self.disturbance(study, point),
        )

    def disturbance(self, study: Study, point: Point) -> Array:
        """Return the kick that suits `point`, as a change of the vector of all parameters."""
        plan = KickPlan.stored_in(point)
        change = np.zeros(len(study.values))
        change[forcing_index(study)] = -plan.size if plan.side < 0 else plan.size
        return change

    def parts(self, stage: str, study: Study) -> list[str]:
        """Return the names of a stage's parallel jobs. Each parameter is offset in a job."""
        return job_name_for_each_parameter(study) if stage == "varied_run" else []

    def validate_study(self, study: Study) -> None:
        if cast(PulseSettings, study.settings).pulse is None:
            raise study.error(
                "method",
                "the pulse method needs a parameter by which to kick the model. Name one, as in "
                "`pulse: {parameter: NAME}`.",
            )
        for key in study.holds:
            _, statistic = parse_hold_key(key)
            if statistic == "std":
                raise study.error(
                    f"hold.{key}",
                    "the pulse method uses no noise, and so measures no standard deviation. "
                    "Use `method: direct` or `paired`.",
                )
        for name in study.observed:
            if name not in study.observables:
                raise study.error(
                    "observables",
                    f"add {name} to this list. It has observations, and the pulse method measures "
                    "the recovery only of the observables that are listed.",
                )
        if study.settings.members > 1:
            raise study.error(
                "members", "the pulse method uses no noise, so all members would be identical."
            )

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[Notice]:
        """Yield a warning if the measurements were too imprecise to guide the search to its end."""
        progress = fits[-1].progress
        if progress.best is None or not study.settings.iterations:
            return
        if self.policy(study, progress).goal.error(progress.best) > _ERROR_TO_WARN_OF:
            yield Code.IMPRECISE_SLOPES.notice(
                "Rounding or nonlinearity makes the measured response to a kick imprecise, so the "
                "search may have stopped short of the optimum. More digits in the output may help."
            )
