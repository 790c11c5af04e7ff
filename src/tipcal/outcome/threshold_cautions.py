"""Warnings from comparing thresholds: with the sweep's collapse, and with the study's goal."""

import math
from collections.abc import Iterator

import numpy as np

from tipcal.arrays import Array
from tipcal.dynamics.threshold_problem import UNKNOWN
from tipcal.notices import Code, Notice
from tipcal.records.results import SweepRecord
from tipcal.records.threshold import ThresholdRecord
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.study.study import Study

_MAX_RAMP_LAG = 0.1
"""The user is warned if the ramp's collapse differs from the threshold by more than this share of
the distance to the threshold. Every ramp lags, so a much smaller share would warn of nearly all.
A larger one would let a misleading collapse pass."""

_MIN_THRESHOLD_SHIFT = 0.01
"""The threshold counts as moved against the goal if the distance to it changes by more than this
share. A smaller share would warn of the error with which the threshold is located, and a larger one
would hide real moves."""


def threshold_cautions(
    study: Study, thresholds: ThresholdRecord | None, sweep: SweepRecord | None
) -> Iterator[Notice]:
    """Yield warnings about the sweep's lag, and about tipping against the study's goal.

    If no thresholds were sought, the sweep's collapse shows which way the tipping point has moved.
    """
    sweep_settings = study.settings.sweep
    if thresholds is not None and study.threshold is not None:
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


def _against_goal_warnings(study: Study, forcing_name: str, distances: Array) -> Iterator[Notice]:
    """Yield a warning if a model tuned to be less stable tips later, or the reverse.

    `distances` holds each model's distance from its starting forcing to its tipping point.
    """
    if study.tunes_threshold or study.targets_observations:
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
        yield Code.AGAINST_GOAL.notice(
            f"The calibrated model tips {direction} in {forcing_name}, against the goal. The mode "
            f"that was tuned may not be the one that tips; try {remedy}, or other observables."
        )


def _ramp_lag_warnings(
    study: Study,
    forcing_name: str,
    thresholds: ThresholdRecord,
    sweep: SweepRecord,
    distances: Array,
) -> Iterator[Notice]:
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
            yield Code.RAMP_LAGS.notice(
                f"The {study.name_of(version)} loses stability at {forcing_name} = "
                f"{threshold:.4g}, but on the sweep's ramp {on_ramp}. A ramp lags behind the "
                "equilibrium, and can miss a growing oscillation, so quote the threshold."
            )
            return
