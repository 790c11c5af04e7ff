"""The earlier results and the settings on which each stage of a study depends.

A stored result is reused for as long as these are unchanged, so the tables must be complete. A
stage that reads a setting which is not listed for it raises an error.
"""

from typing import Any

from tipcal.methods.registry import METHODS, method_of
from tipcal.study.experiment import Experiment
from tipcal.study.questions import FORCED_KEYS
from tipcal.study.study import Study

STAGE_INPUTS: dict[str, tuple[str, ...]] = {
    "equilibrium": ("update",),
    "fixed_run": ("update", "equilibrium"),
    "var_fit": ("update", "equilibrium", "fixed_run"),
    "noise": ("update", "var_fit"),
    "varied_run": ("update", "fixed_run", "var_fit", "noise"),
    "second_order_fit": ("fixed_run", "var_fit", "noise", "varied_run"),
    "update": ("update", "equilibrium", "var_fit", "noise", "varied_run", "second_order_fit"),
}
"""The seven stages of an iteration in their order, each with the stages whose results it needs. As
an input, `update` is the result of the previous iteration."""

MEASURING_STAGES = ("equilibrium", "fixed_run", "var_fit")
"""The stages that run once more after the last iteration, to measure its proposal."""

SKIPPED_IF_HALTED = {
    "fixed_run": ("equilibrium",),
    "noise": ("var_fit",),
    "varied_run": ("var_fit",),
    "second_order_fit": ("var_fit", "varied_run"),
}
"""Each of these stages is skipped if one of those listed halts: that is, if it stops the search,
rejects the step or fails. Besides, an update that halts cancels all the later iterations."""

_DERIVED_KEYS = "is_only_measured", "tunes_threshold"
"""These keys are no settings, but attributes of the study."""
_MODEL_KEYS = ("model", "preset", "set", "equilibration", "is_only_measured")
_STUDY_KEYS = {
    "equilibrium": _MODEL_KEYS,
    "fixed_run": ("observables", "seed", "method", "members", "fixed_run", "tunes_threshold"),
    "var_fit": ("stability", "observations"),
    "noise": ("parameters",),
    "varied_run": (),
    "second_order_fit": (),
    "update": ("update", "goal", "target", "hold"),
    "scatter": ("starts",),
    "check": ("iterations", "check"),
    "history": (),
    "sweep": ("sweep",),
    "threshold": ("threshold", "threshold.confirm", "collapse"),
    "forced": (*FORCED_KEYS, "scenario.rescue"),
    "summary": (),
    "figures": (),
}
"""The stages of a study in their order, each with the settings that it is the first to use."""
_COST_KEYS = {
    "baseline": (
        *_MODEL_KEYS,
        "observables",
        "seed",
        "parameters",
        "baseline_steps",
        "baseline_repeats",
    ),
    "subset": ("repeats", "first_length", "increment", "max_length"),
    "cost": ("subsets",),
    "cost_figures": (),
}
"""The stages of a cost study in their order, each with the settings that it is the first to use."""


def settings_keys(study: Experiment[Any], stage: str, number: int = 0) -> list[str]:
    """Return the keys of the settings on which a stage depends, in the iteration `number`.

    These are the keys that it is the first to use, and those of all the stages before it.
    """
    keys_by_stage = _STUDY_KEYS if isinstance(study, Study) else _COST_KEYS
    stages = list(keys_by_stage)
    # After the first iteration, every stage follows an update and so inherits all its settings.
    last_stage = "update" if number > 1 else stage
    upstream = stages[: stages.index(last_stage) + 1]
    keys = [key for name in upstream for key in keys_by_stage[name]]
    if isinstance(study, Study):
        keys += [key for key, first_user in _special_keys(study).items() if first_user in upstream]
    return keys


def describe_stage(study: Experiment[Any], stage: str, number: int = 0) -> dict[str, Any]:
    """Return all that a stage's result depends on, apart from the results of other stages.

    Under "derived" are a few facts that follow from settings on which it does not otherwise depend.
    """
    keys = settings_keys(study, stage, number)
    derived = {key: getattr(study, key) for key in _DERIVED_KEYS if key in keys}
    if isinstance(study, Study):  # Such a method does not begin by bringing the model to rest.
        derived["is_from_time_means"] = method_of(study).measures_threshold
    return study.describe(keys) | {"derived": derived}


def _special_keys(study: Study) -> dict[str, str]:
    """Return the keys that the study's method or goal adds, each with the first stage to use it."""
    first_users = dict(method_of(study).first_stage_to_redo_by_key)
    if study.settings.threshold is None:  # Then a scenario says where to seek the bifurcation.
        first_users.setdefault("scenario", "threshold")
    if study.tunes_threshold:  # Then every iteration finds the threshold, in `fixed_run`.
        key_that_names_forcing = "threshold" if study.settings.threshold else "sweep"
        first_users |= dict.fromkeys(
            (key_that_names_forcing, "collapse", *FORCED_KEYS), "fixed_run"
        )
    if study.fitted:  # Then every iteration runs the model under the records' forcing.
        first_users["observations"] = "fixed_run"
    if fallback := method_of(study).fallback_without_equilibrium(study):
        first_users |= fallback.first_stage_to_redo_by_key
    # All results depend on the keys by which the method is chosen.
    return first_users | dict.fromkeys(METHODS[study.settings.method].chosen_by, "equilibrium")
