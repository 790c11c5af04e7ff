"""The direct method, which computes a model's stability from its Jacobian, without noisy runs.

It gives the λ of the VAR(1) model that the observables would follow under weak noise. The method
needs a smooth Python model, whose step can be evaluated at any state. Newton's method follows the
equilibrium as the parameters change, `analysis` gets λ from a Lyapunov equation, and `slopes`
differentiates it. `smoothness` and `confirm` test whether the Jacobian describes the model.

The stages of an iteration keep the names that they have in the paper, although this method makes no
runs in them. In `fixed_run` it takes the Jacobian at the present parameters, and in `varied_run`
with each parameter changed a little. In `second_order_fit` it turns the differences into slopes.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.linear.differences import MAX_STATE_VARIABLES, Stencil
from tipcal.dynamics.linear.linearisation import Linearisation
from tipcal.dynamics.linear.newton import NewtonContinuation
from tipcal.errors import UnreliableJacobian
from tipcal.methods.direct.analysis import (
    JacobianAnalysis,
    autocovariance_from_jacobian,
    fluctuations_at,
)
from tipcal.methods.direct.confirm import confirm_by_stepping, steps_to_confirm
from tipcal.methods.direct.records import DirectFit, JacobianRun, OffsetChanges
from tipcal.methods.direct.slopes import choose_offsets, fit_slopes, offset_each_parameter
from tipcal.methods.direct.smoothness import describe_kink
from tipcal.methods.protocol import TYPICAL_SLOWDOWN, CheckResult, Cost, Method, Preview
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.parameter_space import ParameterSpace
from tipcal.model.python import Model
from tipcal.notices import Code, Notice
from tipcal.records.fits import VarFit
from tipcal.records.observed import Autocovariance
from tipcal.records.points import DifferenceSettings, Point, StoredEquilibrium
from tipcal.records.runs import FixedRunRecord, Offsets
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.policy import SearchPolicy
from tipcal.simulation.python import PythonSimulator
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

_ERROR_TO_WARN_OF = 1e-3
"""A larger relative error of 1 − λ brings a warning. At this error, a slope under 0.02 is lost in
rounding even if its finite difference spans 0.1 e-foldings, which is what single precision uses."""
_MAX_DECAY_RATE_LOSS = 0.9
"""One step of the search may plan to remove this share of a mode's decay rate. Nearer to 1, a small
error of the slopes would make the mode unstable. A smaller share would take more iterations."""


class Direct(Method):
    """The method that measures stability from the Jacobian at the equilibrium."""

    # A change of the tuned parameters repeats `fixed_run`, because that stage looks for kinks in
    # the direction in which they move the state.
    first_stage_to_redo_by_key: ClassVar = {"parameters": "fixed_run"}
    requires_smoothness = False
    """Whether a kink (a jump in the model's derivative) near the first equilibrium rules the
    method out. Otherwise it only brings a warning."""

    def settle(self, context: Context, start: Equilibrium, values: Array) -> Equilibrium:
        """Return the equilibrium at the parameter `values`, by continuation from `start`."""
        # In single precision a step's change rounds to zero near the equilibrium, which stalls
        # Newton's method. Such a model is run to its equilibrium, as in the other methods.
        if _difference_settings(context).single_precision:
            return super().settle(context, start, values)
        return _continuation(context).follow(start, values)

    def require_same_basin(self, context: Context, old: Point, new: Equilibrium) -> None:
        """Raise `LeftBasin` if the model has tipped, which continuation rules out by itself."""
        if _difference_settings(context).single_precision:
            super().require_same_basin(context, old, new)

    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        """Return the standard deviations, and the autocovariance to compare with observations."""
        simulator = _as_python(context.simulator)
        stencil = _continuation(context).stencil
        conserved_count = _difference_settings(context).conserved
        linearisation = Linearisation.from_stencil(
            simulator, equilibrium.values, equilibrium.state, stencil, conserved_count
        )
        fluctuations = fluctuations_at(context.study, simulator, equilibrium, linearisation)
        return fluctuations.stds, autocovariance_from_jacobian(context.study, fluctuations)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the slopes for the next step, with constraints that keep each slow mode stable."""
        fit: DirectFit = context.records["second_order_fit"]
        changes: OffsetChanges = context.records["varied_run"]
        # Each mode, even one that the observables do not show (a hidden mode), is to keep twice
        # the lowest decay rate at which the search accepts a step.
        rate_floor = 2 * policy.min_hidden_mode_rate(context.progress.point)
        allowed_rate_loss = np.clip(1 - rate_floor / changes.rates, 0, _MAX_DECAY_RATE_LOSS)
        return Slopes(
            objective=fit.slope,
            holds=policy.holds.slopes(fit.mean_slope, fit.std_slope),
            objective_by_mode=fit.mode_slope,
            mode_separations=fit.mode_log_gap_ratios,
            errors=fit.slope_error,
            fall_limits=(fit.rate_slope, allowed_rate_loss),
        )

    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return the Jacobian at this iteration's equilibrium, and the stability that follows."""
        study = context.study
        simulator = _as_python(context.simulator)
        is_first_iteration = context.previous_update is None
        nearby_settings = None if is_first_iteration else _difference_settings(context)
        analysis = JacobianAnalysis.of(study, simulator, context.equilibrium, nearby_settings)
        kink = self._check_smoothness(study, simulator, analysis) if is_first_iteration else ""
        linearisation = analysis.linearisation
        return JacobianRun(
            steps=0,  # The stage fills in the count.
            point=_point_of(study, simulator, analysis),
            jacobian=linearisation.entries,
            jacobian_row=linearisation.stencil.pattern.rows,
            jacobian_column=linearisation.stencil.pattern.columns,
            matrix_minus_identity=analysis.fluctuations.var_increment,
            relative_error=analysis.relative_error,
            notice=(Code.NOT_SMOOTH.notice(kink),) if kink else (),
        )

    def choose_variations(self, context: Context, space: ParameterSpace) -> Offsets:
        """Return the offset of each parameter for its finite difference."""
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> OffsetChanges:
        """Return how the stability and the means change when each parameter is offset alone."""
        return offset_each_parameter(context, _as_python(context.simulator))

    def fit(self, context: Context) -> DirectFit:
        """Return the slopes that follow from those changes."""
        return fit_slopes(context)

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        """Return the stability from a fresh Jacobian, once runs of the model have confirmed it."""
        assert point.difference_settings is not None
        simulator = _as_python(simulator)
        analysis = JacobianAnalysis.of(
            study, simulator, point.equilibrium, point.difference_settings, all_eigenvalues=True
        )
        series = confirm_by_stepping(study, simulator, analysis)
        return CheckResult.without_noise(analysis.stability(study, point.noise_can_tip), series)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the starting model's stability, and a forecast of the study's model steps."""
        simulator = _as_python(simulator)
        steps_before = simulator.steps
        analysis = JacobianAnalysis.of(study, simulator, equilibrium, None)
        analysis_steps = simulator.steps - steps_before
        # Finding an equilibrium costs roughly as much as analysing it, and each slope half that.
        iteration_steps = analysis_steps * (2 + len(study.free_indices) / 2)
        search_steps = self.typical_iterations(study) * iteration_steps
        # The final check makes two runs of the starting model, and two of the slower, tuned one.
        relative_check_length = 1 + TYPICAL_SLOWDOWN if search_steps else 1
        check_steps = 2 * relative_check_length * steps_to_confirm(study, analysis)
        return Preview(
            analysis.stability(study, analysis.can_noise_tip(study, simulator)),
            Cost(search_steps + check_steps * simulator.calls_per_step),
            Cost(iteration_steps),
            note=self._check_smoothness(study, simulator, analysis),
        )

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[Notice]:
        """Yield a warning if the Jacobian was too imprecise to guide the search to its end."""
        point = fits[-1].progress.best
        if point is None or point.is_from_noisy_runs or len(fits) == 1:
            return
        if point.relative_error > _ERROR_TO_WARN_OF:
            yield Code.IMPRECISE_SLOPES.notice(
                "The model's rounding errors make its slopes imprecise, so the search may have "
                "stopped short of the optimum."
            )

    def validate_study(self, study: Study) -> None:
        if reason := why_unsuitable(study):
            raise study.error(
                "method", f"the direct method cannot be used: {reason}. Use `method: auto`."
            )
        assert isinstance(study.model, Model)
        if study.model.jacobian is None and len(study.model.state) > MAX_STATE_VARIABLES:
            raise study.error(
                "method",
                f"the model's {len(study.model.state)} state variables are past the limit of "
                f"{MAX_STATE_VARIABLES} for a Jacobian from differences. Give the model its own "
                "`jacobian`. `method: paired` needs none, but takes far longer.",
            )

    def _check_smoothness(
        self, study: Study, simulator: PythonSimulator, analysis: JacobianAnalysis
    ) -> str:
        """Return a warning if the model has a kink, or raise if the method requires smoothness."""
        kink = describe_kink(study, simulator, analysis)
        if not kink:
            return ""
        if self.requires_smoothness:
            raise UnreliableJacobian(kink)
        return (
            f"The model is not smooth: {kink}. The results hold for disturbances that do not "
            "reach it, but the search may stop short of the optimum. Compare `method: paired`, "
            "which measures runs with noise."
        )


def why_unsuitable(study: Study) -> str:
    """Return why the study's settings rule out the direct method, or "" if they do not."""
    if not study.model.state:
        return "an external program does not expose its state"
    if study.settings.members > 1:
        return "`members` asks for noisy runs"
    if not study.settings.fixed_run.linearise:
        return "`linearise: false` asks for runs of the full, nonlinear model with noise"
    return ""


def _point_of(study: Study, simulator: PythonSimulator, analysis: JacobianAnalysis) -> Point:
    """Return the analysed equilibrium and its stability, in the form that the search stores."""
    stability = analysis.stability(study, analysis.can_noise_tip(study, simulator))
    return Point(
        stored_equilibrium=StoredEquilibrium.of(analysis.equilibrium),
        eigenvalue=stability.eigenvalue,
        eigenvalue_error=stability.error,
        std=stability.stds,
        # These three describe an ensemble of noisy runs, here one member of no length.
        lengths=np.zeros(1),
        noise_factors=np.ones(1),
        member_eigenvalue=stability.eigenvalue,
        noise_can_tip=stability.noise_can_tip,
        covariance=stability.autocovariance,
        mode=stability.mode,
        difference_settings=analysis.linearisation.difference_settings,
    )


def _as_python(simulator: Simulator) -> PythonSimulator:
    """Return the same simulator, narrowed to the type that `validate_study` has ensured."""
    assert isinstance(simulator, PythonSimulator)
    return simulator


def _difference_settings(context: Context) -> DifferenceSettings:
    """Return the finite-difference settings of the Jacobian at the last accepted parameters."""
    settings = context.progress.point.difference_settings
    assert settings is not None
    return settings


def _continuation(context: Context) -> NewtonContinuation:
    """Return the solver that follows the equilibrium, built once in each Snakemake job."""
    if "continuation" not in context.cache:
        simulator = _as_python(context.simulator)
        settings = _difference_settings(context)
        stencil = Stencil.at_equilibrium(simulator, context.progress.point.equilibrium, settings)
        context.cache["continuation"] = NewtonContinuation(simulator, stencil, settings.conserved)
    return context.cache["continuation"]
