"""The measurement of one point by noisy runs that record the state and the noise."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.config.settings import FixedRun
from tipcal.config.study import Study
from tipcal.dynamics.spectrum import slowest_stable_mode
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.fit import describe_run
from tipcal.methods.noisy.measure import measure, watch
from tipcal.methods.noisy.records import NoisyRun
from tipcal.methods.noisy.replicates import check_with_noise
from tipcal.methods.noisy.signals import (
    BLOCKS,
    Signals,
    autocovariance_from_run,
    least_steps,
    noise_of,
)
from tipcal.methods.observables import require_digits
from tipcal.methods.protocol import (
    TYPICAL_SLOWDOWN,
    CheckResult,
    Cost,
    Method,
    Preview,
    StabilityEstimate,
)
from tipcal.model.equilibrium import Equilibrium, slowness, steps_to_recover
from tipcal.records.iteration import Point, StoredEquilibrium, VarModel
from tipcal.records.observed import Autocovariance
from tipcal.search.context import Context
from tipcal.simulation.random import Stream, search_noise
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables

_FIRST_LAUNCHES, _CHECK_LAUNCHES = 3, 6  # typical, to measure a program and to check one point
_CLEAR = 0.01  # of slowness: a smaller change is judged from runs of equal length


class NoisyMethod(Method):
    def variability(
        self, context: Context, equilibrium: Equilibrium
    ) -> tuple[Array, Autocovariance | None]:
        study, base, blocks = context.study, context.progress.point, []
        signals = Signals.of(study)
        for member, length in enumerate(base.lengths):
            stream = noise_of(base, study.settings.seed, member)
            blocks.append(
                signals.start(context.simulator, equilibrium, stream).extend(int(length), BLOCKS)
            )
        try:
            found = signals.estimate(np.sum(blocks, axis=0), equilibrium)
        except DegenerateObservables:
            raise ModelFailure("the observables stopped varying independently") from None
        return found.stds[0], autocovariance_from_run(study, found)

    def change(self, context: Context, base: Point, point: Point) -> float:
        """Runs of equal length under the same noise share their sampling error."""
        change, run = super().change(context, base, point), context.records["fixed_run"]
        doubt = max(3 * np.hypot(point.precision, base.precision), _CLEAR)
        if isinstance(run, NoisyRun) and base.is_sampled and abs(change) < doubt:
            comparable = float(run.comparable_eigenvalue.mean())
            if max(comparable, base.member_eigenvalue) < 1:
                return slowness(comparable) - slowness(base.member_eigenvalue)
        return change

    def check(self, study: Study, simulator: Simulator, point: Point) -> CheckResult:
        return check_with_noise(study, simulator, point)

    def preview(self, study: Study, simulator: Simulator, equilibrium: Equilibrium) -> Preview:
        """How far the model will slow down is not known in advance."""
        settings = study.settings
        stability, length, exact = glance(study, simulator, equilibrium, settings.fixed_run)
        slowdown = TYPICAL_SLOWDOWN if study.goal_sign > 0 and settings.iterations else 1
        timescale, run = slowdown * steps_to_recover(stability.eigenvalue), slowdown * length
        settling = settings.equilibration.steps + (3 if study.model.state else 50) * timescale
        check = 2 * settings.check.replicates * (settings.check.steps or run * (1 if exact else 3))
        once = Cost(check, _CHECK_LAUNCHES * (2 if settings.iterations else 1) + _FIRST_LAUNCHES)
        each = self.typical_iteration(study, timescale, run, settling)
        return Preview(stability, once + each * self.typical_iterations(study), each)

    @abstractmethod
    def typical_iteration(
        self, study: Study, timescale: float, run: float, settling: float
    ) -> Cost:
        """Its cost, roughly, from the steps of one measurement and of one settling."""

    def parts(self, stage: str, study: Study) -> list[str]:
        members = study.settings.members
        return [f"member_{member + 1:03d}" for member in range(members)] if members > 1 else []


def glance(
    study: Experiment[Any], simulator: Simulator, equilibrium: Equilibrium, given: FixedRun
) -> tuple[StabilityEstimate, int, bool]:
    """From one short run: the figures, its length, and whether its fit was exact."""
    brief, signals = (
        FixedRun(linearise=given.linearise, max_steps=given.max_steps),
        Signals.of(study),
    )
    least = least_steps(slowest_stable_mode(simulator, equilibrium))
    measured = measure(
        signals, simulator, equilibrium, Stream(study.settings.seed, "check"), brief, least, 2000
    )
    require_digits(study, measured.run.series)
    found = measured.stability
    if found.eigenvalue >= 1:
        raise ModelFailure("this equilibrium is not stable; start the model elsewhere")
    brink = watch(study, signals, measured)
    stability = StabilityEstimate(found.eigenvalue, found.error, found.matrix, found.stds[0], brink)
    stability = replace(stability, covariance=autocovariance_from_run(study, found))
    return stability, measured.run.length, signals.is_exact(found)


def wanted_precision(context: Context) -> float:
    """What one member must reach."""
    settings, proposal = context.study.settings, context.last_proposal
    wanted = proposal.precision if proposal else settings.fixed_run.precision
    return wanted * math.sqrt(settings.members)


def run_with_state(context: Context, steps: int | None, window: int) -> NoisyRun:
    """One member of a fixed run, no shorter than at the accepted point and with its noise."""
    study, equilibrium, seed = context.study, context.equilibrium, context.study.settings.seed
    least, stream, signals = 0, search_noise(seed, context.part), Signals.of(study)
    if context.previous is not None:
        base = context.progress.point
        least, stream = int(base.lengths[context.part]), noise_of(base, seed, context.part)
    changes = {"steps": steps, "precision": wanted_precision(context)}
    wanted = study.settings.fixed_run.model_copy(update=changes)
    mode = slowest_stable_mode(context.simulator, equilibrium) if context.part == 0 else None
    measured = measure(
        signals,
        context.simulator,
        equilibrium,
        stream,
        wanted,
        max(least, least_steps(mode)),
        window,
    )
    if window and context.previous is None:
        require_digits(study, measured.run.series)
    comparable = next(s for s in measured.estimates if s.samples >= least)
    return NoisyRun(
        steps=0,
        state_moments=measured.blocks[None],
        noise_factor=np.array([measured.noise_factor]),
        comparable_eigenvalue=np.array([comparable.eigenvalue]),
        series=measured.run.series if window else None,
        notice=study.window_notice(len(study.tracked), measured.run.length) if window else "",
        noise_can_tip=watch(study, signals, measured),
        mode=mode,
    )


def measure_with_state(context: Context, observed: Array | None) -> tuple[Point, VarModel | None]:
    """The VAR(1) model is of the `observed` moments, if the observables had a run of their own."""
    run, equilibrium = context.records["fixed_run"], context.equilibrium
    signals, members = Signals.of(context.study), run.state_moments
    stability = signals.estimate(members.sum(axis=0), equilibrium)
    own = (
        [signals.estimate(member, equilibrium) for member in members]
        if len(members) > 1
        else [stability]
    )
    observed = signals.of_observables(members) if observed is None else observed
    try:
        var = describe_run(context, observed.sum(axis=0), stability)
    except DegenerateObservables:
        var = None  # The run is too short for this fit, though not for the one with the state.
    point = Point(
        stored_equilibrium=StoredEquilibrium.of(equilibrium),
        eigenvalue=stability.eigenvalue,
        eigenvalue_error=stability.error,
        std=stability.stds[0],
        lengths=np.array([each.samples for each in own], dtype=float),
        noise_factors=run.noise_factor,
        member_eigenvalue=float(np.mean([each.eigenvalue for each in own])),
        noise_can_tip=run.noise_can_tip,
        mode=run.mode,
        covariance=autocovariance_from_run(context.study, stability),
    )
    return point, var
