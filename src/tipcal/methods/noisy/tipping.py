"""Checking that a noisy run did not tip, and whether the model's full noise could tip it."""

from typing import Any

from tipcal.methods.noisy.signals import Signals
from tipcal.methods.noisy.trials import Measurement
from tipcal.model.equilibrium import steps_to_recover
from tipcal.search.guards import Basin, require_return_to_equilibrium
from tipcal.study.experiment import Experiment


def check_for_tipping(study: Experiment[Any], signals: Signals, measurement: Measurement) -> bool:
    """Return whether a rare fluctuation under the model's own, full noise could tip it.

    That can only be tested if the state is recorded, and is taken to be false otherwise. Raises
    `LeftBasin` if the run itself left the equilibrium's basin of attraction.
    """
    stability = measurement.estimate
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
    basin = Basin(run.simulator, run.equilibrium, study.columns, stds, settings, timescale)
    return basin.can_noise_tip(fluctuation)
