"""The base of the methods that measure stability by noisy runs, and the stages that they share.

The *slowness* is −log(1 − λ). A *point* is a set of parameter values with its equilibrium and its
measured stability. The *fixed run* is the noisy run at a point's own parameters. It may be split
into *members*, which are independent runs in separate jobs.

All of a search's fixed runs use the same random numbers (the method of common random numbers), so
that most of the sampling error cancels when two points are compared.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tipcal.arrays import Array
from tipcal.config.settings import FixedRun as RunSettings
from tipcal.dynamics.linear.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.fit import fit_var_model
from tipcal.methods.noisy.noise_level import measure_at_best_noise
from tipcal.methods.noisy.records import NoisyRun
from tipcal.methods.noisy.replicates import check_with_noise
from tipcal.methods.noisy.run_length import min_steps_for_mode
from tipcal.methods.noisy.signals import (
    JACKKNIFE_BLOCKS,
    Signals,
    autocovariance_from_run,
    noise_of,
)
from tipcal.methods.noisy.trials import NoiseTrials, check_for_tipping
from tipcal.methods.observables import require_enough_digits
from tipcal.methods.protocol import (
    TYPICAL_SLOWDOWN,
    CheckResult,
    Cost,
    Method,
    Preview,
    StabilityEstimate,
)
from tipcal.model.equilibrium import Equilibrium, slowness, steps_to_recover
from tipcal.records.fits import VarModel
from tipcal.records.observed import Autocovariance
from tipcal.records.points import Point, StoredEquilibrium
from tipcal.search.context import Context
from tipcal.simulation.random import Stream, search_noise
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.experiment import Experiment
from tipcal.study.study import Study

_MIN_UNPAIRED_CHANGE = 0.01
"""A change of slowness below this is always judged from runs of equal length, in case the errors of
the two points are understated. A larger value would more often ignore the end of a longer run."""


@dataclass(frozen=True)
class TypicalSteps:
    """Rough numbers of model steps, from which `tipcal check` forecasts the cost of a study."""

    timescale: float
    measurement: float
    """The length of one fixed run."""
    settling: float
    """The steps that it takes to reach the equilibrium at new parameters."""


class BriefMeasurement(NamedTuple):
    """What one short run shows of the starting model."""

    stability: StabilityEstimate
    steps: int
    fit_is_exact: bool
    """Whether a linear fit described all of the dynamics, so that short runs are enough."""


class NoisyMethod(Method):
    """A method that drives the model with noise. A subclass adds how the parameters are varied."""

    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        """Return the observables' standard deviations and autocovariance at `equilibrium`.

        The runs have the noise and the lengths of those at the last accepted point.
        """
        study = context.study
        accepted = context.progress.point
        signals = Signals.of(study)
        member_blocks = []
        for member, steps in enumerate(accepted.lengths):
            noise = noise_of(accepted, study.settings.seed, member)
            run = signals.start_run(context.simulator, equilibrium, noise)
            member_blocks.append(run.extend(int(steps), JACKKNIFE_BLOCKS))
        stability = signals.estimate(np.sum(member_blocks, axis=0), equilibrium)
        return stability.stds[0], autocovariance_from_run(study, stability)

    def change(self, context: Context, base: Point, point: Point) -> float:
        """Return the change of slowness from `base` to the `point` that was just measured.

        A change that could be sampling error is computed again from runs of equal length. Under
        the same noise, those share most of their error.
        """
        change = super().change(context, base, point)
        run = context.records["fixed_run"]
        standard_error = np.hypot(point.relative_error, base.relative_error)
        is_small = abs(change) < max(THREE_SIGMA * standard_error, _MIN_UNPAIRED_CHANGE)
        if is_small and isinstance(run, NoisyRun) and base.is_from_noisy_runs:
            eigenvalue = float(run.comparable_eigenvalue.mean())
            if max(eigenvalue, base.member_eigenvalue) < 1:
                return slowness(eigenvalue) - slowness(base.member_eigenvalue)
        return change

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        """Return the stability and the means at a point, measured again with fresh noise."""
        return check_with_noise(study, simulator, point)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """Return the starting model's stability, and a rough forecast of the study's cost.

        The numbers below are rules of thumb. They affect only the forecast that is printed.
        """
        settings = study.settings
        brief = measure_briefly(study, simulator, equilibrium, settings.fixed_run)
        # How far a destabilized model will slow down is not known in advance.
        slowdown = TYPICAL_SLOWDOWN if study.goal_sign > 0 and settings.iterations else 1
        timescale = slowdown * steps_to_recover(brief.stability.eigenvalue)
        # Settling is extrapolated if the state can be seen, and must be waited out if not.
        timescales_to_settle = 3 if study.model.state else 50
        typical = TypicalSteps(
            timescale=timescale,
            measurement=slowdown * brief.steps,
            settling=settings.equilibration.steps + timescales_to_settle * timescale,
        )
        iteration_cost = self.typical_iteration(study, typical)

        # The final check measures the starting model and the calibrated one.
        runs_per_replicate = 1 if brief.fit_is_exact else 3
        replicate_steps = settings.check.steps or runs_per_replicate * typical.measurement
        check_launches = 12 if settings.iterations else 6
        first_measurement_launches = 3
        fixed_cost = Cost(
            steps=2 * settings.check.replicates * replicate_steps,
            launches=first_measurement_launches + check_launches,
        )
        total_cost = fixed_cost + iteration_cost * self.typical_iterations(study)
        return Preview(brief.stability, total_cost, iteration_cost)

    @abstractmethod
    def typical_iteration(self, study: Study, typical: TypicalSteps) -> Cost:
        """Return the rough cost of one iteration."""

    def parts(self, stage: str, study: Study) -> list[str]:
        """Return the name of each member's job, or none if a run is not split into members."""
        members = study.settings.members
        if members == 1:
            return []
        return [f"member_{member + 1:03d}" for member in range(members)]


def measure_briefly(
    study: Experiment[Any], simulator: Simulator, equilibrium: Equilibrium, settings: RunSettings
) -> BriefMeasurement:
    """Return the stability from one run of the default precision, for `tipcal check`."""
    signals = Signals.of(study)
    trials = NoiseTrials(
        signals,
        simulator,
        equilibrium,
        Stream(study.settings.seed, "check"),
        RunSettings(linearise=settings.linearise, max_steps=settings.max_steps),
        min_steps=min_steps_for_mode(slowest_stable_mode(simulator, equilibrium)),
        window=2000,  # This much of the series shows whether the output has enough digits.
    )
    measurement = measure_at_best_noise(trials)
    require_enough_digits(study, measurement.run.series)
    stability = measurement.estimate
    if stability.eigenvalue >= 1:
        raise ModelFailure("this equilibrium is not stable; start the model elsewhere")
    estimate = StabilityEstimate(
        stability.eigenvalue,
        stability.error,
        stability.matrix,
        stability.stds[0],
        noise_can_tip=check_for_tipping(study, signals, measurement),
        autocovariance=autocovariance_from_run(study, stability),
    )
    return BriefMeasurement(estimate, measurement.run.length, signals.fit_is_exact(stability))


def member_precision(context: Context) -> float:
    """Return the relative error of 1 − λ that each member must reach, for all to reach the goal."""
    settings = context.study.settings
    proposal = context.last_proposal
    pooled_precision = proposal.precision if proposal else settings.fixed_run.precision
    return pooled_precision * math.sqrt(settings.members)


def run_with_state(context: Context, steps: int | None, window: int) -> NoisyRun:
    """Return this job's member of the fixed run, which records the state and the noise if it can.

    Unless `steps` gives its length, it lasts until it is precise enough, and no less long than at
    the last accepted point. It keeps the observables' series for its first `window` steps.
    """
    study = context.study
    member = context.part
    signals = Signals.of(study)
    if context.previous_update is None:
        accepted_steps = 0
        noise = search_noise(study.settings.seed, member)
    else:
        accepted_steps = int(context.progress.point.lengths[member])
        noise = noise_of(context.progress.point, study.settings.seed, member)
    run_settings = study.settings.fixed_run.model_copy(
        update={"steps": steps, "precision": member_precision(context)}
    )
    mode = slowest_stable_mode(context.simulator, context.equilibrium) if member == 0 else None
    trials = NoiseTrials(
        signals,
        context.simulator,
        context.equilibrium,
        noise,
        run_settings,
        min_steps=max(accepted_steps, min_steps_for_mode(mode)),
        window=window,
    )
    measurement = measure_at_best_noise(trials)
    run = measurement.run
    if window and context.previous_update is None:
        require_enough_digits(study, run.series)
    comparable = next(each for each in measurement.estimates if each.samples >= accepted_steps)
    return NoisyRun(
        steps=0,  # The stage fills in the cost of its job.
        state_moments=measurement.blocks[None],
        noise_factor=np.array([measurement.noise_factor]),
        comparable_eigenvalue=np.array([comparable.eigenvalue]),
        series=run.series if window else None,
        notice=study.window_notice(len(study.tracked), run.length) if window else (),
        noise_can_tip=check_for_tipping(study, signals, measurement),
        mode=mode,
    )


def measure_with_state(
    context: Context, observable_moments: Array | None = None
) -> tuple[Point, VarModel | None]:
    """Return the point that the run of `run_with_state` measured, and the observables' VAR(1) fit.

    If the observables had a separate run, the fit is to its `observable_moments`, which are
    (member, block, term, term). The fit is None if the run was too short for it.
    """
    run: NoisyRun = context.records["fixed_run"]
    equilibrium = context.equilibrium
    signals = Signals.of(context.study)
    stability = signals.estimate(run.state_moments.sum(axis=0), equilibrium)
    member_estimates = [stability]
    if len(run.state_moments) > 1:
        member_estimates = [signals.estimate(blocks, equilibrium) for blocks in run.state_moments]
    if observable_moments is None:
        observable_moments = signals.moments_of_observables(run.state_moments)
    try:
        var = fit_var_model(context, observable_moments.sum(axis=0), stability)
    except DegenerateObservables:
        var = None
    point = Point(
        stored_equilibrium=StoredEquilibrium.of(equilibrium),
        eigenvalue=stability.eigenvalue,
        eigenvalue_error=stability.error,
        std=stability.stds[0],
        lengths=np.array([each.samples for each in member_estimates], dtype=float),
        noise_factors=run.noise_factor,
        member_eigenvalue=float(np.mean([each.eigenvalue for each in member_estimates])),
        noise_can_tip=run.noise_can_tip,
        mode=run.mode,
        covariance=autocovariance_from_run(context.study, stability),
    )
    return point, var
