"""What a range rests on, in plain sentences for the report and the terminal.

`summary` is the contents of calibrated.yaml. A hold binds if the search has used all of its
tolerance.
"""

from tipcal.outcome.answers import Entries, assessments_in
from tipcal.study.study import THRESHOLD_GOALS, Study
from tipcal.text import format_quantity

_PARAMETERS_NAMED = 2
"""A sentence names this many fixed parameters or constraints for each end. The report's tables have
more."""


def describe_reliance(study: Study, summary: Entries) -> str:
    """Return sentences on which holds bind, and on what the fixed parameters could change."""
    ends = extreme_ends(study, summary)
    if not ends or not all("rests_on" in end for end in ends.values()):
        return ""
    sections = [end["rests_on"] for end in ends.values()]
    binding = list(dict.fromkeys(name for section in sections for name in section["binding"]))
    idle = [name for name in sections[0]["not_binding"] if name not in binding]
    sentences = [
        f"The result is bound by the hold{'s' * (len(binding) > 1)} on {', '.join(binding)}."
    ]
    if not binding:
        sentences = ["No hold binds, so the range rests on the bounds and not on observations."]
    elif idle:
        sentences.append(f"Loosening {', '.join(idle)} would change nothing.")
    shifts = [text for name, end in ends.items() if (text := _describe_shifts(study, name, end))]
    if shifts:
        sentences.append(f"If one fixed parameter were free by 10 %, {', and '.join(shifts)}.")
    elif any(section["fixed_parameters"] is None for section in sections):
        sentences.append("What the fixed parameters would change was not measured.")
    else:
        sentences.append("No fixed parameter would move it, if it were free by 10 %.")
    return " ".join(sentences + [_describe_exploration(*pair) for pair in ends.items()])


def _describe_exploration(name: str, end: Entries) -> str:
    """Return a sentence on how far the search for one end has looked beyond its local optimum."""
    if "exploration" not in end:
        return f"The search for the {name} end tried no scattered models."
    found = end["exploration"]
    outcome = "and went on from a better one" if found["found_better"] else "and none did better"
    return (
        f"Beyond its local optimum, the search for the {name} end tried {found['models']} models "
        f"from {found['starts']} scattered starts, {outcome}."
    )


def describe_narrowing(study: Study, summary: Entries) -> list[str]:
    """Return a sentence for each end, on the tighter constraints that would move it in most."""
    sentences = []
    for name, end in extreme_ends(study, summary).items():
        quantity, unit = quantity_of_end(study, end)
        clauses = [
            f"{describe_constraint(row)} would "
            + (
                "make the holds impossible"
                if row["shift"] is None
                else f"move it by {_shift(row, unit)}"
            )
            for row in end.get("narrowing", ())[:_PARAMETERS_NAMED]
        ]
        if clauses:
            sentences.append(f"For the {name} {quantity}, {', and '.join(clauses)}.")
    return sentences


def describe_constraint(row: Entries) -> str:
    """Return the tighter constraint of one row of `narrowing`, as a noun phrase."""
    if "hold" in row:
        return f"a 10 % smaller tolerance on {row['hold']}"
    return f"a bound of {row['bound']:.3g} on {row['parameter']}"


def extreme_ends(study: Study, summary: Entries) -> dict[str, Entries]:
    """Return the sections "earliest" and "latest", or the one of them that the study sought."""
    if "latest" in summary:
        return {name: summary[name] for name in ("earliest", "latest")}
    if study.settings.goal not in THRESHOLD_GOALS:
        return {}
    keys = "status", "stalled", "narrowing", "exploration", "rests_on"
    own = {key: summary[key] for key in keys if key in summary}
    return {study.settings.goal: summary["after"] | own}


def _shift(row: Entries, unit: str) -> str:
    return format_quantity(float(format(row["shift"], ".2g")), unit)


def quantity_of_end(study: Study, end: Entries) -> tuple[str, str]:
    """Return the name and the unit of the quantity that one end's shifts refer to."""
    return study.question.quantity_of(assessments_in(study, end).get(study.question.name))


def _describe_shifts(study: Study, name: str, end: Entries) -> str:
    """Return a clause on the fixed parameters that would move one end most, or ""."""
    quantity, unit = quantity_of_end(study, end)
    shifts = [
        f"{_shift(row, unit)} for {row['parameter']}"
        for row in (end["rests_on"]["fixed_parameters"] or ())[:_PARAMETERS_NAMED]
    ]
    return f"the {name} {quantity} would move by {' or '.join(shifts)}" if shifts else ""
