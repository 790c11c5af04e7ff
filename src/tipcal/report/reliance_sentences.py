"""What a range rests on, in plain sentences for the report and the terminal.

`summary` is the contents of calibrated.yaml. A hold is a quantity that is kept within a tolerance,
and it binds if the search has used all of that.
"""

from collections.abc import Mapping
from typing import Any

from tipcal.config.study import Study
from tipcal.text import format_quantity

Entries = Mapping[str, Any]

_PARAMETERS_NAMED = 2
"""A sentence names this many fixed parameters for each end. The report's table has more."""


def describe_reliance(study: Study, summary: Entries) -> str:
    """Return sentences on which holds bind, and on what the fixed parameters could change."""
    ends = {name: summary[name] for name in ("earliest", "latest") if name in summary}
    if not ends or not all("rests_on" in end for end in ends.values()):
        return ""
    sections = [end["rests_on"] for end in ends.values()]
    binding = list(dict.fromkeys(name for section in sections for name in section["binding"]))
    idle = [name for name in sections[0]["not_binding"] if name not in binding]
    sentences = [f"The holds that bind are {', '.join(binding)}."]
    if not binding:
        sentences = ["No hold binds, so the range rests on the bounds and not on observations."]
    elif idle:
        sentences.append(f"These bind neither end: {', '.join(idle)}.")
    shifts = [text for name, end in ends.items() if (text := _describe_shifts(study, name, end))]
    if shifts:
        sentences.append(f"If one fixed parameter were free by 10 %, {', and '.join(shifts)}.")
    elif any(section["fixed_parameters"] is None for section in sections):
        sentences.append("What the fixed parameters would change was not measured.")
    return " ".join(sentences)


def quantity_of_end(study: Study, end: Entries) -> tuple[str, str]:
    """Return the name and the unit of the quantity that one end's shifts refer to."""
    if study.settings.scenario is None:
        return "threshold", study.unit(study.threshold.parameter if study.threshold else "")
    if end.get("tipping_time") is None:
        return "critical scale", "1"
    return "tipping time", study.model.time_unit


def _describe_shifts(study: Study, name: str, end: Entries) -> str:
    """Return a clause on the fixed parameters that would move one end most, or ""."""
    quantity, unit = quantity_of_end(study, end)
    shifts = [
        f"{format_quantity(float(format(row['shift'], '.2g')), unit)} for {row['parameter']}"
        for row in (end["rests_on"]["fixed_parameters"] or ())[:_PARAMETERS_NAMED]
    ]
    return f"the {name} {quantity} would move by {' or '.join(shifts)}" if shifts else ""
