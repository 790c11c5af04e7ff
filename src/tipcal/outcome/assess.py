"""The stages that put a study's questions to the starting and to the calibrated model.

Both searches of a range start from the same model, so its answers are reused from the record of the
search for the latest end.
"""

from collections.abc import Callable, Sequence
from typing import Any

from tipcal.methods.registry import method_of
from tipcal.model.equilibrium import Equilibrium
from tipcal.outcome.no_effect import without_effect_under_forcing
from tipcal.records.forced import ForcedRecord
from tipcal.records.threshold import ThresholdRecord
from tipcal.records.versions import CALIBRATED, INITIAL
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import THRESHOLD_GOALS, Study
from tipcal.tipping.question import Question, Records, Subject
from tipcal.tipping.runs.control import ControlRuns

Say = Callable[[str], None]
"""A function that shows the user a finding which should not wait for the end of the job."""


def assess_models(questions: Sequence[Question], subjects: Sequence[Subject], latest: Any) -> Any:
    """Return the record of one stage's questions, for the starting model and the last subject."""

    def assess(subject: Subject) -> Any:
        record = None
        for question in questions:
            record = question.assess(subject, record)
        return record

    before, after = subjects[0], subjects[-1]
    initial = (latest and latest.of_initial_model()) or assess(before)
    has_changed = (after.equilibrium.values != before.equilibrium.values).any()
    record = initial.joined(assess(after) if has_changed else None)
    return record.with_costs(before.simulator.steps, before.simulator.launches)


def subject_of(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    version: int,
    say: Say,
    **known: Any,
) -> Subject:
    """Return one version of the study's model, with the other fields of a `Subject` if `known`."""
    title = "the model as given"
    if version == CALIBRATED:
        end = "latest" if study.goal_sign < 0 else "earliest"
        title = f"the {end if study.settings.goal in THRESHOLD_GOALS else 'calibrated'} model"

    def announce(finding: str, caveat: str) -> None:
        say(f"{study.name}: found {finding} for {title}.{caveat}")

    return Subject(simulator, equilibrium, study.name_of(version), announce, **known)


def find_thresholds(
    study: Study, questions: Sequence[Any], simulator: Simulator, records: Records, say: Say
) -> ThresholdRecord:
    """Return the record of threshold.nc, for which both models start from their equilibria."""
    check = records["check"]
    measurement = check.measurement
    if measurement is None:
        return questions[0].unanswered()
    equilibria = measurement.initial.equilibrium, check.progress.point.equilibrium
    simulator.known_equilibrium = equilibria[INITIAL]
    recovery_steps = measurement.slowest_steps(study.model.dt)
    kick = method_of(study).disturbance(study, check.progress.point)
    subjects = [
        subject_of(study, simulator, each, i, say, recovery_steps=recovery_steps[i], kick=kick)
        for i, each in enumerate(equilibria)
    ]
    record = assess_models(questions, subjects, records.get("latest"))
    if measurement.idle is None:
        return record.replace(threshold_idle=None)
    no_effect = without_effect_under_forcing(
        study, simulator, equilibria[CALIBRATED], recovery_steps[CALIBRATED], measurement.idle
    )
    return record.replace(threshold_idle=no_effect).with_costs(simulator.steps, simulator.launches)


def run_forced(
    study: Study, questions: Sequence[Any], simulator: Simulator, records: Records, say: Say
) -> ForcedRecord:
    """Return the record of forced.nc, for which both models start from their unforced states."""
    if (before := records["first"].progress.best) is None:
        return ForcedRecord(forced_steps=0)
    simulator.known_equilibrium = before.equilibrium
    subjects = []
    for version, point in enumerate((before, records["check"].progress.point)):
        purpose = "forced", ("before", "after")[version]
        controls = ControlRuns(
            study.control_plan, simulator, *purpose, with_noise=point.is_from_time_means
        )
        known = {"controls": controls, "measured": point}
        subjects.append(subject_of(study, simulator, point.equilibrium, version, say, **known))
    return assess_models(questions, subjects, records.get("latest"))


ASSESSING_STAGES = {"threshold": find_thresholds, "forced": run_forced}
"""The function of each, by the name of the file that it writes."""
