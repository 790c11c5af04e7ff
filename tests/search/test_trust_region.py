"""The trust region's radii follow the gain ratio, and the reversals of each parameter."""

import numpy as np
import pytest

from tipcal.search.trust_region import BOLD_MAX_GAIN, CAUTIOUS_MAX_GAIN, MAX_RADIUS, TrustRegion


def radii_after(step, gain_ratio, radii=(1, 1), last_step=(0, 0), **options):
    region = TrustRegion(np.array(radii, float), np.array(last_step, float))
    return region.after_step(np.array(step, float), gain_ratio, **options).radii.tolist()


@pytest.mark.parametrize("gain_ratio", [0.51, 1, 3])
def test_a_good_gain_ratio_doubles_only_the_radii_that_limited_the_step(gain_ratio):
    assert radii_after([-1, 0.8], gain_ratio) == [2, 1]


@pytest.mark.parametrize("gain_ratio", [0.25, 0.5])
def test_a_middling_gain_ratio_keeps_the_radii(gain_ratio):
    assert radii_after([1, 0.3], gain_ratio) == [1, 1]


def test_a_poor_gain_ratio_shrinks_the_whole_region_to_half_the_step():
    assert radii_after([0.5, 0.1], 0.24, radii=[1, 2]) == [0.25, 0.5]


@pytest.mark.parametrize("gain_ratio", [0.1, 1])
def test_the_region_shrinks_to_fit_a_step_that_had_to_be_shortened(gain_ratio):
    assert radii_after([0.25, 0.1], gain_ratio, radii=[1, 2], was_shortened=True) == [0.25, 0.5]


def test_a_reversal_halves_only_its_own_radius_however_good_the_gain():
    assert radii_after([-1, 1], 1, last_step=[1, 1]) == [0.5, 2]


def test_a_slight_reversal_is_ignored():
    assert radii_after([-0.4, 1], 1, last_step=[1, 1]) == [1, 2]


def test_radii_grow_geometrically_up_to_the_cap():
    region = TrustRegion(np.array([MAX_RADIUS / 16]), np.zeros(1))
    radii = []
    for _ in range(6):
        region = region.after_step(region.radii, gain_ratio=1)
        radii.append(region.radii[0] / MAX_RADIUS)
    assert radii == [1 / 8, 1 / 4, 1 / 2, 1, 1, 1]


def test_a_higher_cap_can_be_given():
    assert radii_after([6, 1], 1, radii=[6, 1], max_radius=10) == [10, 2]


def test_steps_to_the_boundary_close_in_on_an_interior_optimum():
    optimum = np.random.default_rng(0).uniform(-5, 5, size=4)
    position = np.zeros(4)
    region = TrustRegion(np.ones(4), np.zeros(4))
    for _ in range(60):
        step = np.sign(optimum - position) * region.radii
        position += step
        region = region.after_step(step, gain_ratio=0.4)
    np.testing.assert_allclose(position, optimum, atol=1e-6)


@pytest.mark.parametrize(
    ("gain_ratio", "max_gain"), [(1.05, BOLD_MAX_GAIN), (1.2, CAUTIOUS_MAX_GAIN)]
)
def test_a_step_that_gains_more_than_predicted_makes_the_next_cautious(gain_ratio, max_gain):
    first = TrustRegion(np.ones(1), np.zeros(1))
    assert first.max_gain == CAUTIOUS_MAX_GAIN < 1
    assert first.after_step(np.ones(1), gain_ratio).max_gain == max_gain
