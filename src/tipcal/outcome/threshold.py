"""The bifurcation diagrams of the starting and the calibrated model, and what they say."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import Study
from tipcal.dynamics.diagram import ThresholdFinder
from tipcal.dynamics.threshold_problem import NONE, UNKNOWN, Diagram, Jump, ThresholdProblem
from tipcal.methods.registry import method_of
from tipcal.outcome.idle import idle_under_forcing
from tipcal.records.results import VERSIONS, FinalCheck, SweepRecord, ThresholdRecord
from tipcal.simulation.simulator import Simulator

PATH_DEPENDENCE = (
    "The bracket comes from runs that settled as far as the outputs show. A slow pool that they do "
    "not show can make it depend on how quickly the forcing was changed."
)

_LAG = 0.1  # of the distance to the threshold: a ramp that is further off misleads
_MOVED = 0.01  # of that distance: less is no move


def find_thresholds(
    study: Study, simulator: Simulator, check: FinalCheck, latest: ThresholdRecord | None = None
) -> ThresholdRecord:
    """Return the thresholds of the starting model and of the calibrated one.

    Both searches of a range start from the same model. So its diagram is taken from the `latest`
    search's record, if that is given.
    """
    assert study.threshold is not None
    checked = check.measurement
    if checked is None:  # The study failed before there was an equilibrium to follow.
        return _record(study, [Diagram(kind=UNKNOWN)] * 2)
    before, after = checked.initial.equilibrium, check.progress.point.equilibrium
    simulator.known_equilibrium, timescales = before, checked.slowest_steps(study.model.dt)
    kick = method_of(study).disturbance(study, check.progress.point)
    finder = ThresholdFinder(simulator, ThresholdProblem.of(study), study.threshold, kick)
    first = _initial_diagram(study, latest) or finder.find(before, timescales[0])
    second = finder.find(after, timescales[1]) if (after.values != before.values).any() else first
    idle = None
    if checked.idle is not None:
        idle = idle_under_forcing(study, simulator, after, timescales[1], checked.idle)
    launches, confirms = simulator.launches, study.threshold.confirm
    return _record(study, [first, second]).replace(
        threshold_steps=simulator.steps - finder.confirmation_steps,
        threshold_launches=launches and launches - finder.confirmation_launches,
        confirmation_steps=finder.confirmation_steps if confirms else None,
        confirmation_launches=finder.confirmation_launches if confirms and launches else None,
        threshold_idle=idle,
    )


def _record(study: Study, diagrams: list[Diagram]) -> ThresholdRecord:
    assert study.threshold is not None
    curves, jumps = (
        _padded([getattr(each, rows) for each in diagrams]) for rows in ("points", "jumps")
    )
    brackets, along = np.sort([each.bracket for each in diagrams]), study.threshold.parameter
    frequencies = np.array([each.angular_frequency or math.nan for each in diagrams])
    versions = VERSIONS[: 1 if diagrams[0] is diagrams[1] else 2]
    return ThresholdRecord(
        threshold=brackets.mean(axis=1),
        threshold_bracket=brackets,
        threshold_response=np.array([each.response for each in diagrams]),
        threshold_sought_to=np.nan_to_num(
            [each.stable_to for each in diagrams], nan=study.threshold.limit
        ),
        threshold_period=math.tau * study.model.dt / frequencies,
        threshold_confirmed=np.array([each.confirmed for each in diagrams], float),
        threshold_confirmed_between=np.sort([each.confirmed_between for each in diagrams]),
        return_threshold=np.array([each.way_back for each in diagrams]),
        branch_forcing=curves[..., 0],
        branch_response=curves[..., 1],
        branch_stable=curves[..., 2],
        jump_forcing=jumps[..., 0],
        jump_from=jumps[..., 1],
        jump_to=jumps[..., 2],
        threshold_steps=0,
        initial_kind=diagrams[0].kind,
        calibrated_kind=diagrams[1].kind,
        initial_cautions="\n".join(diagrams[0].cautions),
        initial_reason=diagrams[0].reason,
        calibrated_reason=diagrams[1].reason,
        problems="\n".join(
            f"The {version} model's threshold in {along}{text}"
            for version, diagram in zip(versions, diagrams, strict=False)
            for text in _remarks(study, diagram)
        ),
    )


def _initial_diagram(study: Study, record: ThresholdRecord | None) -> Diagram | None:
    """Return the starting model's diagram from a record, or None if that does not hold it whole."""
    if record is None or record.initial_kind == UNKNOWN:
        return None
    confirmed, between = record.threshold_confirmed, record.threshold_confirmed_between
    if confirmed is None or between is None or record.threshold_response is None:
        return None  # It was stored by version 0.1, which did not confirm thresholds.
    columns = record.branch_forcing, record.branch_response, record.branch_stable
    points = np.transpose([column[0] for column in columns])
    drawn = np.flatnonzero(np.isfinite(points[:, 0])).max(initial=-2) + 2
    return Diagram(
        points=list(map(tuple, points[:drawn])),
        kind=record.initial_kind,
        bracket=tuple(record.threshold_bracket[0]),
        response=record.threshold_response[0],
        angular_frequency=np.nan_to_num(math.tau * study.model.dt / record.threshold_period[0]),
        way_back=record.return_threshold[0],
        jumps=_stored_jumps(record, 0),
        stable_to=record.threshold_sought_to[0],
        cautions=record.initial_cautions.splitlines(),
        confirmed=None if math.isnan(confirmed[0]) else bool(confirmed[0]),
        confirmed_between=tuple(between[0]),
    )


def _padded(tables: Sequence[Sequence[tuple[float, float, float]]]) -> Array:
    """Return tables of three columns as one array (table, row, column), filled up with NaN."""
    padded = np.full((len(tables), max(1, *map(len, tables)), 3), np.nan)
    for own, table in zip(padded, tables, strict=True):
        own[: len(table)] = np.reshape(table, (-1, 3))
    return padded


def _remarks(study: Study, diagram: Diagram) -> Iterator[str]:
    """Yield the ends of sentences that begin by naming the threshold."""
    if diagram.reason:
        yield f" is unknown. {diagram.reason}"
    yield from (f": {text[0].lower()}{text[1:]}" for text in diagram.cautions)
    if diagram.kind == NONE and diagram.jumps:
        yield (
            f": it loses stability at {diagram.jumps[0].forcing:.5g}, but neither that nor any "
            "later jump brings the `collapse`."
        )
    if study.settings.collapse or diagram.kind == UNKNOWN or len(diagram.jumps) < 2:
        return
    sizes = np.nan_to_num([abs(jump.after - jump.before) for jump in diagram.jumps], nan=-1)
    if sizes.max() > 2 * sizes[0] >= 0:
        name, largest = study.observables[0], diagram.jumps[int(sizes.argmax())]
        yield (
            f" is the first of {len(sizes)} jumps, and moves {name} by {sizes[0]:.3g}. The one at "
            f"{largest.forcing:.5g} moves it by {sizes.max():.3g}. Say which counts with "
            "`collapse`."
        )


def describe_threshold(study: Study, found: ThresholdRecord, row: int) -> dict[str, Any]:
    """Return the keys of `before` or `after`."""
    kind = (found.initial_kind, found.calibrated_kind)[row]
    reason = (found.initial_reason, found.calibrated_reason)[row]
    if kind == UNKNOWN and not reason:  # The study failed.
        return {}
    confirmed = math.nan if found.threshold_confirmed is None else found.threshold_confirmed[row]
    described: dict[str, Any] = {
        "threshold": or_none(found.threshold[row]),
        "threshold_kind": kind,
        "threshold_confirmed": None if math.isnan(confirmed) else bool(confirmed),
        "threshold_period": or_none(found.threshold_period[row]),
        "return_threshold": or_none(found.return_threshold[row]),
    }
    if reason:
        described["threshold_reason"] = reason
    if kind in (NONE, UNKNOWN):
        described["threshold_sought_to"] = float(found.threshold_sought_to[row])
    between, bracket = found.threshold_confirmed_between, found.threshold_bracket[row]
    if between is not None and np.isfinite(between[row]).all():
        described["threshold_confirmed_between"] = between[row].tolist()
    if bracket[1] > bracket[0]:
        described["threshold_bracket"] = bracket.tolist()
        if not study.model.state:
            described["threshold_note"] = PATH_DEPENDENCE
    jumps = [
        {"at": at, "from": before, "to": or_none(after), "size": or_none(after - before)}
        for at, before, after in _stored_jumps(found, row)
    ]
    if len(jumps) > 1 or (jumps and kind == NONE):
        described["threshold_jumps"] = jumps
    return described


def _stored_jumps(found: ThresholdRecord, row: int) -> list[Jump]:
    """Return the jumps of the starting model (`row` 0) or of the calibrated one (1 or -1)."""
    if found.jump_forcing is None or found.jump_from is None or found.jump_to is None:
        return []
    rows = np.transpose([found.jump_forcing[row], found.jump_from[row], found.jump_to[row]])
    return [Jump(*each) for each in rows.tolist() if not math.isnan(each[0])]


def or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def threshold_cautions(
    study: Study, found: ThresholdRecord | None, ramp: SweepRecord | None
) -> Iterator[str]:
    """Without thresholds, the ramp must tell which way the model has moved."""
    settings = study.settings
    if found is not None and study.threshold is not None:
        yield from found.problems.splitlines()
        if UNKNOWN in (found.initial_kind, found.calibrated_kind):
            return
        name, start = study.threshold.parameter, found.branch_forcing[:, 0]
        reach = np.nan_to_num(np.abs(found.threshold - start), nan=np.inf)
        if ramp is not None and settings.sweep is not None and settings.sweep.parameter == name:
            yield from _lag(name, found, ramp, start)
    elif ramp is not None and settings.sweep is not None:
        name, reach = settings.sweep.parameter, np.abs(ramp.collapse - ramp.forcing[:, 0])
    else:
        return
    later, earlier = reach[1] > (1 + _MOVED) * reach[0], reach[1] < (1 - _MOVED) * reach[0]
    if (later if study.goal_sign > 0 else earlier) and not study.tunes_threshold:
        goal = f"`goal: {'earliest' if study.goal_sign > 0 else 'latest'}`"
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
