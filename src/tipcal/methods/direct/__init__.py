"""The direct method: Newton's method, a Jacobian and a Lyapunov equation in place of noise."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.differences import MAX_STATE, Stencil
from tipcal.dynamics.linearisation import Linearisation
from tipcal.dynamics.newton import NewtonContinuation
from tipcal.errors import ModelFailure, UnreliableJacobian
from tipcal.methods.direct.analysis import Analysis, autocovariance_from_jacobian, fluctuations_at
from tipcal.methods.direct.confirm import confirm, steps_to_confirm
from tipcal.methods.direct.records import DirectFit, JacobianRun, Shifts
from tipcal.methods.direct.slopes import choose_offsets, fit_slopes, shift_each
from tipcal.methods.direct.smoothness import find_kink
from tipcal.methods.protocol import TYPICAL_SLOWDOWN, CheckResult, Cost, Method, Preview
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import (
    DifferenceSettings,
    FixedRunRecord,
    Offsets,
    Point,
    StoredEquilibrium,
    VarFit,
)
from tipcal.records.observed import Autocovariance
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.policy import SearchPolicy
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables

_BLURRED = 1e-3  # of 1 − λ: with an error this large, slopes under 0.02 are noise
_MOST_LOST = 0.9  # of a mode's decay, in one step: the slopes are not good for more


class Direct(Method):
    keys: ClassVar = {"parameters": "fixed_run"}  # They say which way to look for kinks.
    refuses_kinks = False
    """Whether a kink near the start rules the method out. Otherwise it only brings a warning."""

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        if _how(
            context
        ).single_precision:  # Near its equilibrium such a model does not move at all.
            return super().settle(context, start, values)
        return _follower(context).follow(start, values)

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        if _how(context).single_precision:
            super().require_same_basin(context, old, new)

    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        simulator, stencil = _python(context.simulator), _follower(context).stencil
        conserved = _how(context).conserved
        linear = Linearisation.taken(
            simulator, equilibrium.values, equilibrium.state, stencil, conserved
        )
        try:
            own = fluctuations_at(context.study, simulator, equilibrium, linear)
        except DegenerateObservables:
            raise ModelFailure("the observables stopped varying independently") from None
        return own.stds, autocovariance_from_jacobian(context.study, own)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        fit, rates = context.records["second_order_fit"], context.records["varied_run"].rates
        held = policy.holds.slopes(fit.mean_slope, fit.std_slope)
        spare = 1 - 2 * policy.least_rate(context.progress.point) / rates
        margins = fit.rate_slope, np.clip(spare, 0, _MOST_LOST)
        return Slopes(
            fit.slope, held, None, fit.mode_slope, fit.mode_lead, fit.slope_error, margins
        )

    def run_fixed(self, context: Context) -> FixedRunRecord:
        study, simulator, first = (
            context.study,
            _python(context.simulator),
            context.previous is None,
        )
        at = Analysis.of(study, simulator, context.equilibrium, None if first else _how(context))
        notice = self._doubt(study, simulator, at) if first else ""
        if at.linear.state is context.equilibrium.state:
            context.kept["linearisation"] = at.linear
        stability, stencil = (
            at.stability(study, at.can_noise_tip(study, simulator)),
            at.linear.stencil,
        )
        point = Point(
            stored_equilibrium=StoredEquilibrium.of(at.equilibrium),
            eigenvalue=stability.eigenvalue,
            eigenvalue_error=stability.error,
            std=stability.stds,
            lengths=np.zeros(1),
            noise_factors=np.ones(1),
            member_eigenvalue=stability.eigenvalue,
            noise_can_tip=stability.noise_can_tip,
            covariance=stability.covariance,
            mode=stability.mode,
            difference_settings=at.linear.difference_settings,
        )
        return JacobianRun(
            steps=0,
            point=point,
            jacobian=at.linear.entries,
            jacobian_row=stencil.pattern.rows,
            jacobian_column=stencil.pattern.columns,
            change=at.fluctuations.change,
            relative_error=at.relative_error,
            notice=notice,
        )

    def linearisation(self, context: Context) -> Linearisation | None:
        return context.kept.get("linearisation")

    def measure(self, context: Context) -> tuple[Point, None]:
        return context.records["fixed_run"].point, None

    def calibrate(self, context: Context, space: ParameterSpace) -> Offsets:
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> Shifts:
        return shift_each(context, _python(context.simulator))

    def fit(self, context: Context) -> DirectFit:
        return fit_slopes(context)

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        assert point.difference_settings is not None
        at = Analysis.of(
            study, _python(simulator), point.equilibrium, point.difference_settings, exhaustive=True
        )
        paths, means = (
            confirm(study, _python(simulator), at),
            np.full((2, len(study.tracked)), np.nan),
        )
        return CheckResult(at.stability(study, point.noise_can_tip), means, paths, 0.0)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        python, before = _python(simulator), simulator.steps
        at = Analysis.of(study, python, equilibrium, None)
        each = (simulator.steps - before) * (2 + len(study.free) / 2)
        search = self.typical_iterations(study) * each
        check = 2 * (1 + TYPICAL_SLOWDOWN * bool(search)) * steps_to_confirm(study, at)
        stability = at.stability(study, at.can_noise_tip(study, python))
        whole = Cost(search + check * python.calls)
        return Preview(stability, whole, Cost(each), self._doubt(study, python, at))

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
        point = fits[-1].progress.best
        if point and not point.is_sampled and point.precision > _BLURRED and len(fits) > 1:
            yield "Rounding blurs the model's slopes, so the search may have stopped short."

    def validate_study(self, study: Study) -> None:
        if obstacle := unsuited(study):
            raise study.error(
                "method", f"the direct method will not do: {obstacle}. Use `method: auto`."
            )
        require_size(study)

    def _doubt(self, study: Study, simulator: PythonSimulator, at: Analysis) -> str:
        kink = find_kink(study, simulator, at)
        if kink and self.refuses_kinks:
            raise UnreliableJacobian(kink)
        return kink and (
            f"The model is not smooth: {kink}. The figures hold for disturbances that do not "
            "reach it, but the search may stop short of the optimum. Compare `method: paired`."
        )


def unsuited(study: Study) -> str:
    """Why the study cannot be done without noise, as far as its settings tell."""
    if not study.model.state:
        return "a program does not show its state"
    if study.settings.members > 1:
        return "`members` asks for noisy runs"
    if not study.settings.fixed_run.linearise:
        return "`linearise: false` asks for noisy runs"
    return ""


def require_size(study: Study) -> None:
    if len(study.model.state) > MAX_STATE:
        raise study.error(
            "method",
            f"the model's {len(study.model.state)} state variables are past the limit of "
            f"{MAX_STATE} for a Jacobian. `method: paired` needs none, but takes far longer.",
        )


def _python(simulator: Simulator) -> PythonSimulator:
    assert isinstance(simulator, PythonSimulator)
    return simulator


def _how(context: Context) -> DifferenceSettings:
    how = context.progress.point.difference_settings
    assert how is not None
    return how


def _follower(context: Context) -> NewtonContinuation:
    if "follower" not in context.kept:
        simulator, how = _python(context.simulator), _how(context)
        stencil = Stencil.around(
            simulator, context.progress.point.equilibrium, how.scale, how.single_precision
        )
        context.kept["follower"] = NewtonContinuation(simulator, stencil, how.conserved)
    return context.kept["follower"]
