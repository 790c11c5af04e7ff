"""How long a run with fluctuating parameters must be, as a function of how many fluctuate.

This is section IV of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models". Their method lets parameters follow AR(1) series, whose standard
deviations are the *amplitudes*. A regression on that run gives the coefficients A_op of products of
observables and parameters, which say how each parameter changes the model's stability.

1. The *baseline* of a parameter is the variance of the sum of A_op's entries, when it fluctuates
   alone in a run of fixed length.
2. For each *subset* of the parameters, all fluctuate together. The run is extended until that
   variance is no larger than the sum of their baselines.
3. A power law is fitted to the mean length against the size of the subset.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.config.settings import CostSettings, FixedRun
from tipcal.dynamics.settling.settle import settle_start
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.noise_level import measure_at_best_noise
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.noisy.trials import NoiseTrials
from tipcal.methods.observables import degenerate_observables_as_config_error
from tipcal.methods.paper.doubling import AmplitudeSearch, persistence_for
from tipcal.methods.paper.fit import regress_parameter_effects, variance_of_sum
from tipcal.methods.paper.settings import Noise
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.notices import Code, Notice
from tipcal.records.points import StoredEquilibrium
from tipcal.records.results import Baseline, Cost, SubsetCost
from tipcal.search.guards import require_return_to_equilibrium
from tipcal.search.scales import find_scales
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import VariedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.regression import stds_of_terms
from tipcal.study.study import CostStudy


def measure_baseline(study: CostStudy, simulator: Simulator) -> Baseline:
    """Return each parameter's baseline, with the equilibrium and amplitudes that subsets reuse.

    Raises a `ConfigError` if the model fails or is unstable.
    """
    try:
        return _measure_baseline(study, simulator)
    except ModelFailure as failure:
        raise study.error("model", f"at its starting parameters {failure}.") from None


def _measure_baseline(study: CostStudy, simulator: Simulator) -> Baseline:
    settings = study.settings
    equilibrium = settle_start(simulator, study.settings.equilibration, study.is_only_measured)
    stream = Stream(settings.seed, "cost")
    # The eigenvalue only sets how slowly the parameters fluctuate, so a rough value is enough.
    rough = NoiseTrials(Signals.of(study), simulator, equilibrium, stream, FixedRun(precision=0.05))
    with degenerate_observables_as_config_error(study):
        stability = measure_at_best_noise(rough).estimate
    if stability.eigenvalue >= 1:
        raise ModelFailure("the equilibrium is not stable")
    persistence = persistence_for(stability.eigenvalue, stability.error)
    amplitudes = _amplitudes(study, simulator, equilibrium, stability.stds[0], persistence)
    variances = np.zeros((len(amplitudes), settings.baseline_repeats))
    for i, repeat in np.ndindex(variances.shape):
        stream = Stream(settings.seed, "baseline", study.parameters[i], repeat)
        amplitude = amplitudes[[i]]
        run = VariedRun(
            simulator,
            equilibrium,
            study.columns,
            stream,
            study.free_indices[[i]],
            amplitude,
            persistence,
        )
        fit = regress_parameter_effects(run.extend(settings.baseline_steps)[0], len(study.columns))
        variances[i, repeat] = variance_of_sum(fit, amplitude)
    return Baseline(
        stored_equilibrium=StoredEquilibrium.of(equilibrium),
        eigenvalue=stability.eigenvalue,
        persistence=persistence,
        std=stability.stds[0],
        amplitude=amplitudes,
        variance=variances.mean(axis=1),
        steps=simulator.steps,
    )


def _amplitudes(
    study: CostStudy,
    simulator: Simulator,
    equilibrium: Equilibrium,
    stds: Array,
    persistence: float,
) -> Array:
    """Return each parameter's amplitude: the user's, or else one that is found by trial runs.

    `stds` are the observables' standard deviations at fixed parameters, and `persistence` is the
    lag-one autocorrelation of the parameters' series.
    """
    amplitudes = np.array([given or np.nan for given in study.settings.parameters.values()])
    missing = np.isnan(amplitudes)
    if not missing.any():
        return amplitudes
    indices = study.free_indices[missing]
    no_bounds = (np.full(len(indices), -np.inf), np.full(len(indices), np.inf))
    timescale = steps_to_recover(persistence)
    search = AmplitudeSearch(
        simulator=simulator,
        equilibrium=equilibrium,
        columns=study.columns,
        stds=stds,
        parameter_indices=indices,
        bounds=no_bounds,
        scales=find_scales(study, simulator, equilibrium, indices, no_bounds, timescale),
        persistence=persistence,
        settings=Noise(),
        stream=Stream(study.settings.seed, "cost", "noise"),
    )
    amplitudes[missing] = search.run().amplitudes
    return amplitudes


def _lengths_to_try(settings: CostSettings) -> Iterator[int]:
    """Yield the run lengths at which the variance is tested, ending with the greatest allowed."""
    first = settings.first_length or settings.baseline_steps
    lengths: Iterator[int]
    if settings.increment:
        lengths = itertools.count(first, settings.increment)
    else:
        lengths = (
            first * factor * 10**decade for decade in itertools.count() for factor in (1, 2, 5)
        )
    yield from itertools.takewhile(lambda length: length < settings.max_length, lengths)
    yield settings.max_length


def measure_subset(
    study: CostStudy, simulator: Simulator, baseline: Baseline, subset: Sequence[int]
) -> SubsetCost:
    """Return the lengths that several independent runs need for one subset of the parameters.

    `subset` has indices into the study's parameters.
    """
    settings = study.settings
    n_observables = len(study.columns)
    indices = np.array(subset)
    amplitudes = baseline.amplitude[indices]
    max_variance = float(baseline.variance[indices].sum())
    name = " ".join(study.parameters[i] for i in subset)
    lengths = np.zeros(settings.repeats)
    finished = np.zeros(settings.repeats, bool)
    tipped = np.zeros(settings.repeats, bool)
    for repeat in range(settings.repeats):
        run = VariedRun(
            simulator,
            baseline.stored_equilibrium.equilibrium,
            study.columns,
            Stream(settings.seed, "subset", name, repeat),
            study.free_indices[indices],
            amplitudes,
            baseline.persistence,
        )
        moments = np.zeros((run.width, run.width))  # These are the regression's sums of products.
        try:
            for length in _lengths_to_try(settings):
                moments += run.extend(length - run.length)[0]
                fit = regress_parameter_effects(moments, n_observables)
                if variance_of_sum(fit, amplitudes) <= max_variance:
                    finished[repeat] = True
                    break
            stds = stds_of_terms(moments, n_observables)
            require_return_to_equilibrium(
                run, stds, settings.equilibration, steps_to_recover(baseline.eigenvalue)
            )
        except ModelFailure:
            finished[repeat] = False
            tipped[repeat] = True
        lengths[repeat] = run.length
    return SubsetCost(
        included=np.isin(np.arange(len(study.free_indices)), indices),
        threshold=max_variance,
        length=lengths,
        finished=finished,
        tipped=tipped,
        steps=simulator.steps,
    )


def summarise_cost(study: CostStudy, baseline: Baseline, subsets: Sequence[SubsetCost]) -> Cost:
    """Return the mean length for each size of subset, and the power law through those means.

    A size is left out of the fit if any of its subsets did not finish. Leaving out only those
    subsets would drop the hardest, and make the mean too low.
    """
    subset_sizes = np.array([subset.included.sum() for subset in subsets])
    run_lengths = np.array([subset.length for subset in subsets])  # This is (subset, repeat).
    finished = np.array([subset.finished.all() for subset in subsets])
    lengths = np.where(finished, run_lengths.mean(axis=1), np.nan)
    standard_errors = run_lengths.std(axis=1, ddof=1) / np.sqrt(run_lengths.shape[1])
    length_errors = np.where(finished, standard_errors, np.nan)

    sizes = np.unique(subset_sizes)
    groups = [subset_sizes == size for size in sizes]
    means = np.array([lengths[group].mean() for group in groups])
    mean_errors = np.array([np.hypot.reduce(length_errors[each]) / each.sum() for each in groups])
    usable = np.isfinite(means)
    exponent, half_width, prefactor = _fit_power_law(
        sizes[usable], means[usable], mean_errors[usable]
    )
    cost = Cost(
        n_parameters=subset_sizes,
        included=np.array([subset.included for subset in subsets]),
        trajectory_length=lengths,
        trajectory_length_error=length_errors,
        capped=np.array([(~subset.finished & ~subset.tipped).any() for subset in subsets]),
        tipped=np.array([subset.tipped.any() for subset in subsets]),
        length_at_least=run_lengths.mean(axis=1),
        size=sizes,
        mean_length=means,
        baseline_length=study.settings.baseline_steps,
        exponent=exponent,
        exponent_interval=exponent + half_width * np.array([-1, 1]),
        prefactor=prefactor,
        model_steps=baseline.steps + sum(subset.steps for subset in subsets),
    )
    return cost.replace(warnings=tuple(_warnings(study.settings, cost, run_lengths)))


def _warnings(settings: CostSettings, cost: Cost, run_lengths: Array) -> Iterator[Notice]:
    """Yield the reasons to distrust the power law. `run_lengths` is (subset, repeat)."""
    usable = np.isfinite(cost.mean_length)
    if n_unfinished := np.isnan(cost.trajectory_length).sum():
        yield Code.EXPONENT_UNRELIABLE.notice(
            f"{n_unfinished} of {len(run_lengths)} subsets did not finish ({cost.tipped.sum()} "
            "because a run failed or tipped, the rest at max_length). Sizes "
            f"{cost.size[~usable].tolist()} are left out of the fit, so it may understate the cost."
        )
    if np.isnan(cost.exponent):
        yield Code.EXPONENT_UNRELIABLE.notice(
            "There is no exponent: that needs two sizes whose subsets all finished."
        )
    elif np.ptp(cost.exponent_interval) > 2:
        yield Code.EXPONENT_UNRELIABLE.notice(
            f"The exponent's interval is wide, as it rests on {usable.sum()} sizes of subset."
        )
    if (run_lengths == next(_lengths_to_try(settings))).mean() > 0.5:
        yield Code.EXPONENT_UNRELIABLE.notice(
            "Most runs were precise enough at first_length already, so the lengths are upper "
            "bounds and the exponent is too low. Lower first_length."
        )


def _fit_power_law(sizes: Array, means: Array, errors: Array) -> tuple[float, float, float]:
    """Return the exponent, the half-width of its 95 % interval, and the prefactor; or else NaNs.

    The law length = prefactor × size ** exponent is a least-squares line through the logarithms.
    The interval is the wider of two: one from the means' standard `errors`, and one from their
    scatter about the line.
    """
    if len(sizes) < 2:
        return np.nan, np.nan, np.nan
    x = np.log(sizes)
    y = np.log(means)
    slope, intercept = np.polyfit(x, y, 1)
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)  # The slope is weights · y.
    quantile = 0.975  # This is the upper end of a two-sided 95 % interval.
    half_width = special.ndtri(quantile) * np.linalg.norm(weights * errors / means)
    degrees_of_freedom = len(sizes) - 2
    if degrees_of_freedom > 0:
        residual_std = np.linalg.norm(y - intercept - slope * x) / np.sqrt(degrees_of_freedom)
        student_t = special.stdtrit(degrees_of_freedom, quantile)
        half_width = max(half_width, student_t * residual_std * np.linalg.norm(weights))
    return float(slope), float(half_width), float(np.exp(intercept))
