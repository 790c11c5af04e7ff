"""What calibrated.yaml says about tipping: the threshold's entries, and warnings about it.

The threshold is the value of one parameter, the forcing, at which the equilibrium loses stability
and the model tips. The sweep is a slow ramp of a forcing, and its collapse is the forcing at which
the model tips on that ramp. Arrays have the starting model first and the calibrated one second.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.arrays import Array, nan_to_none
from tipcal.config.study import Study
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN
from tipcal.model.entries import array_name
from tipcal.outcome.threshold import stored_jumps
from tipcal.outcome.versions import CALIBRATED, INITIAL, name_of
from tipcal.records.results import SweepRecord, ThresholdRecord

_PATH_DEPENDENCE_NOTE = (
    "The bracket comes from runs that had settled as far as the outputs show. If the model has a "
    "slow pool (a slowly adjusting reservoir) that they do not show, the bracket can depend on how "
    "quickly the forcing was changed."
)

_MAX_MODE_VARIABLES, _MIN_RELATIVE_SHARE = 5, 0.05
"""`threshold_mode` lists up to so many variables, each with at least this fraction of the largest
one's share. threshold.nc has them all."""

_MAX_RAMP_LAG = 0.1
"""The user is warned if the ramp's collapse differs from the threshold by more than this share of
the distance to the threshold. Every ramp lags, so a much smaller share would warn of nearly all.
A larger one would let a misleading collapse pass."""

_MIN_THRESHOLD_SHIFT = 0.01
"""The threshold counts as moved against the goal if the distance to it changes by more than this
share. A smaller share would warn of the error with which the threshold is located, and a larger one
would hide real moves."""


def describe_threshold(study: Study, record: ThresholdRecord, version: int) -> dict[str, Any]:
    """Return the threshold's entries for the section `before` or `after` of calibrated.yaml."""
    kind = record.initial_kind if version == INITIAL else record.calibrated_kind
    why_unknown = record.initial_reason if version == INITIAL else record.calibrated_reason
    if kind == UNKNOWN and not why_unknown:  # The study failed, so no threshold was sought.
        return {}
    entries: dict[str, Any] = {
        "threshold": nan_to_none(record.threshold[version]),
        "threshold_kind": kind,
        "threshold_confirmed": _is_confirmed(record, version),
        "threshold_period": nan_to_none(record.threshold_period[version]),
        "return_threshold": nan_to_none(record.return_threshold[version]),
    }
    if why_unknown:
        entries["threshold_reason"] = why_unknown
    if kind in (NONE, UNKNOWN):
        entries["threshold_sought_to"] = float(record.threshold_sought_to[version])
    confirmed_between = record.threshold_confirmed_between
    if confirmed_between is not None and np.isfinite(confirmed_between[version]).all():
        entries["threshold_confirmed_between"] = confirmed_between[version].tolist()
    lower, upper = record.threshold_bracket[version].tolist()
    if upper > lower:
        entries["threshold_bracket"] = [lower, upper]
        if not study.model.state:  # An external program does not show its state.
            entries["threshold_note"] = _PATH_DEPENDENCE_NOTE
    if record.critical_mode is not None and np.isfinite(record.critical_mode[version]).all():
        entries["threshold_mode"] = _largest_shares(study, record.critical_mode[version])
    return entries | _describe_jumps(record, version, kind)


def _largest_shares(study: Study, shares: Array) -> dict[str, float]:
    """Return the variables with the largest shares in the critical mode. An array counts as one."""
    totals: dict[str, float] = defaultdict(float)
    for name, share in zip(study.model.state, shares.tolist(), strict=True):
        totals[array_name(name)] += share
    largest = sorted(totals.items(), key=lambda item: -item[1])[:_MAX_MODE_VARIABLES]
    least_share = _MIN_RELATIVE_SHARE * largest[0][1]
    return {name: float(f"{share:.3g}") for name, share in largest if share >= least_share}


def _is_confirmed(record: ThresholdRecord, version: int) -> bool | None:
    """Return whether runs at constant forcing confirm the threshold, or None if none were made."""
    if record.threshold_confirmed is None or math.isnan(record.threshold_confirmed[version]):
        return None
    return bool(record.threshold_confirmed[version])


def _describe_jumps(record: ThresholdRecord, version: int, kind: str) -> dict[str, Any]:
    """Return the entry that lists every loss of stability, unless the threshold is the only one."""
    jumps = [
        {
            "at": jump.forcing,
            "from": jump.before,
            "to": nan_to_none(jump.after),
            "size": nan_to_none(jump.after - jump.before),
        }
        for jump in stored_jumps(record, version)
    ]
    if len(jumps) > 1 or (jumps and kind == NONE):
        return {"threshold_jumps": jumps}
    return {}


def threshold_cautions(
    study: Study, thresholds: ThresholdRecord | None, sweep: SweepRecord | None
) -> Iterator[str]:
    """Yield warnings about the thresholds, the sweep's lag, and tipping against the study's goal.

    If no thresholds were sought, the sweep's collapse shows which way the tipping point has moved.
    """
    sweep_settings = study.settings.sweep
    if thresholds is not None and study.threshold is not None:
        yield from thresholds.problems.splitlines()
        if UNKNOWN in (thresholds.initial_kind, thresholds.calibrated_kind):
            return
        forcing_name = study.threshold.parameter
        distances = np.abs(thresholds.threshold - thresholds.branch_forcing[:, 0])
        if sweep and sweep_settings and sweep_settings.parameter == forcing_name:
            yield from _ramp_lag_warnings(study, forcing_name, thresholds, sweep, distances)
        # A model without a threshold counts as infinitely far from tipping.
        yield from _against_goal_warnings(study, forcing_name, np.nan_to_num(distances, nan=np.inf))
    elif sweep is not None and sweep_settings is not None:
        distances = np.abs(sweep.collapse - sweep.forcing[:, 0])
        yield from _against_goal_warnings(study, sweep_settings.parameter, distances)


def _against_goal_warnings(study: Study, forcing_name: str, distances: Array) -> Iterator[str]:
    """Yield a warning if a model tuned to be less stable tips later, or the reverse.

    `distances` holds each model's distance from its starting forcing to its tipping point.
    """
    target = study.settings.target
    if study.tunes_threshold or (target is not None and target.observed):
        return
    if study.goal_sign > 0:  # The goal is a less stable model.
        is_against_goal = distances[CALIBRATED] > (1 + _MIN_THRESHOLD_SHIFT) * distances[INITIAL]
        direction = "later"
        remedy = "`goal: earliest`"
    else:
        is_against_goal = distances[CALIBRATED] < (1 - _MIN_THRESHOLD_SHIFT) * distances[INITIAL]
        direction = "earlier"
        remedy = "`goal: latest`"
    if not study.model.state:  # The threshold of an external program cannot be tuned.
        remedy = "`stability: slowest_mode`"
    if is_against_goal:
        yield (
            f"The calibrated model tips {direction} in {forcing_name}, against the goal. The mode "
            f"that was tuned may not be the one that tips; try {remedy}, or other observables."
        )


def _ramp_lag_warnings(
    study: Study,
    forcing_name: str,
    thresholds: ThresholdRecord,
    sweep: SweepRecord,
    distances: Array,
) -> Iterator[str]:
    """Yield at most one warning that a ramp passed the threshold without collapsing near it."""
    for version in (CALIBRATED, INITIAL):
        threshold = thresholds.threshold[version]
        collapse = sweep.collapse[version]
        ramp = sweep.forcing[version]
        passed_threshold = np.nanmin(ramp) < threshold < np.nanmax(ramp)
        collapsed_nearby = abs(collapse - threshold) <= _MAX_RAMP_LAG * distances[version]
        if passed_threshold and not collapsed_nearby:
            on_ramp = f"it collapses at {collapse:.4g}"
            if math.isnan(collapse):
                on_ramp = "it does not collapse"
            yield (
                f"The {name_of(study, version)} loses stability at {forcing_name} = "
                f"{threshold:.4g}, but on the sweep's ramp {on_ramp}. A ramp lags behind the "
                "equilibrium, and can miss a growing oscillation, so quote the threshold."
            )
            return
