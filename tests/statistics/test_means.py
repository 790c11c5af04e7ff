"""The corrections for output that is averaged over each step."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tipcal.statistics.means import detect_averaging, undo_averaging


def snapshots_and_means(eigenvalue, substeps=20):
    """Return snapshots and means, as (run, step), of AR(1) series with this eigenvalue."""
    noise = np.random.default_rng(0).normal(size=(4, 20_000 * substeps))
    fine = lfilter([1], [1, -(eigenvalue ** (1 / substeps))], noise).reshape(4, -1, substeps)
    return fine[..., -1], fine.mean(axis=2)


def lag_one_correlation(series):
    return (series[:, 1:] * series[:, :-1]).sum() / (series**2).sum()


def test_the_filter_gives_means_the_autocorrelation_of_snapshots():
    snapshots, means = snapshots_and_means(0.97)
    decay_rate = 1 - lag_one_correlation(snapshots)
    assert 1 - lag_one_correlation(means) == pytest.approx(2 / 3 * decay_rate, rel=0.05)
    assert 1 - lag_one_correlation(undo_averaging(means, np.zeros((4, 1)))) == pytest.approx(
        decay_rate, rel=0.03
    )


@pytest.mark.parametrize("eigenvalue", [0.3, 0.9])
def test_means_are_told_from_snapshots(eigenvalue):
    snapshots, means = snapshots_and_means(eigenvalue)
    assert detect_averaging(snapshots) is None
    assert detect_averaging(means).eigenvalue_if_means == pytest.approx(eigenvalue, abs=0.02)
