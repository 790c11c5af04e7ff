"""A stage sees only what its stored description covers."""

import pytest
import toys

from tipcal.api.studies import make_study
from tipcal.stages.wiring import describe_stage, settings_keys

FORCED = {"threshold": {"parameter": "source", "limit": 1}, "collapse": {"x": {"above": 5}}}
TUNED = {"parameters": ["rate"], "goal": "latest", **FORCED}


def study_with(parameters=(), **settings):
    return make_study(toys.relaxation(), parameters, **settings)


@pytest.mark.parametrize(
    "name", ["parameters", "free_indices", "tracked", "threshold", "question", "setup", "questions"]
)
def test_what_follows_from_an_undeclared_setting_is_hidden(name):
    study = study_with(**TUNED)
    assert getattr(study, name) is not None
    with pytest.raises(AttributeError):
        getattr(study.restricted(settings_keys(study, "equilibrium", 1)), name)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"method": "direct"}, {"method": "direct", "parameters": ["rate"]}),
        ({"method": "direct", **TUNED}, {"method": "ensemble", **TUNED}),
    ],
)
def test_first_states_that_are_reached_in_different_ways_are_told_apart(one, other):
    first, second = (describe_stage(study_with(**each), "equilibrium", 1) for each in (one, other))
    assert first != second


def test_the_first_equilibrium_does_not_depend_on_which_parameters_are_free():
    first, second = (study_with([name]) for name in ("rate", "source"))
    assert describe_stage(first, "equilibrium", 1) == describe_stage(second, "equilibrium", 1)
