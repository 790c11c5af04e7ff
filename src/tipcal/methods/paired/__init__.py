"""The paired method: finite differences between noisy runs that share their random numbers.

Each iteration measures λ in a *fixed run* at the current parameters. Then each parameter in turn is
offset by a constant, and the run is repeated from the new equilibrium. With common random numbers,
most of the sampling error cancels in the difference between the two runs of such a pair.

The differences give the slopes, from which the search chooses its next step.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from tipcal.methods.noisy.hidden_state import memory_evidence
from tipcal.methods.noisy.method import (
    NoisyMethod,
    TypicalSteps,
    measure_with_state,
    run_with_state,
)
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.paired.fit import fit_pairs
from tipcal.methods.paired.offsets import choose_offsets, run_with_offset
from tipcal.methods.paired.records import PairedFit
from tipcal.methods.paired.settings import PairedSettings
from tipcal.methods.protocol import Cost, job_name_for_each_parameter
from tipcal.model.executable import Executable
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Code, Notice
from tipcal.records.fits import VarFit, VarModel
from tipcal.records.points import Point
from tipcal.records.runs import FixedRunRecord, Offsets, RunRecord
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.policy import SearchPolicy
from tipcal.simulation.trial import PULSE_METHOD_ADVICE
from tipcal.study.study import Study

_MAX_MEMORY_RATIO = 2.0
"""The user is warned if the observables' long-term means vary this many times as much as their
VAR(1) model implies. Hidden state does not bias this method's slopes, so the warning is kept for
cases in which the timescale clearly understates how long disturbances last."""


class Paired(NoisyMethod):
    """The paired method. A run may be split into *members*: independent runs in separate jobs."""

    settings = PairedSettings
    # The `noise` settings first matter to the `noise` stage.
    first_stage_to_redo_by_key: ClassVar = {"noise": "noise"}

    def can_refine(self, study: Study) -> bool:
        """Return whether runs may be lengthened. They may not if the user set their length."""
        return study.settings.fixed_run.steps is None

    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return this job's member of the fixed run. Only the first member keeps its series."""
        study = context.study
        total_steps = study.settings.fixed_run.steps
        steps = total_steps // study.settings.members if total_steps else None
        window = study.window(len(study.tracked)) if context.part == 0 else 0
        return run_with_state(context, steps, window)

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        """Return the stability that the fixed run shows, and the observables' VAR(1) fit."""
        return measure_with_state(context)

    def choose_variations(self, context: Context, space: ParameterSpace) -> Offsets:
        """Return how far to offset each parameter."""
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> RunRecord:
        """Return this job's run, which offsets one parameter in one member."""
        parameter, member = divmod(context.part, context.study.settings.members)
        return run_with_offset(context, parameter, member)

    def fit(self, context: Context) -> PairedFit:
        """Return the slopes that the pairs of runs give."""
        return fit_pairs(context)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the slopes of log(1 − λ), and of the quantities that the study holds fixed."""
        fit: PairedFit = context.records["second_order_fit"]
        hold_slopes = policy.holds.slopes(fit.mean_slope, fit.std_slope)
        return Slopes(
            fit.slope, hold_slopes, fit.slope_replicates, fit.mode_slope, fit.mode_log_gap_ratios
        )

    def parts(self, stage: str, study: Study) -> list[str]:
        """Return the names of a stage's jobs: one for each member, and each offset parameter."""
        members = super().parts(stage, study)
        if stage == "fixed_run":
            return members
        parameters = job_name_for_each_parameter(study)
        if not members:
            return parameters
        return [f"{parameter}_{member}" for parameter in parameters for member in members]

    def typical_iteration(self, study: Study, typical: TypicalSteps) -> Cost:
        """Return the rough cost of one iteration, which serves only for a forecast."""
        settings = study.settings
        n_parameters = len(study.free_indices)
        run = Cost(steps=settings.fixed_run.steps or typical.measurement, launches=settings.members)
        # Each offset run has to settle first. About a dozen more launches go to the step itself,
        # to its corrections, to tests for tipping, and to runs that proved too short.
        n_settlings = n_parameters * settings.members + 12
        return run * (n_parameters + 1) + Cost(steps=typical.settling, launches=1) * n_settlings

    def validate_study(self, study: Study) -> None:
        """Raise a `ConfigError` if the model is an external program whose noise cannot be set."""
        if isinstance(study.model, Executable) and study.model.why_noise_is_uncontrolled:
            raise study.error(
                "method",
                "the paired method must seed the program's noise and switch it off, but "
                f"{study.model.why_noise_is_uncontrolled}. Add that, or see that it runs "
                f"without noise. {PULSE_METHOD_ADVICE}",
            )

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[Notice]:
        """Yield warnings about slow state that the observables do not show."""
        if study.observed and not Signals.of(study).include_state:
            yield Code.HIDDEN_STATE.notice(
                "The records were compared with a VAR(1) model of the outputs, which is right only "
                "if these show all of the slow state. `method: pulse` does not assume that."
            )
        memory = memory_evidence(fits)
        if memory.ratio > 1 and memory.exceeds(_MAX_MEMORY_RATIO):
            yield Code.HIDDEN_STATE.notice(
                f"{memory.describe(study)} The timescale is that of their quick recovery; more "
                "observables would help."
            )
