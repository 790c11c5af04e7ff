"""The contents of calibrated.yaml, which summarises a study.

The keys and their order are public, and docs/reference/results.md describes them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array, divide_or_zero, nan_to_none
from tipcal.model.python import Model
from tipcal.notices import Code, Notice
from tipcal.outcome.answers import answer_entries, answer_warnings, warning_entries
from tipcal.outcome.measurement import held_values
from tipcal.outcome.no_effect import describe_no_effect
from tipcal.outcome.observed import describe_observed
from tipcal.outcome.reliance import describe_narrowing, describe_nearest, describe_reliance
from tipcal.outcome.responses import describe_fit, describe_response_holds, response_cautions
from tipcal.outcome.threshold_cautions import threshold_cautions
from tipcal.records.forced import MeanStates
from tipcal.records.netcdf import FORMAT_VERSION
from tipcal.records.progress import Progress, Status
from tipcal.records.results import FinalCheck, History, Measurement
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.search.holds import Holds
from tipcal.study.experiment import Experiment
from tipcal.study.study import THRESHOLD_GOALS, Study
from tipcal.tipping.question import Records
from tipcal.version import __version__

_MIN_IMPORTANT_SHARE = 0.05
"""A parameter is listed under `mattered` if it made this share of all contributions, by absolute
size. A smaller share would lengthen the list with minor parameters, and a larger one would leave
out some that the result depends on."""


def summarise(study: Study, records: Records) -> dict[str, Any]:
    """Return the contents of calibrated.yaml, as plain Python values, from the final stages."""
    check, history, sweep = records["check"], records["history"], records.get("sweep")
    progress = check.progress
    measurement = check.measurement
    summary: dict[str, Any] = {
        "status": history.status,
        "reason": history.reason,
        "parameters": _by_name(study.parameters, history.parameter_value[-1]),
    }
    for key, version in (("before", INITIAL), ("after", CALIBRATED)):
        summary[key] = _describe_model(study, history, measurement, version)
        if check.mean_states is not None:
            summary[key] |= _describe_mean_state(study, check.mean_states, version)
        summary[key] |= answer_entries(study, records, version)
        if sweep is not None:
            summary[key]["collapse"] = float(sweep.collapse[version])
            summary[key]["recovery"] = float(sweep.recovery[version])
    if measurement is not None or check.mean_states is not None:
        summary["holds"] = _describe_holds(study, check)
        summary |= _describe_parameter_roles(study, progress)
    if measurement is not None and measurement.comparison is not None:
        summary["observed"] = describe_observed(study, progress, measurement)
    if progress.narrowing is not None and progress.status is Status.CONVERGED:
        summary["narrowing"] = describe_narrowing(study, progress)
    if progress.has_stalled and progress.status is Status.CONVERGED:
        summary["stalled"] = True
    if progress.exploration is not None:
        summary["exploration"] = dataclasses.asdict(progress.exploration)
    if study.settings.goal in THRESHOLD_GOALS and "holds" in summary and not progress.nearest:
        summary["rests_on"] = describe_reliance(study, check)
    if progress.nearest is not None:
        summary["nearest"] = describe_nearest(study, progress)
    first_warnings: list[Notice] = []
    if response := progress.best and progress.best.response:
        if response.best is not None:
            summary["holds"] = summary.get("holds", {}) | describe_response_holds(study, response)
            summary["best_fit"] = describe_fit(study, response.best)
            if misfit := summary["best_fit"].get("misfit_in_words"):
                first_warnings.append(Code.MISFIT.notice(misfit))
        first_warnings += response_cautions(study, response)
    if study.settings.starts > 1:
        summary["starts"] = _describe_starts(study, check)
    return summary | {
        "method": progress.method or study.settings.method,
        "method_reason": progress.method_reason or "it was asked for",
        **_describe_cost(records),
        **({"fixed_parameter_steps": steps} if (steps := check.fixed_parameter_steps) else {}),
        **warning_entries([*first_warnings, *_all_warnings(study, records)]),
        **describe_provenance(study),
    }


def describe_provenance(study: Experiment[Any]) -> dict[str, Any]:
    """Return the last entries of calibrated.yaml, which say what made it."""
    return {
        "time_unit": study.model.time_unit,
        "format_version": FORMAT_VERSION,
        "tipcal_version": __version__,
        "seed": study.settings.seed,
        "model_hash": study.source.fingerprint,
        "settings": study.settings.model_dump(mode="json", exclude_defaults=True),
    }


def _by_name(names: list[str], values: Array) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def _describe_model(
    study: Study, history: History, measurement: Measurement | None, version: int
) -> dict[str, Any]:
    """Return the parameters, stability and mean state of the starting or the calibrated model."""
    history_row = 0 if version == INITIAL else -1
    entries: dict[str, Any] = {
        "parameters": _by_name(study.parameters, history.parameter_value[history_row])
    }
    if measurement is None:
        return entries
    entries |= {
        "eigenvalue": float(measurement.eigenvalue[version]),
        "eigenvalue_error": float(measurement.eigenvalue_error[version]),
        "eigenvalue_interval": measurement.eigenvalue_interval[version].tolist(),
        "timescale": float(measurement.timescale[version]),
        "timescale_interval": measurement.timescale_interval[version].tolist(),
        "mean": _by_name(study.tracked, history.observable_mean[history_row]),
    }
    has_noise = not isinstance(study.model, Model) or study.model.has_noise
    if has_noise and np.isfinite(measurement.std[version]).all():
        entries["std"] = _by_name(study.tracked, measurement.std[version])
    if measurement.decay_time is not None and measurement.period is not None:
        assert measurement.decay_time_error is not None
        entries["slowest_mode"] = {
            "decay_time": nan_to_none(measurement.decay_time[version]),
            "period": nan_to_none(measurement.period[version]),
        }
        entries["decay_time_error"] = nan_to_none(measurement.decay_time_error[version])
    return entries


def _describe_mean_state(study: Study, states: MeanStates, version: int) -> dict[str, Any]:
    """Return the time means of a model that need not come to rest, with their errors."""
    return {
        "mean": _by_name(study.tracked, states.mean[version]),
        "mean_error": _by_name(study.tracked, states.mean_error[version]),
        "std": _by_name(study.tracked, states.std[version]),
    }


def _describe_holds(study: Study, check: FinalCheck) -> dict[str, Any]:
    """Return, for each hold, the value that was wanted and that of the calibrated model."""
    holds = Holds.of(study, check.progress)
    errors = None
    if check.mean_states is not None:
        values = check.mean_states.mean[CALIBRATED, holds.tracked_indices]
        errors = check.mean_states.mean_error[CALIBRATED, holds.tracked_indices]
    else:
        assert check.measurement is not None
        values = held_values(holds, check.progress.point, check.measurement)
    margins = holds.tolerance - np.abs(values - holds.centre)
    return {
        name: {
            "wanted": float(holds.centre[i]),
            "tolerance": float(holds.tolerance[i]),
            "value": float(values[i]),
            "margin": float(margins[i]),
            "met": bool(margins[i] >= 0),
            **({} if errors is None else {"error": float(errors[i])}),
        }
        for i, name in enumerate(holds.names)
    }


def _describe_parameter_roles(study: Study, progress: Progress) -> dict[str, Any]:
    """Return which parameters ended on a bound, and each one's share in the change of stability."""
    names = study.parameters
    active_bounds = study.space(progress.scale).active_bounds(progress.point.equilibrium.values)
    contributions = progress.contribution
    if contributions is None:
        contributions = np.zeros(len(study.free_indices))
    magnitudes = np.abs(contributions)
    largest_first = np.argsort(-magnitudes, kind="stable")
    absolute_shares = divide_or_zero(magnitudes[largest_first], magnitudes.sum())
    # Among many parameters none may have a large share, so those that make up half also count.
    in_first_half = (absolute_shares.cumsum() - absolute_shares < 0.5) & (absolute_shares > 0)
    important = largest_first[(absolute_shares >= _MIN_IMPORTANT_SHARE) | in_first_half]
    signed_shares = divide_or_zero(contributions, contributions.sum())
    return {
        "on_bounds": {names[i]: side for i, side in active_bounds.items()},
        "mattered": [names[i] for i in important],
        # Adding zero turns -0.0 into 0.0.
        "influence": {names[i]: round(float(signed_shares[i]), 4) + 0.0 for i in largest_first},
    }


def _describe_starts(study: Study, check: FinalCheck) -> dict[str, Any]:
    """Return how well the searches from different initial parameter values agree.

    The spreads are over the searches that meet the holds, or over all if none does.
    """
    parameters = check.final_parameters
    eigenvalues = check.final_eigenvalue
    if check.final_feasible.any():
        parameters = parameters[check.final_feasible]
        eigenvalues = eigenvalues[check.final_feasible]
    return {
        "best": check.best_start,
        "eigenvalues": [nan_to_none(value) for value in check.final_eigenvalue],
        "holds_met": check.final_feasible.tolist(),
        "eigenvalue_spread": [nan_to_none(eigenvalues.min()), nan_to_none(eigenvalues.max())],
        "parameter_spread": {
            name: [float(parameters[:, i].min()), float(parameters[:, i].max())]
            for i, name in enumerate(study.parameters)
        },
    }


def _describe_cost(records: Records) -> dict[str, int]:
    """Return the counts of iterations, model steps and launches.

    The runs that confirm a threshold are counted apart from the rest.
    """
    history: History = records["history"]
    cost = {
        "iterations": len(history.iteration) - 1,
        "model_steps": int(history.model_steps[-1]),
        "launches": 0 if history.launches is None else int(history.launches[-1]),
        "confirmation_steps": 0,
        "confirmation_launches": 0,
    }
    if sweep := records.get("sweep"):
        cost["launches"] += int(sweep.sweep_launches or 0)
    if threshold := records.get("threshold"):
        cost["model_steps"] += threshold.threshold_steps
        cost["launches"] += int(threshold.threshold_launches or 0)
        cost["confirmation_steps"] = threshold.confirmation_steps or 0
        cost["confirmation_launches"] = threshold.confirmation_launches or 0
    if forced := records.get("forced"):
        cost["model_steps"] += forced.forced_steps
        cost["launches"] += forced.forced_launches or 0
    return cost


def _all_warnings(study: Study, records: Records) -> Iterator[Notice]:
    """Yield the warnings of the search and the final check, the sweep, and the questions."""
    history, sweep, threshold = records["history"], records.get("sweep"), records.get("threshold")
    warnings = history.notice + history.warnings
    # history.nc warns of parameters without effect before they have been tried under the forcing.
    if threshold is not None and threshold.threshold_idle is not None:
        warnings = [notice for notice in warnings if notice.code is not Code.NO_EFFECT]
        if threshold.threshold_idle.any():
            warnings.append(describe_no_effect(study, threshold.threshold_idle))
    yield from warnings
    yield from sweep.problems if sweep else ()
    yield from answer_warnings(study, records)
    yield from threshold_cautions(study, threshold, sweep)
