"""The contents of calibrated.yaml."""

import copy
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import UNKNOWN
from tipcal.outcome.idle import describe_idle
from tipcal.outcome.observed import describe_observed
from tipcal.outcome.threshold import describe_threshold, or_none, threshold_cautions
from tipcal.records.iteration import Narrowing, Progress, Status
from tipcal.records.netcdf import FORMAT_VERSION
from tipcal.records.results import (
    FinalCheck,
    History,
    Measurement,
    SweepRecord,
    ThresholdRecord,
)
from tipcal.search.holds import Holds
from tipcal.search.parameter_space import ParameterSpace
from tipcal.version import __version__

_MATTERS = 0.05  # of all contributions by size; if there are many, the largest half matters


def summarise(
    study: Study,
    check: FinalCheck,
    history: History,
    sweep: SweepRecord | None,
    threshold: ThresholdRecord | None,
) -> dict[str, Any]:
    progress, checked = check.progress, check.measurement
    summary: dict[str, Any] = {
        "status": history.status,
        "reason": history.reason,
        "parameters": _named(study.parameters, history.parameter_value[-1]),
    }
    for row, name in ((0, "before"), (-1, "after")):
        summary[name] = {"parameters": _named(study.parameters, history.parameter_value[row])}
        if checked is not None:
            summary[name] |= {
                "eigenvalue": float(checked.eigenvalue[row]),
                "eigenvalue_error": float(checked.eigenvalue_error[row]),
                "eigenvalue_interval": checked.eigenvalue_interval[row].tolist(),
                "timescale": float(checked.timescale[row]),
                "timescale_interval": checked.timescale_interval[row].tolist(),
                "mean": _named(study.tracked, history.observable_mean[row]),
            }
            if np.isfinite(checked.std[row]).all():
                summary[name]["std"] = _named(study.tracked, checked.std[row])
        if checked and checked.decay_time is not None and checked.period is not None:
            decay, period = or_none(checked.decay_time[row]), or_none(checked.period[row])
            assert checked.decay_time_error is not None
            summary[name]["slowest_mode"] = {"decay_time": decay, "period": period}
            summary[name]["decay_time_error"] = or_none(checked.decay_time_error[row])
        if threshold is not None:
            summary[name] |= describe_threshold(study, threshold, row)
    warnings = [*history.notice.splitlines(), *history.warnings.splitlines()]
    if checked and checked.idle is not None and threshold and threshold.threshold_idle is not None:
        # The history was written before these parameters were tried under the forcing.
        warnings = [text for text in warnings if text != describe_idle(study, checked.idle)]
        if threshold.threshold_idle.any():
            warnings.append(describe_idle(study, threshold.threshold_idle))
    if checked is not None:
        summary["holds"] = _holds(study, progress, checked)
        summary |= _roles(study, progress)
        if checked.comparison is not None:
            summary["observed"] = describe_observed(study, progress, checked)
    if sweep is not None:
        for row, name in enumerate(("before", "after")):
            summary[name]["collapse"] = float(sweep.collapse[row])
            summary[name]["recovery"] = float(sweep.recovery[row])
        warnings += sweep.problems.splitlines()
    warnings += threshold_cautions(study, threshold, sweep)
    if progress.narrowing is not None and progress.status is Status.CONVERGED:
        summary |= _narrowing(study, progress.narrowing)
    if study.settings.starts > 1:
        summary["starts"] = _starts(study, check)
    launches = (
        None if history.launches is None else history.launches[-1],
        sweep.sweep_launches if sweep else None,
        threshold.threshold_launches if threshold else None,
    )
    return summary | {
        "method": progress.method or study.settings.method,
        "method_reason": progress.method_reason or "it was asked for",
        "iterations": len(history.iteration) - 1,
        "model_steps": int(history.model_steps[-1])
        + (threshold.threshold_steps if threshold else 0),
        "launches": int(sum(filter(None, launches))),
        "confirmation_steps": (threshold and threshold.confirmation_steps) or 0,
        "confirmation_launches": (threshold and threshold.confirmation_launches) or 0,
        "warnings": warnings,
        "time_unit": study.model.time_unit,
        "format_version": FORMAT_VERSION,
        "tipcal_version": __version__,
        "seed": study.settings.seed,
        "model_hash": study.source.fingerprint,
        "settings": study.settings.model_dump(mode="json", exclude_defaults=True),
    }


def _named(names: list[str], values: Array) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _holds(study: Study, progress: Progress, checked: Measurement) -> dict[str, Any]:
    holds = Holds.of(study, progress)
    values = holds.values(
        progress.point.equilibrium.outputs, checked.std[1], checked.record_statistics
    )
    margins = holds.tolerance - np.abs(values - holds.centre)
    return {
        name: {
            "wanted": float(holds.centre[i]),
            "tolerance": float(holds.tolerance[i]),
            "value": float(values[i]),
            "margin": float(margins[i]),
            "met": bool(margins[i] >= 0),
        }
        for i, name in enumerate(holds.names)
    }


def _roles(study: Study, progress: Progress) -> dict[str, Any]:
    """Which parameters sit on a bound, and what each did for the change of stability."""
    sides = ParameterSpace.during(study, progress).bounds_met(progress.point.equilibrium.values)
    owed = np.zeros(len(study.free)) if progress.contribution is None else progress.contribution
    shares = divide_or_zero(owed, owed.sum())
    order = np.argsort(-np.abs(owed), kind="stable")
    sizes = divide_or_zero(np.abs(owed[order]), np.abs(owed).sum())
    mattered = order[(sizes >= _MATTERS) | ((sizes.cumsum() - sizes < 0.5) & (sizes > 0))]
    return {
        "on_bounds": {study.parameters[i]: side for i, side in sides.items()},
        "mattered": [study.parameters[i] for i in mattered],
        "influence": {study.parameters[i]: round(float(shares[i]), 4) + 0.0 for i in order},
    }


def _narrowing(study: Study, found: Narrowing) -> dict[str, Any]:
    """How far the threshold would move, for each hold and bound that matters; largest first."""
    holds = zip(study.holds, () if found.by_hold is None else found.by_hold, strict=True)
    rows: list[dict[str, Any]] = [{"hold": name, "shift": shift} for name, shift in holds]
    for name, shift, bound in zip(study.parameters, found.by_bound, found.bound, strict=True):
        rows.append({"parameter": name, "bound": float(bound), "shift": shift})
    least = 1e-6 * max(np.nan_to_num([abs(row["shift"]) for row in rows]))
    rows = [
        row | {"shift": or_none(row["shift"])} for row in rows if not abs(row["shift"]) <= least
    ]
    return {"narrowing": sorted(rows, key=lambda row: -abs(row["shift"] or np.inf))}


def with_far_end(summary: dict[str, Any], latest: dict[str, Any]) -> dict[str, Any]:
    """The summary of a range, from those of its two searches."""
    ends = {
        name: {
            "parameters": own["parameters"],
            **{key: value for key, value in own["after"].items() if "threshold" in key},
            **{
                key: own[key]
                for key in ("holds", "observed", "status", "reason", "narrowing")
                if key in own
            },
        }
        # A copy, or YAML would write references in place of the values.
        for name, own in (("earliest", copy.deepcopy(summary)), ("latest", latest))
    }
    found = all(
        end.get("threshold_kind", UNKNOWN) != UNKNOWN
        and all(hold["met"] for hold in end["holds"].values())
        for end in ends.values()
    )
    span = {"threshold_range": [end["threshold"] for end in ends.values()]} if found else {}
    warnings = [
        f"For the latest: {text}" for text in latest["warnings"] if text not in summary["warnings"]
    ]
    if latest["status"] != Status.CONVERGED:
        warnings.append(
            f"The search for the latest ended as {latest['status']}. {latest['reason']}"
        )
    costs = {
        key: summary[key] + latest.get(key, 0) for key in ("model_steps", "confirmation_steps")
    }
    head = {key: summary[key] for key in ("status", "reason")}
    return head | span | ends | summary | {"warnings": summary["warnings"] + warnings} | costs


def _starts(study: Study, check: FinalCheck) -> dict[str, Any]:
    usable = check.final_feasible if check.final_feasible.any() else slice(None)
    ends, eigenvalues = check.final_parameters[usable], check.final_eigenvalue[usable]
    return {
        "best": check.best_start,
        "eigenvalues": check.final_eigenvalue.tolist(),
        "holds_met": check.final_feasible.tolist(),
        "eigenvalue_spread": [float(eigenvalues.min()), float(eigenvalues.max())],
        "parameter_spread": {
            name: [float(ends[:, i].min()), float(ends[:, i].max())]
            for i, name in enumerate(study.parameters)
        },
    }
