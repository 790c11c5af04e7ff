"""Which records and which settings each stage depends on. Caching rests on these tables."""

from tipcal.study import MODEL_KEYS, Study

NEEDS: dict[str, tuple[str, ...]] = {
    "equilibrium": ("update",),
    "fixed_run": ("update", "equilibrium"),
    "var_fit": ("update", "equilibrium", "fixed_run"),
    "noise": ("update", "var_fit"),
    "varied_run": ("update", "fixed_run", "var_fit", "noise"),
    "second_order_fit": ("var_fit", "noise", "varied_run"),
    "update": ("update", "equilibrium", "var_fit", "noise", "varied_run", "second_order_fit"),
}
"""The seven stages, in order. As a need, `update` is the previous iteration's."""

MEASURING = ("equilibrium", "fixed_run", "var_fit")
"""The stages that are run once more, at the last proposal."""

_RUN = (*MODEL_KEYS, "observables", "seed", "method", "members", "fixed_run", "safeguards")
_NOISE = (*_RUN, "parameters", "noise")
_VARIED = (*_NOISE, "varied_run")
_SEARCH = (*_VARIED, "update", "goal", "target", "hold")
_FIRST = {
    "equilibrium": MODEL_KEYS,
    "fixed_run": _RUN,
    "var_fit": _RUN,
    "noise": _NOISE,
    "varied_run": _VARIED,
    "second_order_fit": _VARIED,
}
_CHECKED = (*_SEARCH, "starts", "iterations", "check")
_BASELINE = (*MODEL_KEYS, "observables", "seed", "parameters", "baseline_steps", "baseline_repeats")
_SUBSET = (*_BASELINE, "repeats", "first_length", "increment", "max_length")
_CLOSING = {
    "scatter": (*_SEARCH, "starts"),
    "check": _CHECKED,
    "history": _CHECKED,
    **dict.fromkeys(["sweep", "summary", "figures"], (*_CHECKED, "sweep")),
    "baseline": _BASELINE,
    "subset": _SUBSET,
    **dict.fromkeys(["cost", "cost_figures"], (*_SUBSET, "subsets")),
}


def settings_keys(stage: str, number: int = 0) -> tuple[str, ...]:
    """From the first update on, everything that steers the search is upstream."""
    if stage in _CLOSING:
        return _CLOSING[stage]
    return _FIRST.get(stage, _SEARCH) if number == 1 else _SEARCH


def parts(stage: str, study: Study) -> list[str]:
    """The names of the jobs into which a stage fans out; none if it is one job."""
    members = study.settings.members
    suffixes = [f"member_{member + 1:03d}" for member in range(members)]
    if stage == "varied_run" and study.settings.method == "paired":
        # Numbered, because `k` and `K` would be one file on some systems.
        names = [f"{i + 1:03d}_{name}" for i, name in enumerate(study.parameters)]
        return [f"{n}_{suffix}" for n in names for suffix in suffixes] if members > 1 else names
    return suffixes if stage in ("fixed_run", "varied_run") and members > 1 else []
