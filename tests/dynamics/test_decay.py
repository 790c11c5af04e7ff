"""Vector fitting must recover the modes and the limit of series that are made from them."""

import numpy as np
import pytest

from tipcal.dynamics.settling.decay import VectorFitter


@pytest.mark.parametrize("seed", range(6))
def test_modes_and_limit_are_found_in_a_rounded_series(seed):
    generator = np.random.default_rng(seed)
    slow = 10 ** generator.uniform(-3, -2)
    limit = generator.uniform(-20, 20)
    quick = slow * (generator.uniform(5, 20) + 1j * generator.uniform(10, 30))
    rows = np.arange(round(2.5 / slow))
    series = limit + np.exp(-slow * rows) + 0.7 * np.exp(-quick * rows).real
    fit = VectorFitter(series.astype(np.float32).astype(float)[None]).best
    first, second = fit.significant_modes(np.array([0.01]))
    assert fit.rates[first] == pytest.approx(slow, rel=1e-3)
    oscillation = fit.rates[second], fit.angular_frequencies[second]
    assert oscillation == pytest.approx((quick.real, quick.imag), 1e-3)
    assert fit.limit[0] == pytest.approx(limit, abs=1e-3)


def test_noise_in_a_short_series_is_not_taken_for_modes():
    generator = np.random.default_rng(0)
    runs = 0.9 ** np.arange(32) + 1e-4 * generator.normal(size=(20, 1, 32))
    assert sum(len(VectorFitter(run).best.poles) == 1 for run in runs) >= 18


def test_a_mode_grows_only_where_that_is_allowed():
    series = (1.01 * np.exp(0.3j)) ** np.arange(200)
    fit = VectorFitter(series.real[None], may_grow=True).best
    assert fit.rates[0] == pytest.approx(-np.log(1.01))
    assert (VectorFitter(series.real[None]).best.rates > 0).all()
