"""One-sided differences adapt their offset to the model and the bounds."""

import math

import numpy as np
import pytest

from tipcal.errors import ModelFailure
from tipcal.statistics.finite_differences import one_sided_difference

UNBOUNDED = (-math.inf, math.inf)


class Exponential:
    """The change exp(offset) − 1 of a model that works only for offsets in a range."""

    def __init__(self, lowest=-math.inf, highest=math.inf):
        self.lowest = lowest
        self.highest = highest
        self.offsets = []

    def __call__(self, offset):
        self.offsets.append(offset)
        if not self.lowest <= offset <= self.highest:
            raise ModelFailure(f"no answer at {offset:g}")
        return math.expm1(offset)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_error_of_the_slope_is_of_first_order(sign):
    offsets = sign * np.logspace(-2, -5, 4)
    differences = [one_sided_difference(Exponential(), offset, UNBOUNDED) for offset in offsets]
    errors = [difference.result / difference.offset - 1 for difference in differences]
    np.testing.assert_allclose(errors, offsets / 2, rtol=5e-3)


def test_an_offset_that_works_costs_one_evaluation():
    model = Exponential()
    difference = one_sided_difference(model, 0.1, UNBOUNDED)
    assert model.offsets == [0.1]
    assert (difference.offset, difference.result, difference.failure) == (0.1, math.expm1(0.1), "")


def test_an_offset_that_fails_is_reversed():
    model = Exponential(highest=0)
    difference = one_sided_difference(model, 0.1, UNBOUNDED)
    assert model.offsets == [0.1, -0.1]
    assert (difference.offset, difference.result) == (-0.1, math.expm1(-0.1))


def test_an_offset_that_fails_both_ways_shrinks_tenfold():
    model = Exponential(lowest=0, highest=0.02)
    difference = one_sided_difference(model, 0.1, UNBOUNDED)
    assert model.offsets == pytest.approx([0.1, -0.1, -0.01, 0.01])
    assert difference.offset == pytest.approx(0.01)


def test_an_effect_that_is_too_large_is_scaled_to_the_one_wanted():
    difference = one_sided_difference(
        lambda offset: 50 * offset,
        0.1,
        UNBOUNDED,
        relative_effect=lambda change: change / 0.03,
        max_effect=2,
    )
    assert (difference.offset, difference.result) == pytest.approx((0.03 / 50, 0.03))


def test_a_large_effect_is_kept_if_every_smaller_offset_fails():
    difference = one_sided_difference(Exponential(lowest=0.1), 0.1, UNBOUNDED, lambda change: 5)
    assert (difference.offset, difference.result, difference.failure) == (0.1, math.expm1(0.1), "")


def test_an_offset_is_cut_at_a_bound_and_not_reversed_across_the_other():
    model = Exponential(highest=0.01)
    difference = one_sided_difference(model, 0.1, (0, 0.05))
    assert model.offsets == pytest.approx([0.05, 0.005])
    assert difference.offset == pytest.approx(0.005)


def test_a_parameter_that_cannot_move_is_not_evaluated():
    model = Exponential()
    difference = one_sided_difference(model, 0.1, (0, 0))
    assert not model.offsets
    assert (difference.offset, difference.result) == (0, None)
    assert "bounds" in difference.failure


def test_if_every_offset_fails_there_is_no_slope_and_the_last_failure_is_given():
    model = Exponential(lowest=0, highest=0)
    difference = one_sided_difference(model, 1, UNBOUNDED)
    assert model.offsets == pytest.approx([1, -1, -0.1, 0.1, 0.01, -0.01, -0.001])
    assert (difference.offset, difference.result) == (0, None)
    assert difference.failure == "no answer at -0.001"


def test_an_error_that_is_no_failure_of_the_model_is_not_hidden():
    with pytest.raises(ZeroDivisionError):
        one_sided_difference(lambda offset: offset / 0, 0.1, UNBOUNDED)
