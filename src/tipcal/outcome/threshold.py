"""Finding and storing the bifurcation diagrams of the starting and the calibrated model.

The equilibrium is followed as one parameter, the forcing, moves towards a limit that the user gave.
The threshold is the forcing at which the model tips. A jump is any loss of stability on the way.
If there are several, the study's `collapse` setting says which of them counts as tipping.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tipcal.arrays import Array
from tipcal.config.study import THRESHOLD_GOALS, Study
from tipcal.dynamics.diagram import ThresholdFinder
from tipcal.dynamics.threshold_problem import (
    KIND_NAMES,
    NONE,
    UNKNOWN,
    Announce,
    Diagram,
    Jump,
    ThresholdProblem,
)
from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import Equilibrium
from tipcal.outcome.no_effect import without_effect_under_forcing
from tipcal.outcome.versions import CALIBRATED, INITIAL, name_of
from tipcal.records.results import FinalCheck, ThresholdRecord
from tipcal.simulation.simulator import Simulator
from tipcal.text import format_quantity


def find_thresholds(
    study: Study,
    simulator: Simulator,
    check: FinalCheck,
    latest: ThresholdRecord | None,
    say: Callable[[str], None],
) -> ThresholdRecord:
    """Return the thresholds and diagrams of the starting model and of the calibrated one.

    A study with `goal: range` searches for both the earliest and the latest threshold, from the
    same starting model. That model's diagram is reused from the `latest` search, if it is given.
    `say` is given a sentence on each threshold as soon as that is found.
    """
    assert study.threshold is not None
    measurement = check.measurement
    if measurement is None:  # The study failed before there was an equilibrium to follow.
        unknown = Diagram(kind=UNKNOWN)
        return as_record(study, unknown, unknown)
    before = measurement.initial.equilibrium
    after = check.progress.point.equilibrium
    simulator.known_equilibrium = before
    recovery_steps = measurement.slowest_steps(study.model.dt)
    disturbance = method_of(study).disturbance(study, check.progress.point)
    finder = ThresholdFinder(simulator, ThresholdProblem.of(study), study.threshold, disturbance)

    def find(equilibrium: Equilibrium, version: int) -> Diagram:
        announce = announcement(study, version, say)
        return finder.find(equilibrium, recovery_steps[version], announce)

    initial = _stored_initial_diagram(study, latest) or find(before, INITIAL)
    calibrated = find(after, CALIBRATED) if (after.values != before.values).any() else initial
    record = as_record(study, initial, calibrated)
    if measurement.idle is not None:
        no_effect = without_effect_under_forcing(
            study, simulator, after, recovery_steps[CALIBRATED], measurement.idle
        )
        record = record.replace(threshold_idle=no_effect)
    return with_costs(record, finder)


def announcement(study: Study, version: int, say: Callable[[str], None]) -> Announce:
    """Return a function that says what the search has found for one model, before it goes on."""
    settings = study.threshold
    assert settings is not None
    subject = "the model as given"
    if version == CALIBRATED:
        is_range_end = study.settings.goal in THRESHOLD_GOALS
        end = "latest" if study.goal_sign < 0 else "earliest"
        subject = f"the {end if is_range_end else 'calibrated'} model"

    def announce(diagram: Diagram) -> None:
        if diagram.kind == UNKNOWN:
            return
        finding = "no threshold"
        if diagram.kind != NONE:
            place = format_quantity(sum(diagram.bracket) / 2, study.unit(settings.parameter), 6)
            finding = f"a threshold at {settings.parameter} = {place} ({KIND_NAMES[diagram.kind]})"
        caveat = " This has yet to be confirmed." if settings.confirm else ""
        say(f"{study.name}: found {finding} for {subject}.{caveat}")

    return announce


def with_costs(record: ThresholdRecord, finder: ThresholdFinder) -> ThresholdRecord:
    """Return `record` with the steps and any launches so far. Those that confirm count apart."""
    simulator = finder.simulator
    launches = simulator.launches
    confirms = finder.settings.confirm
    return record.replace(
        threshold_steps=simulator.steps - finder.confirmation_steps,
        threshold_launches=launches - finder.confirmation_launches if launches else launches,
        confirmation_steps=finder.confirmation_steps if confirms else None,
        confirmation_launches=finder.confirmation_launches if confirms and launches else None,
    )


def as_record(study: Study, initial: Diagram, calibrated: Diagram) -> ThresholdRecord:
    """Return the two diagrams in the form in which they are stored, without their cost."""
    assert study.threshold is not None
    diagrams = [initial, calibrated]
    curves = _stack_tables([diagram.points for diagram in diagrams])
    jumps = _stack_tables([diagram.jumps for diagram in diagrams])
    brackets = np.sort([diagram.bracket for diagram in diagrams])
    frequencies = np.array([diagram.angular_frequency or math.nan for diagram in diagrams])
    warnings = list(_diagram_warnings(study, initial, INITIAL))
    if calibrated is not initial:
        warnings += _diagram_warnings(study, calibrated, CALIBRATED)
    return ThresholdRecord(
        threshold=brackets.mean(axis=1),
        threshold_bracket=brackets,
        threshold_response=np.array([diagram.response for diagram in diagrams]),
        critical_mode=_stack_shares(study, diagrams),
        threshold_sought_to=np.nan_to_num(
            [diagram.last_stable_forcing for diagram in diagrams], nan=study.threshold.limit
        ),
        threshold_period=math.tau * study.model.dt / frequencies,
        threshold_confirmed=np.array([diagram.confirmed for diagram in diagrams], float),
        threshold_confirmed_between=np.sort([diagram.confirmed_between for diagram in diagrams]),
        return_threshold=np.array([diagram.return_threshold for diagram in diagrams]),
        branch_forcing=curves[..., 0],
        branch_response=curves[..., 1],
        branch_stable=curves[..., 2],
        jump_forcing=jumps[..., 0],
        jump_from=jumps[..., 1],
        jump_to=jumps[..., 2],
        threshold_steps=0,
        initial_kind=initial.kind,
        calibrated_kind=calibrated.kind,
        initial_cautions="\n".join(initial.cautions),
        initial_reason=initial.reason,
        calibrated_reason=calibrated.reason,
        problems="\n".join(warnings),
    )


def _stack_shares(study: Study, diagrams: Sequence[Diagram]) -> Array | None:
    """Return the critical modes' shares as (version, variable), or None if neither is known."""
    shares = [diagram.participation for diagram in diagrams]
    if all(each is None for each in shares):
        return None
    unknown = np.full(len(study.state), np.nan)
    return np.array([unknown if each is None else each for each in shares])


def _stack_tables(tables: Sequence[Sequence[tuple[float, float, float]]]) -> Array:
    """Return tables of three columns as one array (table, row, column), padded with NaN."""
    row_count = max(1, *(len(table) for table in tables))
    stacked = np.full((len(tables), row_count, 3), np.nan)
    for i, table in enumerate(tables):
        stacked[i, : len(table)] = np.reshape(table, (-1, 3))
    return stacked


def _stored_initial_diagram(study: Study, record: ThresholdRecord | None) -> Diagram | None:
    """Return the starting model's diagram from `record`, or None if that lacks any of it."""
    if record is None or record.initial_kind == UNKNOWN:
        return None
    confirmed = record.threshold_confirmed
    confirmed_between = record.threshold_confirmed_between
    if confirmed is None or confirmed_between is None or record.threshold_response is None:
        return None  # It was stored by version 0.1, which did not confirm thresholds.
    columns = record.branch_forcing, record.branch_response, record.branch_stable
    points = np.transpose([column[INITIAL] for column in columns])
    # The padding is dropped, except for the one row of NaN that ends the last curve.
    filled_rows = np.flatnonzero(np.isfinite(points[:, 0]))
    row_count = filled_rows[-1] + 2 if len(filled_rows) else 0
    period = record.threshold_period[INITIAL]
    return Diagram(
        points=[tuple(point) for point in points[:row_count]],
        kind=record.initial_kind,
        bracket=tuple(record.threshold_bracket[INITIAL]),
        response=record.threshold_response[INITIAL],
        angular_frequency=np.nan_to_num(math.tau * study.model.dt / period),
        participation=None if record.critical_mode is None else record.critical_mode[INITIAL],
        return_threshold=record.return_threshold[INITIAL],
        jumps=stored_jumps(record, INITIAL),
        last_stable_forcing=record.threshold_sought_to[INITIAL],
        cautions=record.initial_cautions.splitlines(),
        confirmed=None if math.isnan(confirmed[INITIAL]) else bool(confirmed[INITIAL]),
        confirmed_between=tuple(confirmed_between[INITIAL]),
    )


def stored_jumps(record: ThresholdRecord, version: int) -> list[Jump]:
    """Return the jumps of the model whose `version` is `INITIAL` or `CALIBRATED`."""
    if record.jump_forcing is None or record.jump_from is None or record.jump_to is None:
        return []
    columns = record.jump_forcing, record.jump_from, record.jump_to
    jumps = [Jump(*row) for row in np.transpose([column[version] for column in columns]).tolist()]
    return [jump for jump in jumps if not math.isnan(jump.forcing)]


def _diagram_warnings(study: Study, diagram: Diagram, version: int) -> Iterator[str]:
    """Yield the warnings about one model's diagram."""
    assert study.threshold is not None
    subject = f"The {name_of(study, version)}'s threshold in {study.threshold.parameter}"
    if diagram.reason:
        yield f"{subject} is unknown. {diagram.reason}"
    for sentence in diagram.cautions:
        yield f"{subject}: {sentence[0].lower()}{sentence[1:]}"
    if diagram.kind == NONE and diagram.jumps:
        yield (
            f"{subject}: the equilibrium loses stability at {diagram.jumps[0].forcing:.5g}, but "
            "neither that nor any later jump meets the condition that `collapse` sets."
        )
    if study.settings.collapse or diagram.kind == UNKNOWN or len(diagram.jumps) < 2:
        return
    # Without `collapse` the first jump counts. The user may have meant a much larger, later one.
    sizes = np.abs([jump.after - jump.before for jump in diagram.jumps])
    if (sizes > 2 * sizes[0]).any():
        largest = int(np.nanargmax(sizes))
        yield (
            f"{subject} is the first of {len(sizes)} jumps, and moves {study.observables[0]} by "
            f"{sizes[0]:.3g}. The one at {diagram.jumps[largest].forcing:.5g} moves it by "
            f"{sizes[largest]:.3g}. Say which counts with `collapse`."
        )
