"""The random number generator, against numpy's bits and the normal distribution."""

import numpy as np
from scipy import stats

from tipcal.simulation import random
from tipcal.simulation.random import Stream


def test_bits_are_those_of_numpys_sfc64():
    reference = np.random.SFC64(5)
    state = tuple(reference.state["state"]["state"])
    for expected in reference.random_raw(20):
        bits, state = random._next_bits(state)
        state = tuple(np.uint64(word) for word in state)
        assert bits == expected


def test_the_ziggurat_closes_with_layers_of_equal_area():
    areas = random._HALF_WIDTHS[1:-1] * np.diff(random._HEIGHTS[1:])
    np.testing.assert_allclose(areas, areas[0], rtol=1e-8)


def test_normals_are_normal_far_into_the_tails():
    sample = Stream(0).normals(2 * 10**7, 1)[:, 0]
    edges = np.concatenate([[-np.inf], np.linspace(-4.6, 4.6, 185), [np.inf]])
    expected = len(sample) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(sample, edges)[0], expected).pvalue > 1e-3
    assert abs(sample[1:] @ sample[:-1]) < 4 * len(sample) ** 0.5


def test_a_stream_depends_on_its_purpose_and_not_on_how_it_is_drawn():
    stream = Stream(3, 1, "fixed_run")
    pieces = np.vstack([stream.normals(steps, 2) for steps in (1, 700, 4299)])
    np.testing.assert_array_equal(pieces, Stream(3, 1, "fixed_run").normals(5000, 2))
    for other in (Stream(4, 1, "fixed_run"), Stream(3, 2, "fixed_run"), Stream(3, 1, "noise")):
        assert abs(np.corrcoef(other.normals(5000, 2).ravel(), pieces.ravel())[0, 1]) < 0.05
