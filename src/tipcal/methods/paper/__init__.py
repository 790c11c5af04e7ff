"""The method of Pals et al.: parameters wander during one run."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from tipcal.arrays import Array
from tipcal.config.experiment import parse_hold_key
from tipcal.config.study import Study
from tipcal.methods.noisy import method as noisy
from tipcal.methods.noisy.fit import SLOW_STATE, hidden_state
from tipcal.methods.paper.fit import fit_second_order
from tipcal.methods.paper.observed import measure_observed, run_observed
from tipcal.methods.paper.records import Amplitudes, BothRuns, SecondOrderFit, WanderingRun
from tipcal.methods.paper.settings import PaperSettings, settings_of
from tipcal.methods.paper.update import paper_step
from tipcal.methods.paper.varied_run import HIDDEN_SPAN, choose_amplitudes, wander
from tipcal.methods.protocol import Cost
from tipcal.records.iteration import FixedRunRecord, Point, Progress, VarFit, VarModel
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes, Step
from tipcal.search.parameter_space import ParameterSpace
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy


class Paper(noisy.NoisyMethod):
    settings = PaperSettings
    keys: ClassVar = {"safeguards": "fixed_run", "noise": "noise", "varied_run": "varied_run"}
    overpromises = True  # Hidden state inflates effects that are measured over one step.

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        return (SafeguardedPolicy if settings_of(study).safeguards else SearchPolicy)(
            study, progress
        )

    def can_refine(self, study: Study) -> bool:
        return study.settings.fixed_run.steps is None or settings_of(study).safeguards

    def run_fixed(self, context: Context) -> FixedRunRecord:
        if not settings_of(context.study).safeguards:
            return run_observed(context, None)
        judged = noisy.run_with_state(context, None, 0)
        return BothRuns(**vars(judged) | vars(run_observed(context, judged)))

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        run = context.records["fixed_run"]
        if isinstance(run, BothRuns):
            return noisy.measure_with_state(context, run.moments)
        return measure_observed(context, run)

    def calibrate(self, context: Context, space: ParameterSpace) -> Amplitudes:
        return choose_amplitudes(context, space)

    def run_varied(self, context: Context) -> WanderingRun:
        return wander(context)

    def fit(self, context: Context) -> SecondOrderFit:
        study, equilibrium, run = (
            context.study,
            context.progress.point.equilibrium,
            context.records["varied_run"],
        )
        assert context.var_fit.var is not None
        return fit_second_order(
            run.moments.sum(axis=0),
            context.records["noise"].amplitude,
            run.direct_effect,
            context.var_fit.var,
            equilibrium.outputs[study.columns[: len(study.observables)]],
            equilibrium.values[study.free],
            context.space.change_per_e_folding(equilibrium.values),
        )

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        fit, means = context.records["second_order_fit"], context.records["varied_run"].mean_slope
        known = policy.holds.names and means is not None and policy.holds.is_mean.all()
        held = means[policy.holds.tracked] if known else None
        return Slopes(fit.slope, held, None, fit.mode_slope, fit.mode_lead)

    def step(self, context: Context, policy: SearchPolicy, limits: Array) -> Step | None:
        """The paper's updates follow one mode. Quickening several takes the programme."""
        slopes, remaining = (
            self.slopes(context, policy),
            policy.goal.remaining(policy.progress.point),
        )
        several = remaining < 0 and slopes.modes is not None and len(slopes.modes) > 1
        measured = slopes.holds is not None or not policy.holds.names
        if several and measured and settings_of(context.study).safeguards:
            return None
        return paper_step(context, policy.holds, limits, remaining)

    def simulating(self, study: Study) -> set[str]:
        return super().simulating(study) | {"noise"}

    def validate_study(self, study: Study) -> None:
        settings = settings_of(study)
        study.refuse_executable("method", "the paper's method", "Use `method: auto`.")
        study.check_run(
            "varied_run", settings.varied_run.steps, len(study.tracked) + len(study.free)
        )
        if study.observed:
            raise study.error(
                "observations",
                "the paper's method does not give the model's whole autocorrelation, which a "
                "record is compared with. Use `method: auto`.",
            )
        if not study.tunes_autocorrelation:
            key = "stability" if study.tunes_mode else "method"
            raise study.error(key, "the paper's regression is of the autocorrelation alone.")
        if not settings.safeguards and any(parse_hold_key(key)[1] for key in study.holds):
            raise study.error("hold", "holding a standard deviation needs `safeguards: true`.")
        given = settings.update.model_dump(exclude_defaults=True)
        for key in ("length", "metric", "max_fraction", "penalties", "max_change"):
            rule = "projection" if key == "max_change" else "penalised"
            if key in given and settings.update.rule != rule:
                raise study.error(f"update.{key}", f"only `rule: {rule}` uses this.")

    def typical_iteration(
        self, study: Study, timescale: float, run: float, settling: float
    ) -> Cost:
        settings, hidden = settings_of(study), len(study.model.state) > len(study.observables)
        noise = settings.noise
        fixed = settings.fixed_run.steps or (200 if hidden else 15) * timescale
        varied = settings.varied_run.steps or max(fixed, HIDDEN_SPAN * timescale * hidden)
        rungs = (15 if noise.start else 5) * (1 if noise.mode == "joint" else len(study.free))
        ladder = rungs * (noise.steps or 3 * timescale) / noise.every
        return Cost(fixed + 2 * (varied + ladder) + settling)

    def typical_iterations(self, study: Study) -> int:
        if settings_of(study).safeguards:
            return super().typical_iterations(study)
        return study.settings.starts * study.settings.iterations

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[str]:
        sentence, _, clear = hidden_state(study, fits)
        if clear > SLOW_STATE / 2:
            yield (
                f"{sentence} The paper's one-step sensitivities then differ from those at "
                "equilibrium; the paired method or more observables would serve better."
            )
