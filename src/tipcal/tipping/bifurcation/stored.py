"""A bifurcation diagram as threshold.nc stores it, and the assessment that follows from that."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from tipcal.arrays import Array, nan_to_none, stored_flag
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN, Diagram
from tipcal.model.base import BaseModel
from tipcal.model.entries import array_name
from tipcal.records.threshold import ThresholdRecord
from tipcal.records.versions import INITIAL
from tipcal.tipping.threshold import ThresholdAssessment

_PATH_DEPENDENCE_NOTE = (
    "The bracket comes from runs that had settled as far as the outputs show. If the model has a "
    "slow pool (a slowly adjusting reservoir) that they do not show, the bracket can depend on how "
    "quickly the forcing was changed."
)

_MAX_MODE_VARIABLES, _MIN_RELATIVE_SHARE = 5, 0.05
"""`threshold_mode` lists up to so many variables, each with at least this fraction of the largest
one's share. threshold.nc has them all."""


def as_record(diagram: Diagram, limit: float, dt: float) -> ThresholdRecord:
    """Return one model's diagram in the form in which it is stored, without cost or warnings."""
    no_rows = [(math.nan, math.nan, math.nan)]  # Classic netCDF has no empty dimensions.
    curves = np.array([diagram.points or no_rows], float)
    jumps = np.array([diagram.jumps or no_rows], float)
    brackets = np.sort([diagram.bracket])
    return ThresholdRecord(
        threshold=brackets.mean(axis=1),
        threshold_bracket=brackets,
        threshold_response=np.array([diagram.response]),
        critical_mode=None if diagram.participation is None else diagram.participation[None],
        threshold_sought_to=np.nan_to_num([diagram.last_stable_forcing], nan=limit),
        threshold_period=np.array([math.tau * dt / (diagram.angular_frequency or math.nan)]),
        threshold_confirmed=np.array([diagram.confirmed], float),
        threshold_confirmed_between=np.sort([diagram.confirmed_between]),
        threshold_abrupt=np.array([diagram.is_abrupt], float),
        return_threshold=np.array([diagram.return_threshold]),
        branch_forcing=curves[..., 0],
        branch_response=curves[..., 1],
        branch_stable=curves[..., 2],
        jump_forcing=jumps[..., 0],
        jump_from=jumps[..., 1],
        jump_to=jumps[..., 2],
        threshold_steps=0,
        initial_kind=diagram.kind,
        calibrated_kind=diagram.kind,
        initial_reason=diagram.reason,
        calibrated_reason=diagram.reason,
    )


def as_assessment(
    record: ThresholdRecord, version: int, model: BaseModel
) -> ThresholdAssessment | None:
    """Return one model's assessment, or None if the study failed before it sought a threshold."""
    kind = record.initial_kind if version == INITIAL else record.calibrated_kind
    why_unknown = record.initial_reason if version == INITIAL else record.calibrated_reason
    if kind == UNKNOWN and not why_unknown:
        return None
    known: dict[str, Any] = {"reason": why_unknown} if why_unknown else {}
    if kind in (NONE, UNKNOWN):
        known["sought_to"] = record.threshold_sought_to[version]
    confirmed_between = record.threshold_confirmed_between
    if confirmed_between is not None and np.isfinite(confirmed_between[version]).all():
        known["confirmed_between"] = confirmed_between[version]
    lower, upper = record.threshold_bracket[version]
    if upper > lower:
        known["bracket"] = [lower, upper]
        if not model.state:  # An external program does not show its state.
            known["note"] = _PATH_DEPENDENCE_NOTE
    if record.critical_mode is not None and np.isfinite(record.critical_mode[version]).all():
        known["mode"] = _largest_shares(model, record.critical_mode[version])
    jumps = _jumps(record, version)
    if len(jumps) > 1 or (jumps and kind == NONE):  # Otherwise the threshold is the only one.
        known["jumps"] = jumps
    confirmed, abrupt = record.threshold_confirmed, record.threshold_abrupt
    return ThresholdAssessment(
        value=nan_to_none(record.threshold[version]),
        kind=kind,
        confirmed=None if confirmed is None else stored_flag(confirmed[version]),
        abrupt=None if abrupt is None else stored_flag(abrupt[version]),
        period=nan_to_none(record.threshold_period[version]),
        return_threshold=nan_to_none(record.return_threshold[version]),
        **known,
    )


def _largest_shares(model: BaseModel, shares: Array) -> dict[str, float]:
    """Return the variables with the largest shares in the critical mode. An array counts as one."""
    totals: dict[str, float] = defaultdict(float)
    for name, share in zip(model.state, shares.tolist(), strict=True):
        totals[array_name(name)] += share
    largest = sorted(totals.items(), key=lambda item: -item[1])[:_MAX_MODE_VARIABLES]
    least_share = _MIN_RELATIVE_SHARE * largest[0][1]
    return {name: float(f"{share:.3g}") for name, share in largest if share >= least_share}


def _jumps(record: ThresholdRecord, version: int) -> list[dict[str, float | None]]:
    """Return the forcing at each loss of stability, and how the first observable changes there."""
    if record.jump_forcing is None or record.jump_from is None or record.jump_to is None:
        return []
    columns = record.jump_forcing[version], record.jump_from[version], record.jump_to[version]
    return [
        {"at": at, "from": before, "to": nan_to_none(after), "size": nan_to_none(after - before)}
        for at, before, after in zip(*columns, strict=True)
        if not math.isnan(at)
    ]
