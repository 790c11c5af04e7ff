"""The "paper" method, in which all parameters fluctuate at random during a single run.

It is that of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex Dynamical
System Models". Each iteration goes through their five steps:

1. Run the model with noise at fixed parameters: the *fixed run* (`fixed_run.py`).
2. Fit a first-order autoregression, VAR(1), to its observables o. The leading eigenvalue λ of that
   fit measures stability.
3. Let each parameter p follow an AR(1) series (`amplitudes.py`, `doubling.py`).
4. From that *varied run*, fit o(t + 1) = μ + A_o o + A_p p + A_op (o ⊗ p), which says how λ and the
   means depend on p (`varied_run.py`, `fit.py`).
5. Move p so as to change λ and keep the means (`update.py`, `step.py`).

The setting `safeguards` adds what the paper does not have. The holds are restored after each step,
and a step is accepted only if it improves λ.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from tipcal.arrays import Array
from tipcal.methods.noisy.hidden_state import memory_evidence
from tipcal.methods.noisy.method import (
    NoisyMethod,
    TypicalSteps,
    measure_with_state,
    run_with_state,
)
from tipcal.methods.paper.amplitudes import choose_amplitudes
from tipcal.methods.paper.doubling import TIMESCALES_PER_TRIAL
from tipcal.methods.paper.fit import fit_second_order
from tipcal.methods.paper.fixed_run import measure_observables, run_observables
from tipcal.methods.paper.records import (
    Amplitudes,
    ObservablesAndStateRuns,
    SecondOrderFit,
    VariedRunRecord,
)
from tipcal.methods.paper.settings import PaperSettings, settings_of
from tipcal.methods.paper.update import paper_step
from tipcal.methods.paper.varied_run import (
    has_hidden_state,
    min_steps_for_hidden_state,
    run_with_varied_parameters,
)
from tipcal.methods.protocol import Cost
from tipcal.model.parameter_space import ParameterSpace
from tipcal.notices import Code, Notice
from tipcal.records.fits import VarFit, VarModel
from tipcal.records.points import Point
from tipcal.records.progress import Progress
from tipcal.records.runs import FixedRunRecord
from tipcal.search.context import Context
from tipcal.search.linear_programme import Slopes, Step
from tipcal.search.policy import SafeguardedPolicy, SearchPolicy
from tipcal.study.experiment import parse_hold_key
from tipcal.study.study import Study

_MAX_MEMORY_RATIO = 2**0.5
"""The user is warned if the variance of the observables' long-term means differs by this factor
from what their VAR(1) model implies. The hidden state behind that biases this method's derivatives.
A smaller factor would warn of harmless cases, and a larger one would let more bias pass."""
_RULE_OF_KEY = {
    "length": "penalised",
    "metric": "penalised",
    "max_fraction": "penalised",
    "penalties": "penalised",
    "max_change": "projection",
}
"""Each of these `update` settings applies to only one value of `update.rule`."""


class Paper(NoisyMethod):
    """The method of Pals et al."""

    settings = PaperSettings
    # Each of this method's settings is listed with the first stage that depends on it.
    first_stage_to_redo_by_key: ClassVar = {
        "safeguards": "fixed_run",
        "noise": "noise",
        "varied_run": "varied_run",
    }
    overstates_gain = True  # Hidden state inflates effects that are measured over one step.

    def policy(self, study: Study, progress: Progress) -> SearchPolicy:
        """Return the conditions under which a step is accepted, and the search stops."""
        if settings_of(study).safeguards:
            return SafeguardedPolicy(study, progress)
        return SearchPolicy(study, progress)

    def can_refine(self, study: Study) -> bool:
        """Return whether the run that measures λ may be lengthened to make it more precise."""
        return study.settings.fixed_run.steps is None or settings_of(study).safeguards

    def run_fixed(self, context: Context) -> FixedRunRecord:
        """Return the paper's fixed run, and with safeguards a second that records the state.

        The second measures λ more precisely, and so decides whether the last step is accepted.
        """
        if not settings_of(context.study).safeguards:
            return run_observables(context, state_run=None)
        state_run = run_with_state(context, steps=None, window=0)
        observables_run = run_observables(context, state_run)
        return ObservablesAndStateRuns(**(vars(state_run) | vars(observables_run)))

    def measure(self, context: Context) -> tuple[Point, VarModel | None]:
        """Return the stability that the fixed run shows, and the observables' VAR(1) fit."""
        run = context.records["fixed_run"]
        if isinstance(run, ObservablesAndStateRuns):
            return measure_with_state(context, run.moments)
        return measure_observables(context, run)

    def choose_variations(self, context: Context, space: ParameterSpace) -> Amplitudes:
        """Return how strongly each parameter is to fluctuate."""
        return choose_amplitudes(context, space)

    def run_varied(self, context: Context) -> VariedRunRecord:
        """Return the run in which the parameters fluctuate."""
        return run_with_varied_parameters(context)

    def fit(self, context: Context) -> SecondOrderFit:
        """Return the second-order model that the fixed and the varied run give together."""
        return fit_second_order(context)

    def slopes(self, context: Context, policy: SearchPolicy) -> Slopes:
        """Return the derivatives of log(1 − λ), and those of the holds if all were measured."""
        fit: SecondOrderFit = context.records["second_order_fit"]
        mean_slopes = context.records["varied_run"].mean_slope
        holds = policy.holds
        hold_slopes = None
        if holds.names and holds.is_mean.all() and mean_slopes is not None:
            hold_slopes = mean_slopes[holds.tracked_indices]
        return Slopes(fit.slope, hold_slopes, None, fit.mode_slope, fit.mode_log_gap_ratios)

    def step(self, context: Context, policy: SearchPolicy, limits: Array) -> Step | None:
        """Return the paper's update, or None to leave the step to the search's linear programme.

        The paper's update follows only the slowest mode. To stabilize a model with several modes,
        all must be watched, since any may become the slowest. The linear programme does that.
        """
        slopes = self.slopes(context, policy)
        remaining = policy.goal.remaining(policy.progress.point)
        stabilizes_modes = (
            remaining < 0
            and slopes.objective_by_mode is not None
            and len(slopes.objective_by_mode) > 1
        )
        has_hold_slopes = slopes.holds is not None or not policy.holds.names
        if stabilizes_modes and has_hold_slopes and settings_of(context.study).safeguards:
            return None
        return paper_step(context, policy.holds, limits, remaining)

    def stages_that_run_model(self, study: Study) -> set[str]:
        """Return the stages that run the model, which here include the choice of amplitudes."""
        return super().stages_that_run_model(study) | {"noise"}

    def validate_study(self, study: Study) -> None:
        """Raise a `ConfigError` if the study asks for something that this method cannot do."""
        settings = settings_of(study)
        study.refuse_executable("method", "the paper's method", "Use `method: auto`.")
        study.check_run(
            "varied_run", settings.varied_run.steps, len(study.tracked) + len(study.free_indices)
        )
        if study.observations:
            raise study.error(
                "observations",
                "the paper's method does not give the model's whole autocorrelation, which is "
                "needed for a comparison with an observed series. Use `method: auto`.",
            )
        if not study.tunes_autocorrelation:
            key = "stability" if study.tunes_slowest_mode else "method"
            raise study.error(key, "the paper's method can tune the autocorrelation alone.")
        statistics = [statistic for _, statistic in map(parse_hold_key, study.holds)]
        if any(statistics) and not settings.safeguards:
            raise study.error("hold", "holding a standard deviation needs `safeguards: true`.")
        given_keys = settings.update.model_dump(exclude_defaults=True)
        for key, rule in _RULE_OF_KEY.items():
            if key in given_keys and settings.update.rule != rule:
                raise study.error(f"update.{key}", f"only `rule: {rule}` uses this.")

    def typical_iteration(self, study: Study, typical: TypicalSteps) -> Cost:
        """Return the rough cost of one iteration.

        The numbers below are rules of thumb. They affect only the forecast that is printed.
        """
        settings = settings_of(study)
        noise = settings.noise
        fixed_timescales = 200 if has_hidden_state(study) else 15
        fixed_steps = settings.fixed_run.steps or fixed_timescales * typical.timescale
        varied_steps = settings.varied_run.steps or max(
            fixed_steps, min_steps_for_hidden_state(study, typical.timescale)
        )
        # Without a set start, the doubling begins just below the last iteration's amplitudes.
        n_doublings = 15 if noise.start else 5
        n_trials = n_doublings if noise.mode == "joint" else n_doublings * len(study.free_indices)
        steps_per_trial = noise.steps or TIMESCALES_PER_TRIAL * typical.timescale
        trial_steps = n_trials * steps_per_trial / noise.every
        # Each step with varied parameters is taken a second time with unvaried ones.
        return Cost(fixed_steps + 2 * (varied_steps + trial_steps) + typical.settling)

    def typical_iterations(self, study: Study) -> int:
        """Return how many iterations to expect. Without safeguards, a search never stops early."""
        if settings_of(study).safeguards:
            return super().typical_iterations(study)
        return study.settings.starts * study.settings.iterations

    def cautions(self, study: Study, fits: Sequence[VarFit]) -> Iterator[Notice]:
        """Yield a warning if the model has slow state that the observables do not show."""
        memory = memory_evidence(fits)
        if memory.exceeds(_MAX_MEMORY_RATIO):
            yield Code.HIDDEN_STATE.notice(
                f"{memory.describe(study)} The paper's one-step sensitivities then differ from "
                "those at equilibrium; the paired method or more observables would serve better."
            )
