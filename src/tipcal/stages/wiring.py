"""Which records and which settings each stage depends on. Caching rests on these tables."""

from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.config.study import Study
from tipcal.methods.registry import method_of

NEEDS: dict[str, tuple[str, ...]] = {
    "equilibrium": ("update",),
    "fixed_run": ("update", "equilibrium"),
    "var_fit": ("update", "equilibrium", "fixed_run"),
    "noise": ("update", "var_fit"),
    "varied_run": ("update", "fixed_run", "var_fit", "noise"),
    "second_order_fit": ("fixed_run", "var_fit", "noise", "varied_run"),
    "update": ("update", "equilibrium", "var_fit", "noise", "varied_run", "second_order_fit"),
}
"""The seven stages, in order. As a need, `update` is the previous iteration's."""

MEASURING = ("equilibrium", "fixed_run", "var_fit")
"""The stages that are run once more, at the last proposal."""

CUT_BY = {
    "fixed_run": ("equilibrium",),
    "noise": ("var_fit",),
    "varied_run": ("var_fit",),
    "second_order_fit": ("var_fit", "varied_run"),
}
"""A stage has nothing to do if one of these halts. An update that halts ends its whole chain."""

_MODEL = ("model", "preset", "set", "equilibration")
_STUDY_KEYS = {
    "equilibrium": _MODEL,
    "fixed_run": ("observables", "seed", "method", "members", "fixed_run"),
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
    "summary": (),
    "figures": (),
}
_COST_KEYS = {
    "baseline": (
        *_MODEL,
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


def settings_keys(study: Experiment[Any], stage: str, number: int = 0) -> list[str]:
    """A stage depends on its own keys in the tables above, and on all those before them."""
    table, own = (
        (_STUDY_KEYS, method_of(study).keys) if isinstance(study, Study) else (_COST_KEYS, {})
    )
    if isinstance(study, Study) and study.tunes_threshold:
        along = "threshold" if study.settings.threshold else "sweep"
        own = own | {along: "fixed_run", "collapse": "fixed_run"}
    # From the first update on, everything that steers the search is upstream.
    upstream = list(table)[: list(table).index("update" if number > 1 else stage) + 1]
    return [key for name in upstream for key in table[name]] + [
        k for k in own if own[k] in upstream
    ]
