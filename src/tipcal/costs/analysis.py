"""The paper's section IV: how long the varied run must be, against the number of parameters."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from tipcal.arrays import Array
from tipcal.config.settings import CostSettings, FixedRun
from tipcal.config.study import CostStudy
from tipcal.dynamics.settle import settle_start
from tipcal.errors import ModelFailure
from tipcal.methods.noisy.measure import measure
from tipcal.methods.noisy.signals import Signals
from tipcal.methods.observables import refusing_degenerate
from tipcal.methods.paper.fit import regress_differences, variance_of_sum
from tipcal.methods.paper.noise import NoiseCalibration, persistence_for
from tipcal.methods.paper.settings import Noise
from tipcal.model.equilibrium import Equilibrium, steps_to_recover
from tipcal.records.iteration import StoredEquilibrium
from tipcal.records.results import Baseline, Cost, SubsetCost
from tipcal.search.guards import require_return
from tipcal.search.scales import find_scales
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import VariedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.regression import stds_of


def measure_baseline(study: CostStudy, simulator: Simulator) -> Baseline:
    try:
        return _baseline(study, simulator)
    except ModelFailure as failure:
        raise study.error("model", f"at its starting parameters {failure}.") from None


def _baseline(study: CostStudy, simulator: Simulator) -> Baseline:
    settings, equilibrium = study.settings, settle_start(study, simulator)
    signals = Signals.of(study)
    stream = Stream(settings.seed, "cost")
    with refusing_degenerate(study):
        stability = measure(
            signals, simulator, equilibrium, stream, FixedRun(precision=0.05)
        ).stability
    if stability.eigenvalue >= 1:
        raise ModelFailure("the equilibrium is not stable")
    persistence = persistence_for(stability.eigenvalue, stability.error)
    amplitudes = _amplitudes(study, simulator, equilibrium, stability.stds[0], persistence)
    variances = np.zeros((len(amplitudes), settings.baseline_repeats))
    for i, repeat in np.ndindex(variances.shape):
        stream = Stream(settings.seed, "baseline", study.parameters[i], repeat)
        which, amplitude = study.free[[i]], amplitudes[[i]]
        varied = VariedRun(
            simulator, equilibrium, study.columns, stream, which, amplitude, persistence
        )
        fit = regress_differences(varied.extend(settings.baseline_steps)[0], len(study.columns))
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
    given = np.array([value or np.nan for value in study.settings.parameters.values()])
    missing, seed = np.isnan(given), study.settings.seed
    if missing.any():
        which, timescale = study.free[missing], steps_to_recover(persistence)
        bounds = np.full(len(which), -np.inf), np.full(len(which), np.inf)
        scales = find_scales(study, simulator, equilibrium, which, bounds, timescale)
        stream = Stream(seed, "cost", "noise")
        calibration = NoiseCalibration(
            simulator,
            equilibrium,
            study.columns,
            stds,
            which,
            bounds,
            scales,
            persistence,
            Noise(),
            stream,
        )
        given[missing] = calibration.run().chosen
    return given


def lengths_to_try(settings: CostSettings) -> Iterator[int]:
    first = settings.first_length or settings.baseline_steps
    lengths: Iterator[int] = (first * m * 10**e for e in itertools.count() for m in (1, 2, 5))
    if settings.increment:
        lengths = itertools.count(first, settings.increment)
    yield from itertools.takewhile(lambda length: length < settings.max_length, lengths)
    yield settings.max_length


def measure_subset(
    study: CostStudy, simulator: Simulator, baseline: Baseline, subset: Sequence[int]
) -> SubsetCost:
    """Extend each trajectory until its A_op is as exact as the baselines together."""
    settings, size, chosen = study.settings, len(study.columns), np.array(subset)
    amplitudes, threshold = baseline.amplitude[chosen], float(baseline.variance[chosen].sum())
    name = " ".join(study.parameters[i] for i in subset)
    lengths = np.zeros(settings.repeats)
    finished, tipped = np.zeros((2, settings.repeats), bool)
    for repeat in range(settings.repeats):
        run = VariedRun(
            simulator,
            baseline.stored_equilibrium.equilibrium,
            study.columns,
            Stream(settings.seed, "subset", name, repeat),
            study.free[chosen],
            amplitudes,
            baseline.persistence,
        )
        moments = np.zeros((run.width, run.width))
        try:
            for length in lengths_to_try(settings):
                moments += run.extend(length - run.length)[0]
                if variance_of_sum(regress_differences(moments, size), amplitudes) <= threshold:
                    finished[repeat] = True
                    break
            stds = stds_of(moments, size)
            require_return(run, stds, settings.equilibration, steps_to_recover(baseline.eigenvalue))
        except ModelFailure:
            finished[repeat], tipped[repeat] = False, True
        lengths[repeat] = run.length
    return SubsetCost(
        included=np.isin(np.arange(len(study.free)), chosen),
        threshold=threshold,
        length=lengths,
        finished=finished,
        tipped=tipped,
        steps=simulator.steps,
    )


def summarise_cost(study: CostStudy, baseline: Baseline, subsets: Sequence[SubsetCost]) -> Cost:
    """Average by size, and fit a power law to the sizes at which every subset finished.

    Dropping only the unfinished subsets would drop the hardest, and flatter the mean.
    """
    counts = np.array([subset.included.sum() for subset in subsets])
    taken = np.array([subset.length for subset in subsets])
    done = np.array([subset.finished.all() for subset in subsets])
    tipped = np.array([subset.tipped.any() for subset in subsets])
    lengths = np.where(done, taken.mean(axis=1), np.nan)
    errors = np.where(done, taken.std(axis=1, ddof=1) / np.sqrt(taken.shape[1]), np.nan)
    sizes = np.unique(counts)
    means = np.array([lengths[counts == size].mean() for size in sizes])
    doubts = np.array([np.hypot.reduce(errors[counts == k]) / (counts == k).sum() for k in sizes])
    usable = np.isfinite(means)
    exponent, width, prefactor = _power_law(sizes[usable], means[usable], doubts[usable])
    warnings = []
    if not done.all():
        warnings.append(
            f"{(~done).sum()} of {len(done)} subsets did not finish ({tipped.sum()} because a run "
            f"failed or tipped, the rest at max_length). Sizes {sizes[~usable].tolist()} are left "
            "out of the fit, which can only flatter it."
        )
    if np.isnan(exponent):
        warnings.append("There is no exponent: that needs two sizes whose subsets all finished.")
    elif width > 1:
        warnings.append(
            f"The interval is wide, as the fit rests on {usable.sum()} sizes of subset."
        )
    if (taken == next(lengths_to_try(study.settings))).mean() > 0.5:
        warnings.append(
            "Most runs were exact enough at first_length already, so the lengths are upper bounds "
            "and the exponent is too low. Lower first_length."
        )
    return Cost(
        n_parameters=counts,
        included=np.array([subset.included for subset in subsets]),
        trajectory_length=lengths,
        trajectory_length_error=errors,
        capped=np.array([(~subset.finished & ~subset.tipped).any() for subset in subsets]),
        tipped=tipped,
        length_at_least=taken.mean(axis=1),
        size=sizes,
        mean_length=means,
        baseline_length=study.settings.baseline_steps,
        exponent=exponent,
        exponent_interval=exponent + np.array([-width, width]),
        prefactor=prefactor,
        model_steps=baseline.steps + sum(subset.steps for subset in subsets),
        warnings="\n".join(warnings),
    )


def _power_law(sizes: Array, means: Array, errors: Array) -> tuple[float, float, float]:
    """The exponent, the half-width of its interval, and the prefactor.

    The interval is the wider of two: from the scatter about the line, and from the means' errors.
    """
    if len(sizes) < 2:
        return np.nan, np.nan, np.nan
    x, y = np.log(sizes), np.log(means)
    slope, offset = np.polyfit(x, y, 1)
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    width = special.ndtri(0.975) * np.linalg.norm(weights * errors / means)
    if len(sizes) > 2:
        scatter = np.linalg.norm(y - offset - slope * x) / np.sqrt(len(sizes) - 2)
        width = max(
            width, special.stdtrit(len(sizes) - 2, 0.975) * scatter * np.linalg.norm(weights)
        )
    return float(slope), float(width), float(np.exp(offset))
