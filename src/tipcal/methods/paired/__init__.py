"""The paired method: one run for each parameter, offset by a constant, under shared noise."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from tipcal.config.study import Study
from tipcal.methods.noisy import method as noisy
from tipcal.methods.noisy.fit import SLOW_STATE, hidden_state
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.paired.fit import fit_pairs
from tipcal.methods.paired.offsets import choose_offsets, run_with_offset
from tipcal.methods.paired.records import PairedFit
from tipcal.methods.paired.settings import PairedSettings
from tipcal.methods.protocol import Cost, one_for_each_parameter
from tipcal.model.executable import Executable
from tipcal.records.iteration import FixedRunRecord, Offsets, Point, RunRecord, VarFit, VarModel
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.policy import SearchPolicy
from tipcal.simulation.trial import KICK_INSTEAD

_SETTLINGS = 12  # launches besides the offsets': for the step, corrections, guards and longer runs


class Paired(noisy.NoisyMethod):
    settings = PairedSettings
    keys: ClassVar = {"noise": "noise"}

    def can_refine(self, study: Study) -> bool:
        return study.settings.fixed_run.steps is None

    def run_fixed(self, context: Context) -> FixedRunRecord:
        study, steps = context.study, context.study.settings.fixed_run.steps
        window = study.window(len(study.tracked)) * (context.part == 0)
        return noisy.run_with_state(context, steps and steps // study.settings.members, window)

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        return noisy.measure_with_state(context, None)

    def calibrate(self, context: Context, space: ParameterSpace) -> Offsets:
        return Offsets(steps=0, scale=space.scale, offset=choose_offsets(context, space))

    def run_varied(self, context: Context) -> RunRecord:
        return run_with_offset(context, *divmod(context.part, context.study.settings.members))

    def fit(self, context: Context) -> PairedFit:
        study, point = context.study, context.progress.point
        eigenvalue = point.mode.factor if study.tunes_mode and point.mode else point.eigenvalue
        return fit_pairs(
            context.records["varied_run"], eigenvalue, len(study.free), study.tunes_mode
        )

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        fit = context.records["second_order_fit"]
        held = policy.holds.slopes(fit.mean_slope, fit.std_slope)
        return Slopes(fit.slope, held, fit.slope_replicates, fit.mode_slope, fit.mode_lead)

    def parts(self, stage: str, study: Study) -> list[str]:
        members = super().parts(stage, study)
        if stage == "fixed_run":
            return members
        names = one_for_each_parameter(study)
        return [f"{name}_{member}" for name in names for member in members] or names

    def typical_iteration(
        self, study: Study, timescale: float, run: float, settling: float
    ) -> Cost:
        settings, count = study.settings, len(study.free)
        runs = Cost(settings.fixed_run.steps or run, settings.members) * (count + 1)
        return runs + Cost(settling, 1) * (count * settings.members + _SETTLINGS)

    def validate_study(self, study: Study) -> None:
        if isinstance(study.model, Executable) and study.model.why_noiseless:
            raise study.error(
                "method",
                "the paired method must seed the program's noise and switch it off, but "
                f"{study.model.why_noiseless}. Add that, or see that it runs without noise. "
                + KICK_INSTEAD,
            )

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
        if study.observed and Signals.of(study).layout.state is None:
            yield (
                "The records were compared with a VAR(1) model of the outputs, which is right only "
                "if these show all of the slow state. `method: pulse` does not assume that."
            )
        sentence, ratio, clear = hidden_state(study, fits)
        if ratio > 1 and clear > SLOW_STATE:
            yield (
                f"{sentence} The timescale is that of their quick recovery; more observables "
                "would help."
            )
