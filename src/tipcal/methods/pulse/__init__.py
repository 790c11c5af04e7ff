"""The pulse method: stability from the noise-free recovery after a kick in a forcing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import parse_hold_key
from tipcal.config.study import Study
from tipcal.dynamics.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.protocol import (
    CheckResult,
    Cost,
    Method,
    Preview,
    StabilityEstimate,
    one_for_each_parameter,
)
from tipcal.methods.pulse.estimates import autocovariance_from_response, notices, point_of
from tipcal.methods.pulse.kicks import Kicker, Plan, Trial, kicking, measure
from tipcal.methods.pulse.offsets import choose_offsets, fit_slopes, kick_with_offset
from tipcal.methods.pulse.records import KickedRun, OffsetKicks, PulseFit
from tipcal.methods.pulse.settings import PulseSettings
from tipcal.methods.pulse.settling import extrapolate, require_way_back, spin_up
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import Offsets, Point, Progress, VarFit
from tipcal.records.observed import Autocovariance
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables

_CHECK_SIZE, _CHECK_LENGTH = 0.6, 1.3  # of the search's, so that the check shares none of its runs
_RESTORING = 5  # runs that a step typically takes, with its corrections
_SLOWDOWN = 1.5  # of a typical iteration, against the starting model
_BLURRED = 0.02  # of 1 − λ: with an error this large, weak slopes are noise


class _Sparing(SafeguardedPolicy):
    """A step that is rejected costs a dozen launches."""

    def reach(self, limits: Array, last_step: Array) -> tuple[Array, Array]:
        """If a parameter turns round, its best value lies within its last step."""
        back = np.clip(np.abs(last_step) / 2, limits / 8, limits)
        return -np.where(last_step > 0, back, limits), np.where(last_step < 0, back, limits)

    @property
    def least_gain(self) -> float:
        """A gain within the measurement's error could not be confirmed."""
        return max(super().least_gain, self.goal.error(self.progress.point))


class Pulse(Method):
    settings = PulseSettings
    keys: ClassVar = {"pulse": "equilibrium", "stability": "fixed_run"}
    finds_modes = True

    def __init__(self, reason: str = "") -> None:
        self.reason = reason
        """Why it was chosen, if the choice was left open."""

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        return _Sparing(study, progress)

    def start(self, study: Study, simulator: Simulator) -> Equilibrium:
        if simulator.has_visible_state:
            return super().start(study, simulator)
        simulator.verify(study.state, study.values, noisy=False)
        return spin_up(study, simulator)

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        return extrapolate(
            context, start, values, self.policy(context.study, context.progress).holds
        )

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        require_way_back(context, old, new)

    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        study, point = context.study, context.progress.point
        trial = measure(Kicker(study, context.simulator), equilibrium, _plan(point), False)
        return point.std, autocovariance_from_response(study, trial.response.best)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        fit = context.records["second_order_fit"]
        held = policy.holds.slopes(fit.mean_slope, fit.mean_slope)
        return Slopes(fit.slope, held, None, fit.mode_slope, fit.mode_lead, fit.slope_error)

    def run_fixed(self, context: Context) -> KickedRun:
        study, equilibrium, first = context.study, context.equilibrium, context.previous is None
        plan = Plan.first(study, equilibrium.values) if first else _plan(context.progress.point)
        trial = measure(
            Kicker(study, context.simulator, study.tunes_mode), equilibrium, plan, first
        )
        point = point_of(trial, equilibrium)
        slowest_stable_mode(
            context.simulator, point.equilibrium
        )  # Where the state shows, no mode may grow.
        return KickedRun(
            steps=0,
            point=point,
            kicks=trial.kicks,
            waiting=trial.waiting,
            kicked=trial.kicked,
            nonlinearity=trial.nonlinearity,
            method="pulse" * bool(self.reason),
            method_reason=self.reason,
        )

    def measure(self, context: Context) -> tuple[Point, None]:
        return context.records["fixed_run"].point, None

    def calibrate(self, context: Context, space: ParameterSpace) -> Offsets:
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> OffsetKicks:
        return kick_with_offset(context, context.part)

    def fit(self, context: Context) -> PulseFit:
        return fit_slopes(context)

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        plan = _plan(point)
        length = study.settings.check.steps or round(_CHECK_LENGTH * plan.length)
        plan = replace(plan, size=_CHECK_SIZE * plan.size, length=length)
        try:
            trial = measure(Kicker(study, simulator, True), point.equilibrium, plan, False)
            found = point_of(trial, point.equilibrium)
        except DegenerateObservables:
            raise ModelFailure("the observables did not answer a kick independently") from None
        if found.eigenvalue >= 1:
            raise ModelFailure("the equilibrium was not stable")
        assert found.kick is not None
        means = found.equilibrium.outputs[study.columns]
        error = np.hypot(found.kick.mean_error, means - point.equilibrium.outputs[study.columns])
        return CheckResult(
            _figures(trial, found),
            np.full((2, len(study.tracked)), np.nan),
            trial.kicked[[-1, 0], 0],
            0.0,
            error,
        )

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        before = Cost.of(simulator)
        trial = measure(
            Kicker(study, simulator, study.tunes_mode),
            equilibrium,
            Plan.first(study, equilibrium.values),
            True,
        )
        point, start = point_of(trial, equilibrium), Cost.of(simulator) - before
        slowdown = _SLOWDOWN if study.goal_sign > 0 and study.settings.iterations else 1
        run, kicks = Cost(slowdown * _plan(point).length, 1), 1 + len(trial.kicks)
        each = run * (_RESTORING + kicks + 2.2 * len(study.free))
        check = run * _CHECK_LENGTH * kicks * (2 if study.settings.iterations else 1)
        whole = start + replace(check, launches=check.launches / _CHECK_LENGTH)
        whole += each * self.typical_iterations(study)
        return Preview(_figures(trial, point), whole, each, "", self.disturbance(study, point))

    def disturbance(self, study: Study, point: Point) -> Array:
        which = list(study.model.parameters).index(kicking(study).parameter)
        plan = _plan(point)
        return (plan.side or 1) * plan.size * np.eye(1, len(study.values), which)[0]

    def parts(self, stage: str, study: Study) -> list[str]:
        return one_for_each_parameter(study) if stage == "varied_run" else []

    def validate_study(self, study: Study) -> None:
        if cast(PulseSettings, study.settings).pulse is None:
            raise study.error("method", "say how to kick the model: `pulse: {parameter: NAME}`.")
        for key in study.holds:
            if parse_hold_key(key)[1] == "std":
                raise study.error(
                    f"hold.{key}",
                    "the pulse method uses no noise, and so measures no standard deviation. "
                    "Use `method: direct` or `paired`.",
                )
        for name in (name for name in study.observed if name not in study.observables):
            raise study.error(
                "observables", f"add {name}: the pulse method measures the recovery of these alone."
            )
        if study.settings.members > 1:
            raise study.error("members", "the pulse method uses no noise, so all would be alike.")

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
        progress = fits[-1].progress
        if progress.best is None or not study.settings.iterations:
            return
        if self.policy(study, progress).goal.error(progress.best) > _BLURRED:
            yield (
                "Rounding or nonlinearity blurs the response to a kick, so the search may have "
                "stopped short. More digits in the output may help."
            )


def _plan(point: Point) -> Plan:
    assert point.kick is not None
    return Plan.of(point.kick)


def _figures(trial: Trial, point: Point) -> StabilityEstimate:
    matrix = trial.response.best.matrix
    return StabilityEstimate(
        point.eigenvalue,
        point.eigenvalue_error,
        matrix,
        point.std,
        False,
        point.mode,
        notices(trial),
        point.covariance,
    )
