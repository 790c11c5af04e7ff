import numpy as np
import pytest
from scipy import signal

from tipcal.simulation.screening import find_fault


def noisy(seed, persistence=0.9, level=17.0, steps=2000, freedom=np.inf):
    generator = np.random.default_rng(seed)
    shocks = generator.standard_t(min(freedom, 1e6), steps)
    return level + 1e-3 * signal.lfilter([1], [1, -persistence], shocks)


@pytest.mark.parametrize("marker", [-9999, -999.9, -99.99, 1e20, -1e34, np.float32(9.96921e36)])
@pytest.mark.parametrize("rows", [[0], [1999], range(700, 2000)])
def test_a_marker_is_found_anywhere_and_however_often(marker, rows):
    series = noisy(0)
    series[rows] = marker
    assert find_fault(series, True)[0] == rows[0]


@pytest.mark.parametrize("wild", [0, 17.5, 9999, -1234.5])
@pytest.mark.parametrize("rows", [[5], [1999], [300, 301, 302], range(99, 2000, 100)])
@pytest.mark.parametrize("is_noisy", [True, False])
def test_lone_wild_values_are_found(wild, rows, is_noisy):
    series = noisy(1) if is_noisy else np.full(2000, 15.0)
    series[rows] = wild
    row, what = find_fault(series, is_noisy)
    assert row == rows[0] and "wild" in what


def test_what_models_really_do_passes():
    time = np.arange(300.0)
    quiet = [
        *(5 + 100 * factor**time for factor in (1e-4, 0.5, -0.3, -0.99)),
        *(np.tanh((time - when) / width) for when in (150, 297) for width in (0.3, 30)),
        np.where(time == 100, 1 + 1e-7, 1),
        np.where(time > 3, 0.9**time, 0),
        np.linspace(-1010, -990, 21),
        np.full(3, 999.9),
        np.zeros(50),
    ]
    assert not [i for i, series in enumerate(quiet) if find_fault(series, False)]
    for seed in range(200):
        persistence, level = [0, 0.9, 0.999, -0.8][seed % 4], [17, -999, 0][seed % 3]
        assert find_fault(noisy(seed, persistence, level, freedom=5), True) is None
