"""The bifurcation diagrams of the starting and the calibrated model, and what they say."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tipcal.config.study import Study
from tipcal.dynamics.diagram import Diagram, Surveyor
from tipcal.model.rest import steps_to_recover
from tipcal.records.results import VERSIONS, FinalCheck, SweepRecord, ThresholdRecord
from tipcal.simulation.simulator import Simulator

UNKNOWN = "unknown"
"""The kind, where the study failed before there was an equilibrium to follow."""
_LAG = 0.1  # of the distance to the threshold: a ramp that is further off misleads
_MOVED = 0.01  # of that distance: less is no move


def find_thresholds(study: Study, simulator: Simulator, check: FinalCheck) -> ThresholdRecord:
    assert study.threshold is not None
    diagrams, checked = [Diagram(kind=UNKNOWN)] * 2, check.measurement
    if checked is not None:
        before, after = checked.initial.rest, check.progress.point.rest
        simulator.known_good, timescale = before, steps_to_recover(checked.eigenvalue.max())
        if not study.model.state and checked.decay_time is not None:  # It must be run that long.
            timescale = np.nanmax([timescale, *checked.decay_time / study.model.dt])
        surveyor = Surveyor(
            simulator,
            study.forcing,
            study.threshold.limit,
            int(study.columns[0]),
            study.settings.equilibration,
            timescale,
        )
        first = surveyor.survey(before)
        diagrams = [
            first,
            surveyor.survey(after) if (after.values != before.values).any() else first,
        ]
    curves = np.full((2, max(1, *(len(diagram.points) for diagram in diagrams)), 3), np.nan)
    for curve, diagram in zip(curves, diagrams, strict=True):
        curve[: len(diagram.points)] = np.reshape(diagram.points, (-1, 3))
    brackets = np.sort([diagram.bracket for diagram in diagrams])
    return ThresholdRecord(
        threshold=brackets.mean(axis=1),
        threshold_bracket=brackets,
        threshold_sought_to=np.nan_to_num(
            [diagram.stable_to for diagram in diagrams], nan=study.threshold.limit
        ),
        threshold_period=np.array(
            [math.tau * study.model.dt / (d.turn or math.nan) for d in diagrams]
        ),
        return_threshold=np.array([diagram.way_back for diagram in diagrams]),
        branch_forcing=curves[..., 0],
        branch_response=curves[..., 1],
        branch_stable=curves[..., 2],
        threshold_steps=simulator.steps,
        threshold_launches=simulator.launches,
        initial_kind=diagrams[0].kind,
        calibrated_kind=diagrams[1].kind,
        problems="\n".join(
            f"The {version} model could not be followed further in {study.threshold.parameter}. "
            + diagram.problem
            for version, diagram in zip(VERSIONS, diagrams, strict=True)
            if diagram.problem
        ),
    )


def describe_threshold(found: ThresholdRecord, row: int) -> dict[str, Any]:
    """The keys of `before` or `after`."""
    kind = (found.initial_kind, found.calibrated_kind)[row]
    if kind == UNKNOWN:
        return {}
    described = {
        "threshold": or_none(found.threshold[row]),
        "threshold_kind": kind,
        "threshold_period": or_none(found.threshold_period[row]),
        "return_threshold": or_none(found.return_threshold[row]),
    }
    if kind == "none":
        described["threshold_sought_to"] = float(found.threshold_sought_to[row])
    bracket = found.threshold_bracket[row]
    return described | ({"threshold_bracket": bracket.tolist()} if bracket[1] > bracket[0] else {})


def or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def threshold_cautions(
    study: Study, found: ThresholdRecord | None, ramp: SweepRecord | None
) -> Iterator[str]:
    """Without thresholds, the ramp must tell which way the model has moved."""
    settings = study.settings
    if found is not None and study.threshold is not None and found.initial_kind != UNKNOWN:
        name, start = study.threshold.parameter, found.branch_forcing[:, 0]
        reach = np.nan_to_num(np.abs(found.threshold - start), nan=np.inf)
        yield from found.problems.splitlines()
        if ramp is not None and settings.sweep is not None and settings.sweep.parameter == name:
            yield from _lag(name, found, ramp, start)
    elif ramp is not None and settings.sweep is not None:
        name, reach = settings.sweep.parameter, np.abs(ramp.collapse - ramp.forcing[:, 0])
    else:
        return
    later, earlier = reach[1] > (1 + _MOVED) * reach[0], reach[1] < (1 - _MOVED) * reach[0]
    if (later if study.sign > 0 else earlier) and not study.tunes_threshold:
        goal = f"`goal: {'earliest' if study.sign > 0 else 'latest'}`"
        yield (
            f"The {VERSIONS[1]} model tips {'later' if later else 'earlier'} in {name}, against "
            "the goal. The mode that was tuned may not be the one that tips; try "
            f"{goal if study.model.state else '`stability: slowest_mode`'}, or other observables."
        )


def _lag(name: str, found: ThresholdRecord, ramp: SweepRecord, start: np.ndarray) -> Iterator[str]:
    for i in (1, 0):
        threshold, collapse = found.threshold[i], ramp.collapse[i]
        # A ramp that never tips differs too, if it passed the threshold.
        passed = np.nanmin(ramp.forcing[i]) < threshold < np.nanmax(ramp.forcing[i])
        if passed and not abs(collapse - threshold) <= _LAG * abs(threshold - start[i]):
            seen = "shows no collapse" if math.isnan(collapse) else f"collapses at {collapse:.4g}"
            yield (
                f"The {VERSIONS[i]} model loses stability at {name} = {threshold:.4g}, but its "
                f"ramp {seen}. A ramp lags, and can miss an oscillation: quote the threshold."
            )
            return
