import numpy as np
import pytest
from scipy.signal import lfilter

from tipcal.statistics.means import eigenvalues_if_means, unaveraged


def snapshots_and_means(factor, substeps=20):
    noise = np.random.default_rng(0).normal(size=(4, 20_000 * substeps))
    fine = lfilter([1], [1, -(factor ** (1 / substeps))], noise).reshape(4, -1, substeps)
    return fine[..., -1], fine.mean(axis=2)


def lag_one(series):
    return (series[:, 1:] * series[:, :-1]).sum() / (series**2).sum()


def test_the_filter_gives_means_the_autocorrelation_of_snapshots():
    snapshots, means = snapshots_and_means(0.97)
    own = 1 - lag_one(snapshots)
    assert 1 - lag_one(means) == pytest.approx(2 / 3 * own, rel=0.05)
    assert 1 - lag_one(unaveraged(means, np.zeros((4, 1)))) == pytest.approx(own, rel=0.03)


@pytest.mark.parametrize("factor", [0.3, 0.9])
def test_means_are_told_from_snapshots(factor):
    snapshots, means = snapshots_and_means(factor)
    assert eigenvalues_if_means(snapshots) is None
    assert eigenvalues_if_means(means)[1] == pytest.approx(factor, abs=0.02)
