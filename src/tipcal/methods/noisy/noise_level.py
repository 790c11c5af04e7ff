"""Choosing the strength of the noise: weak enough for a linear response, yet above rounding.

The *noise factor* multiplies the noise that the model itself defines. Each factor is judged by the
*relative residual* of a linear fit to a run: the part of a step that the fit leaves unexplained,
over the part that it explains. Nonlinearity makes that grow with the noise. If the model computes
in less than double precision, rounding makes it shrink with the noise, so it has a minimum.

A linear response is worth finding, because then a short run gives λ. A nonlinear one must be
averaged over many timescales, and may tip meanwhile.
"""

import numpy as np

from tipcal.errors import ModelFailure
from tipcal.methods.noisy.run_length import next_power_of_two
from tipcal.methods.noisy.signals import JACKKNIFE_BLOCKS, MAX_EXACT_RESIDUAL
from tipcal.methods.noisy.trials import MAX_LINEAR_RESIDUAL, Measurement, NoiseTrials
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.simulation.rounding import SINGLE_PRECISION_EPSILON
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.var import DegenerateObservables

_MIN_NOISE_FACTOR = 1e-9
"""The noise is not reduced below this factor, since it would be lost in rounding. A larger value
would give up on a linear response sooner, further from a tipping point."""
_MAX_REDUCTION = 100
"""From one run to the next, the noise is reduced by at most this factor. A larger one could pass
over the whole linear range, and a smaller one would take more runs."""
_MAX_NOISE_IN_ROUNDINGS = 1e5
"""For a model with coarse rounding, the search begins where a step's noise is this many rounding
errors. In single precision that is 0.3 % of the state. A lower start could miss the best noise, and
a higher one would spend runs on a nonlinear response."""
_MIN_NOISE_IN_ROUNDINGS = 1e3
"""Where linearity cannot be tested, a step's noise is raised to this many rounding errors. That is
enough for timescales of up to 4e4 steps. More would serve slower models, but risk nonlinearity."""
_MAX_USABLE_RESIDUAL = 0.1
"""Noise whose relative residual exceeds this is not used for a model with coarse rounding. At this
value nonlinearity biases 1 − λ by about one per cent. A smaller one would refuse more models."""
_RANDOM_WALK_TEST_TIMESCALES = 100
"""The test for accumulating rounding errors runs for this many timescales. In a shorter run, more
slow but real modes would look like a random walk. A longer one would cost more steps."""
_MIN_DECAY_TIMES = 25
"""In that test, the run must span this many decay times of the slowest fitted mode. A fit to a
random walk shows a few by chance. A larger value would refuse more models with real slow modes."""

_ROUNDING_HIDES_RECOVERY = (
    "the model's rounding errors hide its recovery, at every noise level that is weak enough for a "
    "linear response. Compute in double precision (in JAX, set jax_enable_x64), or take a longer dt"
)


def measure_at_best_noise(trials: NoiseTrials) -> Measurement:
    """Return a run that gives λ as precisely as the settings ask, with noise that suits the model.

    The noise is reduced where the response is not linear, as near a fold, and raised where the
    model's rounding would swallow it. Raises `ModelFailure` if there is no noise at which the
    model's recovery can be measured.
    """
    # Without the state, the residual is mostly hidden state, and says nothing about linearity.
    may_adjust = trials.settings.linearise and trials.signals.include_state
    if trials.rounding_errors.any():
        return _balance_against_rounding(trials) if may_adjust else _raise_above_rounding(trials)
    return _reduce_until_linear(trials) if may_adjust else trials.run(1.0)


def min_noise_factor(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """Return 1, or a larger factor if the model's own noise would be lost in its rounding."""
    return max(1.0, _MIN_NOISE_IN_ROUNDINGS * _factor_of_one_rounding(simulator, equilibrium))


def _reduce_until_linear(trials: NoiseTrials) -> Measurement:
    """Return the first run that is linear, as the noise is reduced from that of `trials.stream`.

    Failing that, the factor with the smallest residual is used if its fit counts as exact, and
    otherwise the model's own noise.
    """
    factor = trials.stream.amplitude
    best_factor = 1.0
    best_residual = MAX_EXACT_RESIDUAL
    while factor >= _MIN_NOISE_FACTOR:
        try:
            measurement = trials.run(factor, stop_if_nonlinear=True)
        except ModelFailure:
            factor /= _MAX_REDUCTION
            continue
        except DegenerateObservables:
            if factor == 1:
                raise
            break  # The noise has become too weak to move the observables.
        if measurement.is_linear:
            return measurement
        residual = measurement.estimate.relative_residual
        if residual < best_residual:
            best_factor = factor
            best_residual = residual
        # A quadratic term makes the residual proportional to the noise. The next run aims at a
        # tenth of the limit.
        factor *= max(0.1 * MAX_LINEAR_RESIDUAL / residual, 1 / _MAX_REDUCTION)
    return trials.run(best_factor)


def _raise_above_rounding(trials: NoiseTrials) -> Measurement:
    """Return a run at the model's own noise, or at the least that is well above its rounding."""
    measurement = trials.run(min_noise_factor(trials.simulator, trials.equilibrium))
    if _is_lost_in_rounding(trials, measurement):
        raise ModelFailure(_ROUNDING_HIDES_RECOVERY)
    return measurement


def _balance_against_rounding(trials: NoiseTrials) -> Measurement:
    """Return a run at the noise that best balances nonlinearity against rounding."""
    best = _scan_downwards(trials)
    if best.is_linear:
        return best
    if not trials.signals.fit_is_exact(best.estimate):
        _require_no_random_walk(trials, best)
    # The run of the scan stopped early. A full one may have a somewhat larger residual.
    measurement = trials.run(best.noise_factor)
    if measurement.estimate.relative_residual > 2 * _MAX_USABLE_RESIDUAL:
        raise ModelFailure(_ROUNDING_HIDES_RECOVERY)
    return measurement


def _scan_downwards(trials: NoiseTrials) -> Measurement:
    """Return the run with the strongest noise that is linear, or else with the least residual.

    Noise that is rounded away altogether leaves no residual either, so the scan comes from above.
    """
    one_rounding = _factor_of_one_rounding(trials.simulator, trials.equilibrium)
    strongest = max(1.0, _MAX_NOISE_IN_ROUNDINGS * one_rounding)
    best: Measurement | None = None
    # Each run has a third of the last one's noise. Together they span single precision's 7 digits.
    for reductions in range(16):
        try:
            measurement = trials.run(strongest / 3**reductions, stop_if_nonlinear=True)
        except ModelFailure:
            continue
        except DegenerateObservables:
            if reductions == 0:
                raise
            break
        if _is_lost_in_rounding(trials, measurement):
            break
        if measurement.is_linear:
            return measurement
        residual = measurement.estimate.relative_residual
        if best is not None and residual > best.estimate.relative_residual:
            break
        if residual < _MAX_USABLE_RESIDUAL and measurement.estimate.eigenvalue < 1:
            best = measurement
    if best is None:
        raise ModelFailure(_ROUNDING_HIDES_RECOVERY)
    return best


def _require_no_random_walk(trials: NoiseTrials, measurement: Measurement) -> None:
    """Raise `ModelFailure` if rounding errors accumulate, as they do in a conserved total.

    Otherwise a long run averages them out. Accumulated errors make a random walk, which a fit takes
    for a mode that hardly decays.
    """
    signals = trials.signals
    timescale = steps_to_recover(measurement.estimate.eigenvalue)
    steps = next_power_of_two(_RANDOM_WALK_TEST_TIMESCALES * timescale)
    noise = trials.stream.scaled(measurement.noise_factor)
    run = signals.start_run(trials.simulator, trials.equilibrium, noise)
    stability = signals.estimate(run.extend(steps, JACKKNIFE_BLOCKS), trials.equilibrium)
    decay_times = (1 - stability.spectral_radius) * steps
    if decay_times < _MIN_DECAY_TIMES:
        raise ModelFailure(_ROUNDING_HIDES_RECOVERY)


def _is_lost_in_rounding(trials: NoiseTrials, measurement: Measurement) -> bool:
    """Return whether rounding is more than a tenth of some observable's change in a step."""
    n_tuned = trials.signals.layout.n_tuned
    rounding_errors = trials.rounding_errors[trials.signals.columns[:n_tuned]]
    stds = measurement.noise_factor * measurement.estimate.stds[0, :n_tuned]
    # An AR(1) series with the coefficient a changes by √(2 (1 − a)) standard deviations in a step.
    typical_change = stds * np.sqrt(2 * np.abs(1 - np.diag(measurement.estimate.matrix)))
    return bool((typical_change < 10 * rounding_errors).any())


def _factor_of_one_rounding(simulator: Simulator, equilibrium: Equilibrium) -> float:
    """Return the factor at which a step's noise equals the rounding error of a typical variable.

    It is zero for a model in double precision.
    """
    output_errors = simulator.rounding(equilibrium.state, equilibrium.values)
    if not output_errors.any():
        return 0.0
    # The outputs end with the state. If only the observables are rounded, the noise must still
    # show in them, so the state is treated as if it were in single precision.
    state_errors = np.maximum(
        output_errors[-len(equilibrium.state) :],
        SINGLE_PRECISION_EPSILON / 4 * np.abs(equilibrium.state),
    )
    has_noise = simulator.noise_std > 0
    return float(np.median(state_errors[has_noise] / simulator.noise_std[has_noise]))
