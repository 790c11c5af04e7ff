"""The paper's steps 1 and 2: a noisy run, and the VAR(1) fit to its observables alone."""

import numpy as np

from tipcal.methods.noisy.fit import describe_run
from tipcal.methods.noisy.measure import least_noise
from tipcal.methods.noisy.method import wanted_precision
from tipcal.methods.noisy.records import NoisyRun
from tipcal.methods.noisy.signals import lengthen
from tipcal.methods.paper.records import ObservedRun
from tipcal.methods.paper.settings import settings_of
from tipcal.model.equilibrium import steps_to_recover
from tipcal.records.iteration import Point, StoredEquilibrium, VarModel
from tipcal.search.context import Context
from tipcal.search.guards import require_return
from tipcal.simulation.runs import FixedRun
from tipcal.statistics.regression import stds_of
from tipcal.statistics.var import Var, fit_var

_BLOCKS = 32
_SPAN = 10  # timescales: in fewer, the formula for the error is itself far off


def run_observed(context: Context, judged: NoisyRun | None) -> ObservedRun:
    """Its noise is that which the run with the state needed, if there was one."""
    study, simulator, equilibrium = context.study, context.simulator, context.equilibrium
    settings, size = settings_of(study), len(study.observables)
    given, centre = settings.fixed_run, equilibrium.outputs[study.columns]
    window = study.window(len(study.tracked)) * (context.part == 0)
    factor = least_noise(simulator, equilibrium) if judged is None else judged.noise_factor[0]
    stream = context.stream("fixed_run").scaled(factor)
    run = FixedRun(simulator, equilibrium, study.columns, stream, window, denoise=given.denoise)

    def is_enough(var: Var) -> bool:
        gap = 1 - var.eigenvalue
        return run.length * gap >= _SPAN and var.error <= wanted_precision(context) * gap

    first, cap = max(1024, 64 * size), given.max_steps
    if given.steps:
        first = cap = given.steps // settings.members
    blocks, (*_, var) = lengthen(
        run, first, cap, lambda moments: fit_var(moments, size, centre), is_enough, _BLOCKS
    )
    timescale = steps_to_recover(min(var.eigenvalue, 1 - var.error, 1 - 1e-9))
    require_return(run, stds_of(blocks, size), settings.equilibration, timescale)
    return ObservedRun(
        steps=0,
        moments=blocks[None],
        series=run.series if window else None,
        notice=study.window_notice(len(study.tracked), run.length) if window else "",
        noise_can_tip=judged is not None and judged.noise_can_tip,
        mode=judged.mode if judged else None,
    )


def measure_observed(context: Context, run: ObservedRun) -> tuple[Point, VarModel]:
    blocks = run.moments.sum(axis=0)
    var = describe_run(context, blocks, None)
    point = Point(
        stored_equilibrium=StoredEquilibrium.of(context.equilibrium),
        eigenvalue=var.spectral_radius,
        eigenvalue_error=var.spectral_radius_error,
        std=stds_of(blocks, len(context.study.tracked)),
        lengths=run.moments[:, :, 0, 0].sum(axis=1),
        noise_factors=np.ones(len(run.moments)),
        member_eigenvalue=var.spectral_radius,
        noise_can_tip=False,
    )
    return point, var
