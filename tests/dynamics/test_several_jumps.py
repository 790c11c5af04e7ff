"""Which of several jumps is the threshold, with and without a level of `collapse`."""

import math

import numpy as np
import programs
import pytest
import toys

import tipcal
from tipcal.notices import Code


def steps(x, p):
    """Return dx/dt of a model that jumps up by 0.1 at H = 1, by 0.2 at 1.4 and by 3 at 1.7."""
    return p.H + 0.1 * (x > 1) + 0.2 * (x > 1.5) + 3 * (x > 2) - p.a * x


def waves(x, p):
    """Return dx/dt of a model that has a fold at every π / 2 of H."""
    return p.H - p.a * x - np.sin(4 * x) / 2


FIRST_FOLD = math.pi / 6 + 3**0.5 / 4


@pytest.mark.parametrize("limit", [1.8, 3, 40])
@pytest.mark.slow
def test_the_first_jump_is_the_threshold_whatever_the_limit_and_all_are_listed(limit):
    result = toys.threshold_of(steps, [0], limit)
    assert result["threshold_bracket"][0] < 1 < result["threshold_bracket"][1]
    listed = [(jump["at"], jump["size"]) for jump in result["threshold_jumps"]]
    np.testing.assert_allclose(listed, [(1, 0.1), (1.4, 0.2), (1.7, 3)], atol=3e-3)
    assert Code.OTHER_JUMPS in toys.codes(result)


@pytest.mark.parametrize("limit", [1.8, 40])
@pytest.mark.slow
def test_collapse_says_which_jump_counts(limit):
    result = toys.threshold_of(steps, [0], limit, collapse={"x0": {"above": 4}})
    assert result["threshold"] == pytest.approx(1.7, 2e-3) and result["threshold_confirmed"]
    assert result["return_threshold"] == pytest.approx(-1.3, abs=0.01)


def test_collapse_says_which_jump_counts_in_a_program(tmp_path):
    rhs = {"x": "F + 0.1 * (x > 1) + 3 * (x > 2) - a * x"}
    model = programs.program(tmp_path, rhs, [0.1], {"a": 1.0, "F": 0.0}, dt=0.3, digits=".7g")
    settings = {"method": "auto", "pulse": {"parameter": "F"}, "collapse": {"x": {"above": 4}}}
    along = {"parameter": "F", "limit": 3}
    result = toys.calibrate(model, ["a"], iterations=0, threshold=along, **settings)[1]["before"]
    assert result["threshold_bracket"][0] < 1.9 < result["threshold_bracket"][1]
    assert [jump["at"] for jump in result["threshold_jumps"]] == pytest.approx([1, 1.9], 0.01)


@pytest.mark.slow
def test_collapse_says_which_fold_counts_in_a_smooth_model_and_its_calibration():
    collapse = {"x0": {"above": 2.5}}
    result = toys.threshold_of(waves, [0], 5, collapse=collapse)
    assert (result["threshold_kind"], result["threshold_confirmed"]) == ("fold", True)
    folds = FIRST_FOLD + math.pi / 2 * np.arange(3)
    assert result["threshold"] == pytest.approx(folds[1], 1e-5)
    assert [jump["at"] for jump in result["threshold_jumps"]] == pytest.approx(folds, 1e-5)

    parameters = {"a": 1.0, "H": 0.0}
    model = tipcal.Model(
        rhs=toys.uncompilable(waves), dt=0.2, state=[0], parameters=parameters, noise=1e-5
    )
    settings = {"goal": "earliest", "threshold": {"parameter": "H", "limit": 5}, "hold": {}}
    bounds = {"a": {"min": 0.9, "max": 1.1}}
    summary = toys.calibrate(model, bounds, method="auto", collapse=collapse, **settings)[1]
    x = (math.acos(-0.45) + math.tau) / 4
    assert summary["after"]["threshold"] == pytest.approx(0.9 * x + math.sin(4 * x) / 2, 1e-4)


@pytest.mark.parametrize("rhs", [steps, waves])
@pytest.mark.parametrize(
    ("level", "kind", "code"),
    [
        (0.3, "none", Code.NO_JUMP),
        (99, "none", Code.OTHER_JUMPS),
        (-1, "unknown", Code.THRESHOLD_UNKNOWN),
    ],
)
@pytest.mark.slow
def test_a_level_that_no_jump_passes(rhs, level, kind, code):
    result = toys.threshold_of(rhs, [0], 3, collapse={"x0": {"above": level}})
    assert (result["threshold"], result["threshold_kind"]) == (None, kind)
    assert kind != "unknown" or result["threshold_sought_to"] == 0
    assert code in toys.codes(result)
