"""The warning about tuned parameters that change no output."""

from types import SimpleNamespace

import numpy as np

from tipcal.outcome.no_effect import revise_no_effect_warning

STUDY = SimpleNamespace(parameters=["a", "b"])
STORED_WARNING = (
    "Changing a, b changes nothing in short runs from the equilibrium: the output stays the same "
    "to the last digit. It may act only in other states, or the model may not read it."
)
"""This is the sentence as existing files hold it, so it must not be edited."""


def test_a_stored_warning_is_withdrawn_for_parameters_that_act_under_the_forcing():
    warnings = [STORED_WARNING, "Another warning."]
    both, only_b, neither = np.array([[True, True], [False, True], [False, False]])
    assert revise_no_effect_warning(STUDY, warnings, both, neither) == ["Another warning."]
    assert revise_no_effect_warning(STUDY, warnings, both, only_b) == [
        "Another warning.",
        STORED_WARNING.replace("a, b", "b"),
    ]
