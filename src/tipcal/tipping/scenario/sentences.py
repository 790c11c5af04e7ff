"""The answer to the question of a scenario, in plain sentences.

A sentence is a claim, so each says no more than the runs have shown.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tipcal.dynamics.threshold_problem import KIND_NAMES, NONE, UNKNOWN
from tipcal.text import at_time, format_quantity, format_time
from tipcal.tipping.assessment import Answers
from tipcal.tipping.scenario.assessment import MAX_SCALE, ScenarioAssessment
from tipcal.tipping.scenario.pathway import Pathway

Models = Mapping[str, ScenarioAssessment]
"""The assessments that an answer speaks of, by a phrase such as "as given"."""


@dataclass(frozen=True)
class Narrator:
    """Tells what a pathway does to the `outputs` of `collapse`."""

    pathway: Pathway
    outputs: list[str]
    rescue_over: float | None

    def describe(self, answers: Answers) -> list[str]:
        """Return the answer in sentences, of which the first can stand alone."""
        given, calibrated = answers.given["scenario"], answers.calibrated["scenario"]
        models = {"as given": given}
        outcome = self._outcome(calibrated)
        if answers.is_range and answers.latest:
            latest = answers.latest["scenario"]
            models |= {"at the earliest": calibrated, "at the latest": latest}
            outcome = self._range(calibrated, latest)
        elif answers.has_changed:
            models["after calibration"] = calibrated
        if len(models) > 1:
            outcome += f"; as given, {self._as_given(given)}"
        subject = self.outputs[0] if len(self.outputs) == 1 else "the model"
        is_noisy = any(model.noise_matters for model in models.values())
        sentences = [
            f"Under this scenario{', and without its noise,' * is_noisy} {subject} {outcome}."
        ]
        if given.collapsed_runs:
            sentences.append(
                "Chance plays a part, so these figures are those for half of the runs."
            )
        sentences += _for_each({name: self._order(model) for name, model in models.items()})
        sentences += [_scales(models), *self._rescue(models), *self._limits(models)]
        sentences += _for_each(dict.fromkeys(models, "") | {"as given": self._path(given)})
        return sentences + _for_each({name: model.scenario_note for name, model in models.items()})

    def briefly(self, model: ScenarioAssessment) -> str:
        """Return a model's fate in a few words."""
        if model.tipping_time is not None:
            return f"collapses {self._at(model.tipping_time)}"
        if model.committed_time is not None:
            return f"committed, to collapse {self._at(model.committed_time)}"
        return "safe" if model.fate == "safe" else "no collapse by the end, then unknown"

    def note(
        self,
        model: ScenarioAssessment,
        bifurcation: float | None,
        has_recovered: bool,
        is_back: bool,
    ) -> str:
        """Return sentences on how the outcome differs from what the bifurcation suggests.

        `bifurcation` is that in the scenario's only forcing, if one is known. A model that
        `has_recovered` has settled on the branch on which it began. `is_back` says that a
        run which collapsed ends on the safe side of the level.
        """
        pathway, path = self.pathway, model.path_threshold or {}
        place, passing_time = "", math.inf
        if bifurcation is not None:
            place = f"its bifurcation at {next(iter(pathway.courses))} = {bifurcation:.3g}"
            passing_time = pathway.first_time_beyond(bifurcation)
        elif path.get("kind", UNKNOWN) != UNKNOWN and "path_error" not in path:
            place, passing_time = "a bifurcation", path.get("time", math.inf)
        collapse_time = model.committed_time if model.tipping_time is None else model.tipping_time
        sentences = []
        # The step in which it collapses has felt the forcing up to its own end.
        if place and collapse_time is not None and passing_time > collapse_time + pathway.model.dt:
            sentences.append(f"It collapses although the forcing has stayed short of {place}.")
        elif bifurcation is not None and model.tipping_time is None and math.isfinite(passing_time):
            ending = "but it has not collapsed by the end"
            if has_recovered:
                ending = "but returns in time, and it recovers"
            elif model.fate == "safe":
                ending = "and it may have jumped to another state, short of the level of `collapse`"
            sentences.append(f"The forcing passes {place}, {ending}.")
        if is_back:
            sentences.append("By the scenario's end it is back on the safe side of the level.")
        return " ".join(sentences)

    def _at(self, time: float) -> str:
        return at_time(time, self.pathway.model.time_unit)

    def _outcome(self, model: ScenarioAssessment) -> str:
        if model.tipping_time is not None:
            return f"collapses {self._at(model.tipping_time)}"
        if model.fate == "safe":
            return "does not collapse, nor does it later with the last forcing held"
        so_far = f"has not collapsed by the end, {self._at(self.pathway.end)}"
        if model.committed_time is None:
            return f"{so_far}, and what happens afterwards is unknown"
        later = self._at(model.committed_time)
        return f"{so_far}, but is committed: with the last forcing held, it collapses {later}"

    def _as_given(self, model: ScenarioAssessment) -> str:
        if (time := model.tipping_time) is not None:
            is_year = self.pathway.model.time_unit == "year"
            return f"in {format_time(time)}" if is_year else self._at(time)
        if model.committed_time is not None:
            return f"it is committed to collapse {self._at(model.committed_time)}"
        return "it does not collapse" + " by the end" * (model.fate != "safe")

    def _range(self, earliest: ScenarioAssessment, latest: ScenarioAssessment) -> str:
        """Return a clause on the earliest and the latest collapse that holds and bounds allow."""
        unit = self.pathway.model.time_unit
        if earliest.tipping_time is not None and latest.tipping_time is not None:
            span = f"{format_time(earliest.tipping_time)} and {format_time(latest.tipping_time)}"
            if unit in ("year", "month", "day"):
                return f"collapses between {unit}s {span}"
            return f"collapses between times {span}{'' if unit == '1' else ' ' + unit}"
        if earliest.tipping_time is None:
            clause = "does not collapse by the end, for any parameters that the search found"
            fates = self._afterwards(earliest), self._afterwards(latest)
            if fates[0] == fates[1]:
                return f"{clause}, and at both ends of the range it {fates[0]}"
            return f"{clause}, but the earliest model {fates[0]}, and the latest {fates[1]}"
        clause = f"collapses {self._at(earliest.tipping_time)} at the earliest"
        if latest.fate == "safe":
            return f"{clause}, and need not collapse at all"
        return f"{clause}, and the latest model lasts to the end but {self._afterwards(latest)}"

    def _afterwards(self, model: ScenarioAssessment) -> str:
        if model.committed_time is not None:
            return f"is committed to collapse {self._at(model.committed_time)}"
        return "stays safe afterwards" if model.fate == "safe" else "has an unknown fate"

    def _order(self, model: ScenarioAssessment) -> str:
        """Return a sentence on the order in which several outputs collapse."""
        times = {name: time for name, time in model.collapse_times.items() if time is not None}
        if len(self.outputs) == 1 or not times:
            return ""
        first, *later = sorted(times, key=times.__getitem__)
        clauses = [f"{first} collapses {self._at(times[first])}"]
        clauses += [f"then {name} {self._at(times[name])}" for name in later]
        held = " (after the end, with the last forcing held)" * (
            max(times.values()) > self.pathway.end
        )
        others = " or ".join(name for name in self.outputs if name not in times)
        unseen = f"; no collapse of {others} was seen" * bool(others)
        return f"In order, {', '.join(clauses)}{held}{unseen}."

    def _rescue(self, models: Models) -> Iterator[str]:
        if self.rescue_over is None or all(model.fate == "safe" for model in models.values()):
            return
        parts = {}
        for name, model in models.items():
            time = model.last_safe_time
            missing = "not needed" if model.fate == "safe" else "not found"
            parts[name] = missing if time is None else self._at(time)
        over = format_quantity(self.rescue_over, self.pathway.model.time_unit)
        over = f"a time of {over}" if self.pathway.model.time_unit == "1" else over
        yield f"The last safe turn, to take the forcing back over {over}, is {_listed(parts)}."

    def _limits(self, models: Models) -> Iterator[str]:
        """Yield sentences on the safe limits of the model as given, and on any critical rates."""
        if rows := models["as given"].safe_limits:
            scales = [row["critical_scale"] for row in rows]
            numbers = ", ".join("not found" if each is None else f"{each:.3g}" for each in scales)
            stretches = ", ".join(f"{row['stretch']:g}" for row in rows)
            yield (
                f"If the scenario took {stretches} times as long, the factor that just brings a "
                f"collapse sooner or later would be {numbers}{' as given' * (len(models) > 1)}."
            )
        if any(model.critical_rate for model in models.values()):
            forcing = next(iter(self.pathway.courses))
            time_unit = self.pathway.model.time_unit
            parts = {
                name: f"{rates[forcing]:.3g}" if (rates := model.critical_rate) else "not found"
                for name, model in models.items()
            }
            per = "unit of time" if time_unit == "1" else time_unit
            yield f"The ramp's critical rate, in {forcing} per {per}, is {_listed(parts)}."

    def _path(self, model: ScenarioAssessment) -> str:
        """Return a sentence on the bifurcation along the path of several forcings."""
        path = model.path_threshold
        if path is None or path["kind"] == UNKNOWN:
            return ""
        subject = "The forcings' path"
        if "path_error" in path:
            subject += f", smoothed by up to {100 * path['path_error']:.2g} % of its extent,"
        doubt = "" if path["confirmed"] else ", though plain runs could not confirm that"
        if path["kind"] == NONE:
            return f"{subject} passes no bifurcation that brings the collapse{doubt}."
        place = " and ".join(
            f"{name} = {format_quantity(value, self.pathway.model.unit(name))}"
            for name, value in path["forcings"].items()
        )
        kind, when = KIND_NAMES[path["kind"]], self._at(path["time"])
        return f"{subject} passes {kind} {when}, at {place}{doubt}."


def _for_each(sentences: Mapping[str, str]) -> list[str]:
    """Return those that are not empty, each with the phrase for its model if there are several."""
    return [
        f"{name.capitalize()}, {text[0].lower()}{text[1:]}" if len(sentences) > 1 else text
        for name, text in sentences.items()
        if text
    ]


def _listed(parts: Mapping[str, str]) -> str:
    return ", ".join(f"{text} {name}" if len(parts) > 1 else text for name, text in parts.items())


def _scales(models: Models) -> str:
    """Return a sentence on the factor by which the forcing must be scaled to just collapse each."""
    parts = {}
    for name, model in models.items():
        scale = model.critical_scale
        parts[name] = f"over {MAX_SCALE:g}" if scale is None else f"{scale:.3g}"
        if sought_to := model.critical_scale_sought_to:
            parts[name] = f"over {sought_to:.3g} (beyond which the model fails)"
    return (
        f"The factor on the forcing that just brings the collapse by the end is {_listed(parts)}."
    )
