"""What the questions share whose answer is a threshold, which is a value of one forcing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from tipcal.dynamics.threshold_problem import FORCED, KIND_NAMES, UNKNOWN
from tipcal.records.points import ThresholdPoint
from tipcal.text import format_quantity
from tipcal.tipping.assessment import Answers, Assessment
from tipcal.tipping.question import Quantity, Question


class ThresholdAssessment(Assessment, frozen=True):
    """Where one model tips. docs/reference/results.md explains each field under its key."""

    ranged: ClassVar = ("value",)

    value: float | None
    kind: str
    confirmed: bool | None = None
    abrupt: bool | None = None
    period: float | None = None
    return_threshold: float | None = None
    within: float | None = None
    reason: str = ""
    sought_to: float | None = None
    confirmed_between: list[float] | None = None
    interval: list[float] | None = None
    bracket: list[float] | None = None
    note: str = ""
    mode: dict[str, float] | None = None
    jumps: list[dict[str, float | None]] | None = None

    @property
    def is_known(self) -> bool:
        return self.kind != UNKNOWN

    @classmethod
    def key(cls, field: str, name: str) -> str:
        return {"value": name, "return_threshold": field}.get(field, f"{name}_{field}")


@dataclass(frozen=True, kw_only=True)
class ThresholdQuestion(Question):
    """A question that is answered by a value of the forcing, between its own and a limit."""

    assessment = ThresholdAssessment
    table = "thresholds"

    name: str = "threshold"
    start: float
    """The forcing's own value."""
    limit: float
    observable: str
    """The name of the output that is said to tip."""

    @property
    def unit(self) -> str:
        return self.model.unit(self.parameter)

    @property
    def search_axis(self) -> tuple[str, str]:
        return "threshold", self.unit

    def in_user_units(self, measured: float) -> Quantity:
        return Quantity("threshold", measured, self.unit)

    def quantity_of(self, assessment: Any) -> tuple[str, str]:
        return self.search_axis

    def signed_distance(self, point: ThresholdPoint) -> float:
        return point.forcing - self.start

    def describe(self, answers: Answers) -> list[str]:
        given, calibrated = answers.given[self.name], answers.calibrated[self.name]
        latest = (answers.latest or {}).get(self.name)
        if not (answers.is_range and latest and latest.is_known and calibrated.is_known):
            sentences = self._describe_change(given, calibrated, answers.is_tuned)
        elif self.is_goal:
            sentences = [
                self._describe_range(given, calibrated.value, latest.value),
                *_describe_gradual(given, "As given, the change"),
                *_describe_gradual(calibrated, "In the earliest model, the change"),
                *_describe_gradual(latest, "In the latest model, the change"),
                *self._describe_mode(given, owner="As given, the"),
            ]
        else:
            sentences = [self._describe_ends(given, calibrated, latest)]
        return sentences + self._describe_sudden(given, answers.given.get("bifurcation"))

    def _describe_change(
        self, given: ThresholdAssessment, calibrated: ThresholdAssessment, is_tuned: bool
    ) -> list[str]:
        """Return sentences on where the calibrated model tips, and where the starting one did."""
        if not calibrated.is_known:
            return [f"The threshold in {self.parameter} is unknown. {calibrated.reason}"]
        ends = calibrated.sought_to, given.sought_to, self.limit
        furthest = format_quantity(next(end for end in ends if end is not None), self.unit)
        comparison = compare_thresholds(
            self.parameter,
            self.unit,
            given,
            calibrated,
            searched_range=f"up to {self.parameter} = {furthest}",
            # Only continuation places a threshold more finely than to about 1 %.
            digits=5 if calibrated.mode and not is_tuned else 3,
        )
        return [
            f"The model {comparison}.",
            *_describe_gradual(calibrated),
            *self._describe_mode(calibrated),
        ]

    def _describe_range(
        self, given: ThresholdAssessment, earliest: float | None, latest: float | None
    ) -> str:
        """Return a sentence on the earliest and the latest threshold that the constraints allow."""
        forcing, unit = self.parameter, self.unit
        limit = f"the limit, {format_quantity(self.limit, unit)}"
        if earliest is None:
            possible = f"does not tip as {forcing} goes to {limit}"
        elif latest is None:
            possible = (
                f"tips at {forcing} = {format_quantity(earliest, unit)} at the earliest, and need "
                f"not tip up to {limit}"
            )
        else:
            low, high = sorted([earliest, latest])
            interval = f"{format_quantity(low, unit='1')} and {format_quantity(high, unit)}"
            possible = f"tips between {forcing} = {interval}"

        if given.value is not None:
            as_given = f"tips at {format_quantity(given.value, unit='1')}"
        else:
            as_given = "does not tip" if given.is_known else "has an unknown threshold"
        return (
            f"Within these bounds and observations, {self.observable} {possible}; "
            f"the model as given {as_given}."
        )

    def _describe_ends(self, *models: ThresholdAssessment) -> str:
        """Return a sentence on the thresholds of a range's three models, which were not tuned."""
        parts = []
        for model, label in zip(models, ("as given", "earliest", "latest"), strict=True):
            value = "none found" if model.value is None else format_quantity(model.value, self.unit)
            parts.append(f"{value} ({label})")
        return f"These three models' thresholds in {self.parameter} are {', '.join(parts)}."

    def _describe_mode(self, model: ThresholdAssessment, owner: str = "The") -> list[str]:
        """Return a sentence on the variables of the critical mode, if the model has several."""
        if not model.mode or len(self.model.state) == 1:
            return []
        subject = f"{owner} mode that loses stability"
        if sum(model.mode.values()) < 0.5:
            names = ", ".join(model.mode)
            return [f"{subject} is spread over many variables, and is strongest in {names}."]
        *others, last = [f"{name} ({100 * share:.0f} %)" for name, share in model.mode.items()]
        return [f"{subject} lies in {' and '.join(filter(None, [', '.join(others), last]))}."]

    def _describe_sudden(
        self, given: ThresholdAssessment, bifurcation: ThresholdAssessment | None
    ) -> list[str]:
        """Return sentences on what the threshold means, if it is that of a sudden forcing."""
        if given.within is None:
            return []
        duration = format_quantity(given.within, self.model.time_unit)
        if self.model.time_unit == "1":
            duration = f"a time of {duration}"
        outcome = "collapses half of the runs" if given.interval else "brings the collapse"
        meaning = (
            f"The threshold here is the least {self.parameter} that, applied at once and held, "
            f"{outcome} within {duration}."
        )
        if bifurcation is None or bifurcation.value is None or given.value is None:
            return [meaning]
        place = f"its bifurcation at {format_quantity(bifurcation.value, self.unit)}"
        if abs(given.value - self.start) < abs(bifurcation.value - self.start):
            return [meaning, f"As given, the model thus tips short of {place}."]
        return [meaning, f"As given, the model needs more than {place} to tip in that time."]

    def describe_best_fit(self, best_fit: Mapping[str, Any]) -> str:
        value = best_fit.get("threshold")
        return "" if value is None else f"The best fit tips at {format_quantity(value, self.unit)}."

    def describe_confirmation(self, answers: Answers) -> str:
        models = answers.given, answers.calibrated, answers.latest or {}
        known = [each[self.name] for each in models if self.name in each]
        known = [model for model in known if model.is_known]
        if not known:
            return ""
        confirmations = {model.confirmed for model in known}
        subject = "the thresholds" if answers.is_tuned else "the threshold"
        if False in confirmations:
            return f"Plain runs could not confirm {subject}: see the warnings."
        if None in confirmations:
            return f"No plain runs were made to confirm {subject}."
        if all(model.value is None for model in known):
            return "Plain runs confirm that it recovers from small disturbances all the way."
        between = known[0].confirmed_between
        if answers.is_tuned or between is None:
            return f"Plain runs from disturbed states, on either side, confirm {subject}."
        near, far = sorted(between, key=lambda forcing: abs(forcing - self.start))
        return (
            f"Plain runs confirm {subject}: the model recovers from a small disturbance at "
            f"{self.parameter} = {near:.4g}, and does not at {far:.4g}."
        )


def _describe_gradual(model: ThresholdAssessment, subject: str = "The change") -> list[str]:
    """Return a sentence if the runs have shown that passing the threshold is no collapse."""
    if model.abrupt is not False:
        return []
    return [f"{subject} beyond the threshold is gradual, and no collapse."]


def compare_thresholds(
    parameter: str,
    unit: str,
    before: ThresholdAssessment,
    after: ThresholdAssessment,
    searched_range: str,
    digits: int = 3,
) -> str:
    """Return a predicate on where the calibrated model tips, and where the starting model did.

    `searched_range` is a phrase for how far the forcing was taken.
    """
    old = None if before.value is None else format_quantity(before.value, unit, digits)
    if after.value is None:
        comparison = "" if old is None else f", whereas before calibration it tipped at {old}"
        return f"has no threshold {searched_range}{comparison}"
    new = format_quantity(after.value, unit, digits)
    if new == old:
        comparison = ""
    elif not before.is_known:
        comparison = "; its threshold before calibration is unknown"
    elif old is None:
        comparison = f", whereas before calibration it had no threshold {searched_range}"
    else:
        comparison = f" instead of {old}"
    bifurcation = "" if after.kind == FORCED else f" ({KIND_NAMES[after.kind]})"
    return f"tips at {parameter} = {new}{bifurcation}{comparison}"
