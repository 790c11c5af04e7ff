"""What calibrated.yaml says an extreme answer rests on, and what would narrow its range.

Each shift is one of the quantity that the study's question gives, in the user's units.
"""

from typing import Any

import numpy as np

from tipcal.arrays import nan_to_none
from tipcal.methods.registry import method_of
from tipcal.records.progress import Progress
from tipcal.records.results import FinalCheck
from tipcal.search.fixed_parameters import changeable_parameters
from tipcal.study.study import Study

_NEGLIGIBLE = 1e-5
"""Shifts below this share of the distance to the threshold are taken for numerical error, and are
left out."""


Rows = list[dict[str, Any]]
"""A table in calibrated.yaml, with a `shift` in each row."""


def describe_narrowing(study: Study, progress: Progress) -> Rows:
    """Return how far the threshold would shift if each hold or bound were tighter, largest first.

    A shift of None, which is listed first, means that the holds could then not be met.
    """
    narrowing = progress.narrowing
    assert narrowing is not None
    hold_shifts = () if narrowing.by_hold is None else narrowing.by_hold
    rows: Rows = [
        {"hold": name, "shift": shift} for name, shift in zip(study.holds, hold_shifts, strict=True)
    ]
    if narrowing.by_response is not None:
        name = ", ".join(f"response({name})" for name in study.fitted)
        rows.append({"hold": name, "shift": narrowing.by_response})
    for i, name in enumerate(study.parameters):
        bound = float(narrowing.bound[i])
        rows.append({"parameter": name, "bound": bound, "shift": narrowing.by_bound[i]})
    return _largest_shifts(study, progress, rows)


def _largest_shifts(study: Study, progress: Progress, rows: Rows) -> Rows:
    """Return the rows whose `shift` is not negligible, largest first and in the user's units.

    They are given as shifts of the search's distance. Any that is NaN comes first, as None.
    """
    tipping = progress.point.tipping
    assert tipping is not None
    unit = study.question.in_user_units(tipping.forcing).per_distance
    rows = [
        row | {"shift": nan_to_none(unit * row["shift"])}
        for row in rows
        if np.isnan(row["shift"]) or abs(row["shift"]) > _NEGLIGIBLE * tipping.distance
    ]
    return sorted(rows, key=lambda row: -np.inf if row["shift"] is None else -abs(row["shift"]))


def describe_reliance(study: Study, check: FinalCheck) -> dict[str, Any]:
    """Return the section `rests_on`. Its `fixed_parameters` are None if they were not tried."""
    progress = check.progress
    binding = method_of(study, progress.point).policy(study, progress).binding_holds()
    all_holds = [*study.holds, *(f"response({name})" for name in study.fitted)]
    section: dict[str, Any] = {
        "binding": binding,
        "not_binding": [name for name in all_holds if name not in binding],
        "fixed_parameters": None,
    }
    if not changeable_parameters(study):
        section["fixed_parameters"] = []
    if (effects := check.fixed_parameters) is not None:
        columns = study.model.parameters, effects.value.tolist(), effects.shift
        rows = [
            {"parameter": name, "value": value, "shift": shift}
            for name, value, shift in zip(*columns, strict=True)
            if not np.isnan(shift)
        ]
        section["fixed_parameters"] = _largest_shifts(study, progress, rows)
    return section


def describe_nearest(study: Study, progress: Progress) -> dict[str, Any]:
    """Return the section `nearest` of an infeasible study."""
    nearest = progress.nearest
    assert nearest is not None
    values = nearest.parameters[study.free_indices].tolist()
    lead = None
    if nearest.helpful_parameter:
        lead = {
            "parameter": nearest.helpful_parameter,
            "value": nan_to_none(nearest.helpful_value or 0.0),
            "meets_holds": nearest.is_enough,
        }
    return {
        "parameters": dict(zip(study.parameters, values, strict=True)),
        "holds": dict(zip(study.holds, nearest.held_value.tolist(), strict=True)),
        "lead": lead,
    }
