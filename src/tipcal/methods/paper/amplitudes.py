"""Choosing the strength of the parameters' fluctuations, and of the state noise beside them.

This is step 3 of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex Dynamical
System Models". In the *varied run*, each parameter follows an AR(1) series whose standard deviation
is its *amplitude*. `doubling.py` finds the amplitudes by trial.
"""

import numpy as np

from tipcal.methods.paper.doubling import AmplitudeSearch, persistence_for
from tipcal.methods.paper.records import Amplitudes
from tipcal.methods.paper.settings import settings_of
from tipcal.model.parameter_space import ParameterSpace
from tipcal.search.context import Context

_MIN_RELATIVE_STD = 1e-6
"""The state noise is raised if the observables fluctuate by less than this fraction of their means.
Second-order terms go with its square, so below it they would be lost in rounding."""
_RAISED_RELATIVE_STD = 3e-5
"""Noise that is raised makes the observables fluctuate by this fraction of their means. Less would
leave the second-order terms few digits, and more would risk a nonlinear response."""


def state_noise_factor(context: Context) -> float:
    """Return the factor on the model's own noise, for runs whose parameters vary.

    With the setting `safeguards`, it is the factor that the run at fixed parameters needed. If that
    was 1, it is raised where the fluctuations are too faint. A limit on the variance that the user
    has set refers to the model's own noise, so then the factor stays 1.
    """
    study = context.study
    point = context.progress.point
    settings = settings_of(study)
    if not settings.safeguards or settings.noise.max_variance:
        return 1.0
    means_in_stds = np.abs(point.equilibrium.outputs[study.columns]) / point.std.clip(1e-300)
    least_mean_in_stds = means_in_stds[: len(study.observables)].min()
    factor = float(point.noise_factors.min())
    if factor == 1 and least_mean_in_stds * _MIN_RELATIVE_STD > 1:
        return _RAISED_RELATIVE_STD * least_mean_in_stds
    return factor


def choose_amplitudes(context: Context, space: ParameterSpace) -> Amplitudes:
    """Return the amplitudes, which are found anew or taken over from the last iteration."""
    study = context.study
    point = context.progress.point
    settings = settings_of(study).noise
    persistence = persistence_for(point.eigenvalue, point.eigenvalue_error)
    uncapped = context.last_proposal.amplitude if context.last_proposal else None
    trials = None
    if uncapped is None or (context.number - 1) % settings.every == 0:
        noise_factor = state_noise_factor(context)
        search = AmplitudeSearch(
            simulator=context.simulator,
            equilibrium=point.equilibrium,
            columns=study.columns[: len(study.observables)],
            stds=point.std * noise_factor,
            parameter_indices=study.free_indices,
            bounds=(space.lower, space.upper),
            scales=space.change_per_e_folding(point.equilibrium.values),
            persistence=persistence,
            settings=settings,
            stream=context.stream("noise").scaled(noise_factor),
        )
        trials = search.run(previous=uncapped)
        uncapped = trials.amplitudes
    amplitudes = uncapped
    if settings.max_fraction:
        caps = settings.max_fraction * space.size(point.equilibrium.values)
        amplitudes = np.minimum(uncapped, caps)
    # A smaller change than this would be lost in rounding, so such a parameter is not varied.
    amplitudes = np.where(amplitudes > 1e-13 * space.scale, amplitudes, 0.0)
    return Amplitudes(
        steps=0,  # The stage fills in the cost of its job.
        scale=space.scale,
        persistence=persistence,
        amplitude=amplitudes,
        uncapped=uncapped,
        significant=trials.is_significant if trials else None,
        trial_amplitude=trials.trial_amplitudes if trials else None,
        trial_variance=trials.variance_ratios if trials else None,
    )
