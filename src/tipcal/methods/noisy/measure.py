"""Measuring the stability of one equilibrium by a noisy run, and checking that it did not tip.

Stability is the leading eigenvalue λ of the observables' first-order autoregression, VAR(1).
`noise_level.py` chooses how strong the noise is, and `run_length.py` how long the run lasts.
"""

from typing import Any

from tipcal.config.settings import FixedRun as RunSettings
from tipcal.methods.noisy.noise_level import measure_at_best_noise
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.noisy.trials import Measurement, NoiseTrials
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.search.guards import can_noise_tip, require_return_to_equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.simulator import Simulator
from tipcal.study.experiment import Experiment


def measure(
    signals: Signals,
    simulator: Simulator,
    equilibrium: Equilibrium,
    stream: Stream,
    settings: RunSettings,
    min_steps: int = 0,
    window: float = 0,
) -> Measurement:
    """Return a run of at least `min_steps` that gives λ as precisely as the `settings` ask.

    The run records the outputs that `signals` names, and keeps the observables' series for its
    first `window` steps. Its random numbers come from `stream`. The noise is reduced where the
    response is not linear, as near a fold, and raised where the model's rounding would swallow it.
    """
    trials = NoiseTrials(
        signals=signals,
        simulator=simulator,
        equilibrium=equilibrium,
        stream=stream,
        settings=settings,
        min_steps=min_steps,
        window=window,
        rounding_errors=simulator.rounding(equilibrium.state, equilibrium.values),
    )
    return measure_at_best_noise(trials)


def check_for_tipping(study: Experiment[Any], signals: Signals, measurement: Measurement) -> bool:
    """Return whether a rare fluctuation under the model's own, full noise could tip it.

    That can only be tested if the state is recorded, and is taken to be false otherwise. Raises
    `LeftBasin` if the run itself left the equilibrium's basin of attraction.
    """
    stability = measurement.stability
    if stability.eigenvalue >= 1:
        return False
    run = measurement.run
    settings = study.settings.equilibration
    timescale = steps_to_recover(stability.eigenvalue)
    stds = stability.stds[0]
    if not signals.fit_is_exact(stability):  # A run that is linear throughout has not tipped.
        require_return_to_equilibrium(run, stds, settings, timescale)
    is_linear_at_full_noise = measurement.noise_factor >= 1 and measurement.is_linear
    if is_linear_at_full_noise or not signals.include_state:
        return False
    fluctuation = stability.typical_fluctuation[signals.layout.state_indices]
    return can_noise_tip(
        run.simulator, run.equilibrium, fluctuation, study.columns, stds, settings, timescale
    )
