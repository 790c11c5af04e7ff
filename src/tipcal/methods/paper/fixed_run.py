"""A noisy run at fixed parameters, and the VAR(1) fit to its observables alone.

These are steps 1 and 2 of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models". The fit is o(t + 1) = ν + A o(t) + ε. The run may be split into *members*,
which are independent runs in separate jobs.
"""

from functools import partial

import numpy as np

from tipcal.methods.noisy.fit import fit_var_model
from tipcal.methods.noisy.method import member_precision
from tipcal.methods.noisy.noise_level import min_noise_factor
from tipcal.methods.noisy.records import NoisyRun
from tipcal.methods.noisy.run_length import StoppingRule
from tipcal.methods.paper.records import ObservablesRun
from tipcal.methods.paper.settings import settings_of
from tipcal.model.equilibrium import steps_to_recover
from tipcal.records.fits import VarModel
from tipcal.records.points import Point, StoredEquilibrium
from tipcal.search.context import Context
from tipcal.search.guards import require_return_to_equilibrium
from tipcal.simulation.runs import FixedRun
from tipcal.statistics.regression import stds_of_terms
from tipcal.statistics.var import VarEstimate, fit_var

_JACKKNIFE_BLOCKS = 32
"""The run's sums of products are kept in this many consecutive blocks. Fewer would make the errors
that come from their scatter noisier, and more would make them less independent of each other."""
_MIN_TIMESCALES = 10
"""The run lasts at least this many timescales. In fewer, the estimate of λ's error is itself far
off, so the run could stop too soon. More would cost steps that the precision may not need."""


def run_observables(context: Context, state_run: NoisyRun | None) -> ObservablesRun:
    """Return this job's member of the run, doubled in length until λ is precise enough.

    `state_run` is the run that recorded the model's state at the same parameters, if there was one.
    This run then takes over its noise level, and what it found out about tipping.
    """
    study = context.study
    simulator = context.simulator
    equilibrium = context.equilibrium
    settings = settings_of(study)
    n_observables = len(study.observables)
    window = study.window(len(study.tracked)) if context.part == 0 else 0  # These steps are stored.
    if state_run is None:
        noise_factor = min_noise_factor(simulator, equilibrium)
    else:
        noise_factor = state_run.noise_factor[0]
    noise = context.stream("fixed_run").scaled(noise_factor)
    run = FixedRun(
        simulator, equilibrium, study.columns, noise, window, denoise=settings.fixed_run.denoise
    )
    finished = _stopping_rule(context).run_by_doubling(run, _JACKKNIFE_BLOCKS)

    # The test for tipping needs a finite timescale, even if the fit does not show a recovery.
    var = finished.estimate
    timescale = steps_to_recover(min(var.eigenvalue, 1 - var.eigenvalue_error, 1 - 1e-9))
    stds = stds_of_terms(finished.blocks, n_observables)
    require_return_to_equilibrium(run, stds, settings.equilibration, timescale)
    return ObservablesRun(
        steps=0,  # The stage fills in the cost of its job.
        moments=finished.blocks[None],
        series=run.series if window else None,
        notice=study.window_notice(len(study.tracked), run.length) if window else (),
        noise_can_tip=state_run is not None and state_run.noise_can_tip,
        mode=state_run.mode if state_run else None,
    )


def _stopping_rule(context: Context) -> StoppingRule[VarEstimate]:
    """Return the rule that gives one member the user's length, or else the precision it needs."""
    study = context.study
    settings = study.settings
    n_observables = len(study.observables)
    if settings.fixed_run.steps:
        first_steps = max_steps = settings.fixed_run.steps // settings.members
    else:
        # Each block gets at least 32 steps, and at least two for each observable.
        first_steps = _JACKKNIFE_BLOCKS * max(32, 2 * n_observables)
        max_steps = settings.fixed_run.max_steps

    def is_enough(var: VarEstimate) -> bool:
        decay_rate = 1 - var.eigenvalue
        is_long_enough = var.regression.samples * decay_rate >= _MIN_TIMESCALES
        return is_long_enough and var.eigenvalue_error <= member_precision(context) * decay_rate

    outputs = context.equilibrium.outputs[study.columns]
    estimate = partial(fit_var, n_observables=n_observables, equilibrium_outputs=outputs)
    return StoppingRule(first_steps, max_steps, estimate, is_enough)


def measure_observables(context: Context, run: ObservablesRun) -> tuple[Point, VarModel]:
    """Return the equilibrium with its stability, and the VAR(1) fit to all members together."""
    blocks = run.moments.sum(axis=0)
    var = fit_var_model(context, blocks, stability=None)
    steps_in_blocks = run.moments[:, :, 0, 0]  # The first term is the constant 1.
    point = Point(
        stored_equilibrium=StoredEquilibrium.of(context.equilibrium),
        eigenvalue=var.spectral_radius,
        eigenvalue_error=var.spectral_radius_error,
        std=stds_of_terms(blocks, len(context.study.tracked)),
        lengths=steps_in_blocks.sum(axis=1),
        noise_factors=np.ones(len(run.moments)),
        member_eigenvalue=var.spectral_radius,
        noise_can_tip=False,
    )
    return point, var
