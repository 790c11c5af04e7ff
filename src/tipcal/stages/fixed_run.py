"""Stage 2: a noisy run at fixed parameters (the paper's step 1)."""

import math

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.guards import require_return
from tipcal.methods.measure import (
    Signals,
    explain,
    least_noise,
    lengthen,
    measure,
    refusing_degenerate,
    require_digits,
    watch,
)
from tipcal.records.iteration import FixedRunRecord
from tipcal.simulation.random import search_noise
from tipcal.simulation.rest import steps_to_recover
from tipcal.simulation.runs import FixedRun
from tipcal.stages.context import Context
from tipcal.statistics.regression import covariance_of
from tipcal.statistics.var import Degenerate, Var, fit_var

PAPER_BLOCKS = 32


def run_fixed(context: Context) -> FixedRunRecord:
    study, record = context.study, FixedRunRecord(steps=0)
    with refusing_degenerate(study):
        try:
            if study.settings.method == "paired" or study.safeguarded:
                record = _with_state(context)
            if study.settings.method == "paper":
                moments, series = _of_observables(context, record.noise_factor)
                record = record.replace(moments=moments[None], series=series)
        except ModelFailure as failure:
            record = FixedRunRecord(steps=0, failure=str(failure))
        except Degenerate as problem:
            if context.previous is None:
                raise
            record = FixedRunRecord(steps=0, failure=explain(study, problem))
    if record.series is not None:
        blocks = record.state_moments if record.moments is None else record.moments
        assert blocks is not None
        notice = study.window_notice(len(study.tracked), blocks[0, :, 0, 0].sum())
        record = record.replace(notice=notice)
    return record.replace(steps=context.simulator.steps)


def _precision(context: Context) -> float:
    """What one member must reach."""
    settings, proposal = context.study.settings, context.last_proposal
    wanted = proposal.precision if proposal else settings.fixed_run.precision
    return wanted * math.sqrt(settings.members)


def _with_state(context: Context) -> FixedRunRecord:
    study, simulator, rest = context.study, context.simulator, context.equilibrium.rest
    settings, signals = study.settings, Signals.of(study)
    least, stream = 0, search_noise(settings.seed, context.part)
    if context.previous is not None:
        base = context.previous.progress.point
        least, stream = int(base.lengths[context.part]), base.stream(settings.seed, context.part)
    paired, given = settings.method == "paired", settings.fixed_run
    steps = given.steps // settings.members if given.steps and paired else None
    wanted = given.model_copy(update={"steps": steps, "precision": _precision(context)})
    window = study.window(len(study.tracked)) if paired and context.part == 0 else 0
    measured = measure(signals, simulator, rest, stream, wanted, least, window)
    if window and context.previous is None:
        require_digits(study, measured.run.series)
    comparable = next(s for s in measured.estimates if s.samples >= least)
    return FixedRunRecord(
        steps=0,
        state_moments=measured.blocks[None],
        noise_factor=np.array([measured.noise_factor]),
        comparable_eigenvalue=np.array([comparable.eigenvalue]),
        series=measured.run.series if window else None,
        near_brink=watch(study, signals, measured),
    )


def _of_observables(context: Context, factor: Array | None) -> tuple[Array, Array | None]:
    study, rest, settings = context.study, context.equilibrium.rest, context.study.settings
    given, size = settings.fixed_run, len(study.observables)
    window = study.window(len(study.tracked)) if context.part == 0 else 0
    stream = context.stream("fixed_run").scaled(
        least_noise(context.simulator, rest) if factor is None else factor[0]
    )
    run = FixedRun(context.simulator, rest, study.columns, stream, window, denoise=given.denoise)

    def is_enough(var: Var) -> bool:
        gap = 1 - var.eigenvalue
        return run.length * gap >= 10 and var.error <= _precision(context) * gap

    first, cap = max(1024, 64 * size), given.max_steps
    if given.steps:
        first = cap = given.steps // settings.members
    centre = rest.outputs[study.columns]
    blocks, (*_, var) = lengthen(
        run, first, cap, lambda moments: fit_var(moments, size, centre), is_enough, PAPER_BLOCKS
    )
    stds = np.sqrt(np.diag(covariance_of(blocks.sum(axis=0))[1])[1 : 1 + size])
    timescale = steps_to_recover(min(var.eigenvalue, 1 - var.error, 1 - 1e-9))
    require_return(run, stds, settings.equilibration, timescale)
    return blocks, run.series if window else None
