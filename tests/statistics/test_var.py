"""Estimates of the leading eigenvalue, against statsmodels and exact solutions."""

import numpy as np
import oracle
import pytest
import toys
from statsmodels.tsa.api import VAR

from tipcal.methods.noisy.signals import Signals
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import FixedRun
from tipcal.statistics.var import fit_var, spectral_radius


def fitted(model, steps, seed=0, denoise=False, settled=None):
    """Return a run's VAR(1) fit and its anomalies. A model that is `settled` already is reused."""
    study, simulator, equilibrium = settled or toys.at_rest(model)
    run = FixedRun(simulator, equilibrium, study.columns, Stream(seed), np.inf, denoise=denoise)
    means = equilibrium.outputs[study.columns]
    var = fit_var(run.extend(steps, 32), len(means), means)
    return var, np.vstack([means, run.series]) - means


def test_the_fit_and_its_covariances_agree_with_statsmodels():
    var, series = fitted(toys.spiral(), 3000)
    reference = VAR(series).fit(1)
    np.testing.assert_allclose(var.matrix, reference.coefs[0], rtol=1e-9)
    np.testing.assert_allclose(var.intercept, reference.intercept, rtol=1e-7)
    np.testing.assert_allclose(var.regression.residual_covariance, reference.sigma_u, rtol=1e-9)
    covariance = np.kron(var.regression.inverse_gram, var.regression.residual_covariance)
    np.testing.assert_allclose(covariance, reference.cov_params(), rtol=1e-7)


def test_denoising_recovers_a_complex_pair_exactly():
    var, _ = fitted(toys.spiral(), 200, denoise=True)
    assert var.eigenvalue == pytest.approx(0.9, abs=1e-9)
    assert abs(np.angle(np.linalg.eigvals(var.matrix)[0])) == pytest.approx(0.4, abs=1e-9)


@pytest.mark.parametrize(("hidden", "denoise"), [(False, False), (True, False), (True, True)])
def test_error_bars_cover_the_truth_at_the_nominal_rate(hidden, denoise):
    settled = toys.at_rest(toys.spiral())
    truth = 0.9
    if hidden:
        settled = toys.at_rest(toys.two_pools(), observables=["quick"])
        truth = oracle.lag_one(*toys.two_pools_matrices(), np.eye(2)[:1])[0].item()
    fits = [fitted(None, 40_000, seed, denoise, settled)[0] for seed in range(300)]
    covered = np.mean([abs(var.eigenvalue - truth) < 1.96 * var.eigenvalue_error for var in fits])
    assert 0.91 <= covered <= 0.99


def test_the_radius_has_the_derivative_that_differences_give():
    generator = np.random.default_rng(0)
    for size in [1, 2, 2, 3, 4, 5] * 3:
        matrix, direction = generator.normal(size=(2, size, size))
        ends = [np.abs(np.linalg.eigvals(matrix + h * direction)).max() for h in (-1e-6, 1e-6)]
        slope = np.sum(spectral_radius(matrix)[1] * direction)
        assert slope == pytest.approx(np.diff(ends)[0] / 2e-6, abs=1e-5)


@pytest.mark.parametrize("preset", ["famous_a", "famous_b_2xco2", "hadgem2"])
def test_a_short_run_with_known_state_and_noise_gives_the_exact_eigenvalue(preset):
    study, simulator, equilibrium = toys.at_rest("five_box", preset=preset)
    signals = Signals.of(study)
    exact = oracle.five_box_exact(preset)
    stability = signals.estimate(
        signals.start_run(simulator, equilibrium, Stream(0)).extend(1024, 16), equilibrium
    )
    assert 1 - stability.eigenvalue == pytest.approx(1 - exact.eigenvalue, rel=2e-3)
    assert stability.stds[0, 0] == pytest.approx(exact.std, rel=2e-3)


def test_the_estimate_has_the_right_limit_when_the_state_is_not_recorded(monkeypatch):
    monkeypatch.setattr("tipcal.methods.noisy.signals.MAX_SIGNALS", 1)
    study, simulator, equilibrium = toys.at_rest(toys.two_pools(), observables=["quick"])
    signals = Signals.of(study)
    stability = signals.estimate(
        signals.start_run(simulator, equilibrium, Stream(0)).extend(2**21, 16), equilibrium
    )
    truth = oracle.lag_one(*toys.two_pools_matrices(), np.eye(2)[:1])[0].item()
    assert not signals.include_state
    assert abs(stability.eigenvalue - truth) < 3 * stability.error < 0.003
