"""The statistics of the ensemble method, on artificial data whose truth is known."""

import numpy as np
import pytest
from scipy import signal, stats

from tipcal.dynamics.threshold_problem import CollapseRule
from tipcal.simulation.forcing import Forcing
from tipcal.statistics.gaussian_process import Covariates, gradient_at_origin
from tipcal.statistics.time_means import time_means
from tipcal.tipping.runs.collapse import CollapseDetector
from tipcal.tipping.runs.probit import ProbitPosterior


@pytest.mark.parametrize("memory", [0, 0.9, 0.99])
def test_the_error_of_a_time_mean_is_that_of_an_ar1_process(memory):
    noise = np.random.default_rng(0).normal(size=(300, 6000))
    found = time_means(signal.lfilter([1], [1, -memory], noise)[:, 1000:])
    assert np.median(found.error) == pytest.approx(1 / (1 - memory) / 5000**0.5, rel=0.2)
    assert (found.drift > 0).mean() < 0.05


def test_a_trend_counts_as_drift_and_not_as_variability():
    series = np.linspace(0, 1, 2400) + 0.01 * np.random.default_rng(0).normal(size=(1, 2400))
    found = time_means(series)
    assert found.drift == pytest.approx(1, rel=0.06) and found.std == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("series", "step"),
    [
        ([4, -1, 4, 4, 4, 4, 4, 4, 4, 4], None),  # an excursion
        ([4, -1, 4, 2, -2, -9, -9, -9, -9, -9], 3.5),  # an excursion, and then a collapse
        ([4, 4, 4, 4, 1, -1, -1, -1, -1, -1], 4.5),  # a shallow collapse that lasts
    ],
)
def test_a_collapse_is_told_from_an_excursion(series, step):
    detector = CollapseDetector([CollapseRule(0, 0, np.inf)], np.array([4.0]), np.array([5.0]))
    assert detector.judge(np.array([series], float)).step == step


def test_the_interval_covers_the_scale_that_tips_half_of_the_runs():
    generator = np.random.default_rng(0)
    covered = 0
    for truth in generator.uniform(0.1, 0.8, 40):
        posterior = ProbitPosterior(1.0, np.geomspace(0.015, 0.2, 4))
        for _ in range(14):
            scale = posterior.quantile(0.5)
            posterior.add(scale, generator.random() < stats.norm.cdf(np.log(scale / truth) / 0.05))
        low, high = posterior.interval
        covered += low < truth < high < 2 * low
    assert covered >= 35


@pytest.mark.parametrize("seed", range(5))
def test_values_on_both_sides_give_the_gradient_of_a_curved_function(seed):
    generator = np.random.default_rng(seed)
    gradient, curvature = generator.normal(size=(2, 4))
    points = 0.6 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    values = 100 + points @ gradient + points**2 @ curvature / 4
    found, _ = gradient_at_origin(points, values, np.zeros(len(points)))
    assert found == pytest.approx(gradient, abs=0.03 * np.abs(gradient).max())


def test_a_few_noisy_values_do_not_make_a_gradient_vanish():
    points = 0.6 * np.vstack([np.zeros(3), np.eye(3)])
    found, errors = gradient_at_origin(points, points @ [0.1, -0.1, 0], np.full(4, 0.04))
    assert found[0] > 0.03 > -0.03 > found[1] and (errors > 0.03).all()


def test_noisy_values_borrow_their_curvature_from_an_exact_covariate():
    generator = np.random.default_rng(0)
    misses = []
    for _ in range(20):
        points = generator.uniform(-2, 0.5, size=(16, 3))
        covariate = np.exp(2 * points[:, :1])
        values = covariate[:, 0] + 0.1 * points[:, 1] + 0.03 * generator.normal(size=16)
        known = Covariates(covariate, np.array([[2.0, 0, 0]]))
        fits = [gradient_at_origin(points, values, np.full(16, 0.03), c)[0] for c in (known, None)]
        misses.append(np.abs(np.subtract(fits, [2, 0.1, 0])).max(axis=1))
    with_covariate, without = np.median(misses, axis=0)
    assert with_covariate < 0.1 and with_covariate < without / 2


def test_a_staircase_keeps_the_mean_and_spends_one_stair_on_a_plateau():
    forcing = np.append(np.linspace(0, 1, 100), np.ones(900))
    stairs = [stair.series[0] for stair in Forcing(np.arange(1), forcing[None], 8).staircase()]
    assert len(stairs) == 9 and np.concatenate(stairs).mean() == pytest.approx(forcing.mean())
