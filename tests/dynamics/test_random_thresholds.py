"""A sample of benchmarks/random_thresholds.py: each form once, with seeds of its own."""

import os
import shutil

import pytest
import random_models
import random_programs


@pytest.mark.parametrize("seed", range(600, 600 + len(random_models.FORMS)))
@pytest.mark.slow
def test_a_hidden_normal_form_is_found_and_confirmed(seed):
    case = random_models.random_case(seed, sizes=(1, 3, 8, 21, 65))
    found = case.found()["before"]
    assert case.verdict(found) == "right" and found["threshold_confirmed"], (case.name, found)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    if shutil.which("cc") is None:
        assert not os.environ.get("CI"), "CI must install a C compiler"
        pytest.skip("there is no C compiler")
    return random_programs.build(tmp_path_factory.mktemp("program"))


@pytest.mark.parametrize("seed", range(700, 700 + len(random_programs.FORMS)))
@pytest.mark.parametrize(("level", "allowed"), [(3e-5, ["right"]), (1e-2, ["right", "unknown"])])
@pytest.mark.slow
def test_a_bracket_holds_the_truth_in_spite_of_drift_and_internal_variability(
    program, seed, level, allowed
):
    case = random_programs.random_case(program, seed, level)
    summary = case.found()
    assert case.verdict(summary) in allowed, (case.name, summary["before"])
