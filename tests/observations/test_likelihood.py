import numpy as np
import pytest
from scipy.signal import lfilter

from tipcal.observations.autocovariance import ModalAutocovariance, autocovariance_of_modes
from tipcal.observations.blocks import Blocks
from tipcal.observations.counterpart import Sampling, fit_counterpart
from tipcal.observations.evidence import estimate_from_records
from tipcal.observations.likelihood import Likelihood
from tipcal.observations.resolutions import Resolutions
from tipcal.series.reading import Series


def series(times, values, is_mean=False, has_trend=False):
    return Series("x", "", times - times[0], values, is_mean, has_trend, 0, [], [])


def relaxing(generator, count, timescale):
    factor = np.exp(-1 / timescale)
    kicks = generator.normal(size=count) * np.append(1, np.full(count - 1, (1 - factor**2) ** 0.5))
    return lfilter([1], [1, -factor], kicks)


def weighed(record, timescale):
    return estimate_from_records(
        [record], autocovariance_of_modes(np.array([[1 / timescale]]), np.ones((1, 1))), 1
    )


def test_the_likelihood_is_that_of_the_full_covariance():
    generator = np.random.default_rng(0)
    times = np.sort(generator.choice(60, 40, replace=False)).astype(float)
    blocks = Blocks.of(series(times, generator.normal(size=40), True, True), 1)
    likelihood = Likelihood(blocks, 0.4)

    def exact(shape):
        fine = (blocks.times[:, None] + (np.arange(40) + 0.5) / 40).ravel()
        slow = np.exp(-np.abs(fine[:, None] - fine) / np.exp(shape[0])).reshape(40, 40, 40, 40)
        apart = np.abs(blocks.times[:, None] - blocks.times)
        fast = (apart == 0) + shape[2] * (apart == 1)
        covariance = slow.mean(axis=(1, 3)) + likelihood.evaluate(shape).noise_ratio * fast
        contrasts = np.linalg.svd(blocks.regressors)[0][:, 2:]
        inner, seen = contrasts.T @ covariance @ contrasts, contrasts.T @ blocks.values
        return np.linalg.slogdet(inner)[1] + 38 * np.log(seen @ np.linalg.solve(inner, seen))

    shapes = np.array([[0.5, 0, 0], [2, 1, 0.3], [6, 3, 0.1]])
    found = [likelihood.evaluate(shape).deviance for shape in shapes]
    np.testing.assert_allclose(np.diff(found), np.diff(list(map(exact, shapes))), atol=0.05)


@pytest.mark.slow
def test_intervals_cover_the_truth_under_noise_means_a_trend_and_gaps():
    generator, covered = np.random.default_rng(1), []
    for _ in range(20):
        slow = relaxing(generator, 3000, 50).reshape(600, 5).mean(axis=1)
        values = 7 + slow + generator.normal(size=600) + np.linspace(-3, 3, 600)
        kept = generator.random(600) > 0.2
        found = weighed(series(np.arange(600.0)[kept], values[kept], True, True), 15)
        (low, high), stds = found.recovery_time_interval[0], found.std_interval[0]
        mean = abs(found.mean[0] - 7) < found.mean_tolerance[0] < 1
        covered.append([1 < low < 10 < high, stds[0] < 1 < stds[1], mean])
    assert (np.sum(covered, axis=0) >= 17).all()


def test_fast_variability_does_not_pass_for_quick_recovery():
    generator = np.random.default_rng(2)
    values = relaxing(generator, 100_000, 500) + 2 * relaxing(generator, 100_000, 10)
    low, high = weighed(series(np.arange(1e5), values), 500).recovery_time_interval[0]
    assert 250 < low < 500 < high < 1250
    short = weighed(series(np.arange(400.0), values[:400]), 500)
    assert short.recovery_time_interval[0].tolist() == [0, np.inf]
    assert np.isnan(short.recovery_time[0]) and 0.3 < short.mean_tolerance[0] < 3


@pytest.mark.parametrize(("width", "noise"), [(0, 0), (1, 0), (1, 3)])
def test_a_model_with_one_mode_is_its_own_counterpart(width, noise):
    sampling = Sampling(width, 1, 0.003, noise, 0.1, 0.2)
    found = fit_counterpart(ModalAutocovariance(np.array([0.1 + 0j]), np.array([4 + 0j])), sampling)
    assert (found.recovery_time, found.std, found.variance_inflation) == pytest.approx(
        (10, 2, 1), rel=1e-3
    )


@pytest.mark.slow
def test_the_counterpart_of_two_modes_is_what_their_records_show():
    generator = np.random.default_rng(3)
    values = relaxing(generator, 50_000, 8) + relaxing(generator, 50_000, 80)
    modes = autocovariance_of_modes(1 / np.array([[8.0, 80]]), np.ones((1, 2)))
    found = estimate_from_records([series(np.arange(5e4), values)], modes, 1)
    low, high = found.recovery_time_interval[0]
    assert low < np.exp(found.start[0, 0]) < high < 1.6 * low


def test_a_model_that_oscillates_is_consistent_with_its_own_noisy_record():
    generator, rates = np.random.default_rng(4), np.array([[0.03 + 0.4j, 0.03 - 0.4j]])
    kicks = generator.normal(size=(5000, 2)) @ [1, 1j]
    slow = lfilter([1], [1, -np.exp(-rates[0, 0])], kicks).real
    values = slow / slow.std() + generator.normal(size=5000)
    found = estimate_from_records(
        [series(np.arange(5e3), values)], autocovariance_of_modes(rates, np.ones((1, 2))), 1
    )
    low, high = found.recovery_time_interval[0]
    assert low < np.exp(found.start[0, 0]) < high


def test_an_interpolated_record_is_noticed():
    times = np.arange(2000.0)
    values = relaxing(np.random.default_rng(5), 2000, 5)
    smooth = np.interp(times, times[::5], values[::5])
    assert [weighed(series(times, each), 5).too_smooth[0] for each in (values, smooth)] == [0, 1]


@pytest.mark.parametrize("timescale", [1e-3, 1e5])
def test_a_model_that_a_record_cannot_resolve_keeps_its_statistics(timescale):
    modes = ModalAutocovariance(np.array([1 / timescale + 0j]), np.array([4 + 0j]))
    found = fit_counterpart(modes, Sampling(0, 1, 0.01, 0.5, 0, 0))
    assert (found.recovery_time, found.std) == pytest.approx((timescale, 2), rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_verdicts_change_in_order_and_the_tolerance_never_jumps(seed):
    generator = np.random.default_rng(seed)
    values = relaxing(generator, 300, 6) + 0.2 * seed * generator.normal(size=300)
    resolutions = Resolutions(series(np.arange(300.0), values))
    verdicts, tolerances = [], []
    for timescale in np.geomspace(0.6, 600, 80):
        low, high = resolutions.for_model(timescale).interval
        is_judged = resolutions.can_judge(timescale)
        verdicts.append(np.searchsorted([low, high], timescale) if is_judged else 3)
        tolerances.append(resolutions.mean_tolerance(timescale))
    assert verdicts == sorted(verdicts) and set(verdicts) == {0, 1, 2, 3}
    assert np.abs(np.diff(np.log(tolerances))).max() < 0.1
