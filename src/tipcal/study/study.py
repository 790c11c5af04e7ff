"""A study and a cost study, with the checks that their settings fit together.

A study changes the free parameters so as to tune either the eigenvalue, or the answer to a question
of tipping. A record is, in this module, an observed time series.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tipcal.arrays import Array
from tipcal.config.loading import ModelSource
from tipcal.config.settings import CostSettings, Hold, StudySettings
from tipcal.config.values import MIN_STEPS
from tipcal.errors import FormatError, suggest
from tipcal.model.executable import Executable
from tipcal.model.python import Model
from tipcal.notices import Code, Notices
from tipcal.observations.responses import ForcedRecords
from tipcal.records.versions import VERSIONS
from tipcal.series.files import require_files
from tipcal.series.reading import read_record
from tipcal.series.series import Series
from tipcal.study.experiment import Experiment, parse_hold_key
from tipcal.study.questions import (
    COLLAPSE_IS_MISSING,
    Courses,
    questions_of,
    read_scenario,
    threshold_settings,
)
from tipcal.text import as_sentence
from tipcal.tipping.forced import ForcedQuestion
from tipcal.tipping.question import Question
from tipcal.tipping.runs.control import ControlPlan
from tipcal.tipping.threshold import ThresholdQuestion

MAX_SWEEP_STEPS = 10**10
"""A sweep of more steps is taken for a mistake in its rate."""
_MAX_FILE_BYTES = 2**31
"""The limit of the classic netCDF format, 2 GiB."""
MAX_SERIES_BYTES = _MAX_FILE_BYTES * 15 // 16
"""The room in a file for a run's time series. The remainder is for the run's statistics."""
_BYTES_PER_VALUE = np.dtype(np.float64).itemsize

THRESHOLD_GOALS = "earliest", "latest", "range"
_THRESHOLD_IS_MISSING = "say along what forcing to look: `threshold: {parameter: ..., limit: ...}`."
_FORCED_RECORD_NEEDS_PYTHON = (
    "a fit to a forced record takes some thousand runs of the record's length, each from an exact "
    "equilibrium, so it is only for Python models. Write a small emulator of the program, and fit "
    "that."
)


def _is_response(hold_key: str) -> bool:
    return parse_hold_key(hold_key)[1] == "response"


class Study(Experiment[StudySettings]):
    """One calibration of one model."""

    sources_by_attribute: ClassVar = Experiment.sources_by_attribute | {
        **dict.fromkeys(["observations", "series", "forced_records"], ("observations",)),
        # A stage that declares `collapse` also declares the keys that name the forcing.
        **dict.fromkeys(["threshold", "_goal", "_forced_goal"], ("collapse",)),
        "fitted": ("observables",),  # If there are any, `fixed_run` declares `observations`.
        "tunes_threshold": ("tunes_threshold",),
    }

    def __init__(
        self,
        name: str,
        settings: StudySettings,
        source: ModelSource,
        where: str = "",
        twin: "Study | None" = None,
    ) -> None:
        """A `twin` is a study with the same files, which has read them already."""
        super().__init__(name, settings, source, where)
        self.observations = self.settings.observations
        self.observed = self._observed_outputs()
        self.fitted = self._fitted_outputs()
        """The outputs whose response to a forcing must match their forced records."""
        self._check_uses_of_observations()
        self._observation_hashes = [observation.digest() for observation in self.observations]
        for key in [*self.holds, *self.observed]:
            observable, _ = parse_hold_key(key)
            self.require(f"hold.{key}", "observable", observable, self.model.outputs)
            if observable not in self.tracked:
                self.tracked.append(observable)

        self._check_bounds()
        if self.target is not None and not 0 < self.target < 1:
            raise self.error("target", f"it cannot be resolved with dt = {self.model.dt:g}.")
        self.check_run("fixed_run", settings.fixed_run.steps, len(self.tracked))
        self._check_sweep()
        self._check_collapse()
        self._courses: Courses = twin._courses if twin else read_scenario(self)
        scenario = settings.scenario
        digests = [course.digest() for course in scenario.courses.values()] if scenario else []
        self._scenario_hash = " ".join(filter(None, digests))
        self.threshold = threshold_settings(self, self._courses)
        self.questions = questions_of(self, self.threshold, self._courses)
        """All that may be asked of each model. The last one that has an answer leads the report."""
        if settings.collapse and not self.questions:
            raise self.error("collapse", _THRESHOLD_IS_MISSING)
        goals = [question for question in self.questions if question.is_goal]
        self._goal = goals[0] if goals else None
        self._forced_goal = goals[-1] if goals and isinstance(goals[-1], ForcedQuestion) else None
        self.tunes_threshold = settings.goal in THRESHOLD_GOALS or (
            settings.target is not None and settings.target.threshold is not None
        )
        """Whether the search moves the threshold, and not the eigenvalue."""
        if self.tunes_threshold:
            self._check_threshold_search()
            self._check_threshold_target()

        self._check_use_of_noise()

        self.series: list[Series] = twin.series if twin else self._read_records()
        """All the records."""
        fitted = [each for each in self.series if each.forcings and each.name in self.fitted]
        self.forced_records = ForcedRecords(self.model, self.values, fitted)

        self.latest_study = None
        """For `goal: range`, a second study that moves the threshold as far away as it can. This
        study then brings it as near as it can."""
        if settings.goal == "range":
            # It makes no sweep, so it must be told a threshold that follows from one.
            threshold = self.settings.threshold if scenario else self.threshold
            changes = {"goal": "latest", "threshold": threshold, "sweep": None}
            latest_settings = self.settings.model_copy(update=changes)
            self.latest_study = Study(f"{name}/latest", latest_settings, source, where, twin=self)

    @property
    def question(self) -> Question:
        """The question whose answer a search moves, if it `tunes_threshold`."""
        assert self._goal is not None
        return self._goal

    @property
    def forced_question(self) -> ForcedQuestion:
        """The same for a model that is measured by forced runs alone. That needs `collapse`."""
        assert self._forced_goal is not None
        return self._forced_goal

    @property
    def control_plan(self) -> ControlPlan:
        """What the control runs of such a model are to measure."""
        tolerances = {
            self.model.outputs.index(parse_hold_key(key)[0]): hold.tolerance
            for key, hold in self.holds.items()
        }
        problem, max_steps = self.forced_question.problem, self.settings.fixed_run.max_steps
        return ControlPlan(problem, self.columns, tolerances, max_steps, self.settings.seed)

    @property
    def observed_series(self) -> list[Series]:
        """The records that have no forcing, in the order of `observed`."""
        return [series for series in self.series if not series.forcings]

    def describe(self, keys: Sequence[str]) -> dict[str, Any]:
        """Return `Experiment.describe`, with the names and hashes of any observations."""
        described = super().describe(keys)
        if self.fitted and "observations" in keys:
            described["fitted"] = self.fitted
        if self.observed and "observables" in keys:
            described["observed"] = self.observed
        if "threshold.confirm" not in keys:
            # What is done with the threshold afterwards has no effect on a search that moves it.
            for key in ("confirm", "confirm_steps", "way_back"):
                described.get("threshold", {}).pop(key, None)
        if "scenario.rescue" not in keys:  # The same holds for what is done after a scenario.
            for key in ("wait", "rescue", "stretch"):
                described.get("scenario", {}).pop(key, None)
        if "scenario" in described and self._scenario_hash:
            described["scenario_hash"] = self._scenario_hash
        if "observations" in described:
            described["observations_hash"] = self._observation_hashes
        return described

    @property
    def matched_record_index(self) -> int:
        """The index in `observed` of the record whose stability the model is compared with.

        That is the record of the first tuned observable that has one, or else the first record.
        """
        for name in self.observables:
            if name in self.observed:
                return self.observed.index(name)
        return 0

    @property
    def targets_observations(self) -> bool:
        """Whether the settings have `target: observed`."""
        return self.settings.target is not None and self.settings.target.observed

    @property
    def tunes_record(self) -> bool:
        """Whether the search makes the model's recovery time match that of a record."""
        return self.targets_observations and not (self.tunes_threshold or self.fitted)

    @property
    def stops_at_best_fit(self) -> bool:
        """Whether the study asks only for the parameters that fit its forced records best."""
        return self.targets_observations and bool(self.fitted) and not self.tunes_threshold

    @property
    def tunes_autocorrelation(self) -> bool:
        """Whether the search tunes the leading eigenvalue of the observables' VAR(1) model."""
        return not (self.tunes_slowest_mode or self.tunes_threshold)

    @property
    def tunes_slowest_mode(self) -> bool:
        """Whether the search tunes the eigenvalue of the model's most slowly decaying mode."""
        return self.settings.stability == "slowest_mode"

    @property
    def holds(self) -> dict[str, Hold]:
        """The holds by their keys, such as "q" or "std(q)". The default is each observable's mean.

        In a search on the threshold, `target: observed` becomes a hold on the autocorrelation. The
        responses to a forcing are held together, and are listed in `fitted` and not here. If there
        are any, they take the place of both those defaults.
        """
        holds = self.settings.hold
        if self.fitted:
            return {k: hold for k, hold in (holds or {}).items() if not _is_response(k)}
        if holds is None:
            holds = dict.fromkeys(() if self.is_only_measured else self.observables, Hold())
        if self.targets_observations and self.settings.goal in THRESHOLD_GOALS:
            observable = self.observed[self.matched_record_index]
            return holds | {f"autocorrelation({observable})": Hold(observed=True)}
        return holds

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of the free parameters; infinite where none is given."""
        all_bounds = self.settings.parameters.values()
        lower = np.array([bounds.lower for bounds in all_bounds])
        upper = np.array([bounds.upper for bounds in all_bounds])
        return lower, upper

    @property
    def target(self) -> float | None:
        """The eigenvalue at which the search stops, if an eigenvalue or a timescale is given."""
        target = self.settings.target
        if target is None:
            return None
        if target.timescale is None:
            return target.eigenvalue
        return float(np.exp(-self.model.dt / target.timescale))

    @property
    def forcing_index(self) -> int:
        """The index in `values` of the parameter along which the threshold is sought."""
        assert self.threshold is not None
        return self.model.index_of(self.threshold.parameter)

    @property
    def goal_sign(self) -> int:
        """1 if the goal is a model that is nearer to tipping, -1 if it is one further from it."""
        return -1 if self.settings.goal in ("stabilize", "latest") else 1

    def name_of(self, version: int) -> str:
        """Return "initial model" or "calibrated model", or "model" if the study tunes nothing."""
        return f"{VERSIONS[version]} model" if self.parameters else "model"

    def window(self, width: int) -> int:
        """Return how many steps to store of a time series with `width` columns."""
        return int(min(self._requested_window, MAX_SERIES_BYTES // (_BYTES_PER_VALUE * width)))

    def window_notice(self, width: int, steps: int) -> Notices:
        """Return a warning if less of a run of `steps` is stored than was requested."""
        if self.window(width) >= min(steps, self._requested_window):
            return ()
        text = (
            f"A file can hold 2 GiB, so only the first {self.window(width)} steps of a longer run "
            "are stored in `series`. The results use every step."
        )
        return (Code.SERIES_CUT_SHORT.notice(text),)

    def check_run(self, section: str, steps: int | None, width: int) -> None:
        """Raise an error if a run of `width` columns is too long to store or too short to split.

        `section` is the section of the settings that asks for `steps`.
        """
        if steps is None:
            return
        if _BYTES_PER_VALUE * width * min(steps, self._requested_window) >= _MAX_FILE_BYTES:
            raise self.error("fixed_run.window", "the series would pass the limit of 2 GiB.")
        if steps < MIN_STEPS * self.settings.members:
            raise self.error(
                f"{section}.steps", f"each of `members` needs at least {MIN_STEPS} steps."
            )

    @property
    def _requested_window(self) -> float:
        window = self.settings.fixed_run.window
        return math.inf if window == "all" else window

    def _observed_outputs(self) -> list[str]:
        """Return the outputs that have a record without forcing, after checking every record."""
        names: list[str] = []
        for i, observation in enumerate(self.observations):
            try:
                require_files(observation)
            except FormatError as error:
                raise self.error(f"observations.{i}.file", f"{error}.") from None
            key = f"observations.{i}.columns"
            for name in observation.columns:
                self.require(key, "observable", name, self.model.outputs)
                if observation.forcing:
                    continue
                if name in names:
                    raise self.error(
                        key, f"{name} has a record already. List the parts of one in `file`."
                    )
                names.append(name)
        return names

    def _fitted_outputs(self) -> list[str]:
        """Return the outputs of the forced records, after checking how the study uses those."""
        held = [parse_hold_key(key)[0] for key in self.settings.hold or {} if _is_response(key)]
        fits_all = self.settings.hold is None or (not held and self.targets_observations)
        names: dict[str, None] = {}
        for i, observation in enumerate(self.observations):
            if not observation.forcing:
                continue
            key = f"observations.{i}.forcing"
            if isinstance(self.model, Executable):
                raise self.error(key, _FORCED_RECORD_NEEDS_PYTHON)
            if not self.parameters:
                raise self.error(key, "a forced record is fitted, so list `parameters` to fit.")
            if free := [name for name in observation.forcing if name in self.parameters]:
                raise self.error(key, f"{free[0]} cannot be one of `parameters` as well.")
            fitted = [name for name in observation.columns if fits_all or name in held]
            if not fitted:
                example = f"response({next(iter(observation.columns))}): observed"
                raise self.error(key, f"nothing uses this record. Add `{example}` to `hold`.")
            names |= dict.fromkeys(fitted)
        return list(names)

    def _check_uses_of_observations(self) -> None:
        """Raise an error if a hold or the target says `observed`, but has no record to use."""
        for key, hold in (self.settings.hold or {}).items():
            name, statistic = parse_hold_key(key)
            if statistic in ("autocorrelation", "response") and not hold.observed:
                advice = " For a number, use `target`." if statistic != "response" else ""
                raise self.error(f"hold.{key}", f"this can only be `observed`.{advice}")
            recorded = self.fitted if statistic == "response" else self.observed
            if hold.observed and name not in recorded:
                kind = " with a `forcing`" if statistic == "response" else ""
                if statistic != "response" and any(name in o.columns for o in self.observations):
                    kind = f" without a `forcing`. For a forced one, hold `response({name})`"
                hint = f" {suggest(name, recorded)}" if recorded and not kind else ""
                text = f"`observations` has no record of {name}{kind}.{hint}"
                raise self.error(f"hold.{key}", text)
        if self.targets_observations and not self.observations:
            raise self.error("target", "`observed` needs a record in `observations`.")

    def _check_use_of_noise(self) -> None:
        """Raise an error if a result would depend on the size of a noise that the model lacks."""
        if not isinstance(self.model, Model) or self.model.has_noise:
            return
        remedy = "Give the model its `noise`"
        if self.observed:
            raise self.error("observations", f"a record is compared with noisy runs. {remedy}.")
        if self.settings.iterations and self.tunes_autocorrelation and not self.stops_at_best_fit:
            problem = "the autocorrelation depends on which variables the noise drives."
            raise self.error("stability", f"{problem} {remedy}, or set `stability: slowest_mode`.")
        for key, hold in self.holds.items():
            if parse_hold_key(key)[1]:
                raise self.error(f"hold.{key}", f"it depends on the noise. {remedy}.")
            if hold.tolerance is None and self.settings.iterations:
                problem = "its default tolerance comes from the noise."
                raise self.error(f"hold.{key}", f"{problem} {remedy}, or the hold a tolerance.")

    def _check_bounds(self) -> None:
        for name, value, lower, upper in zip(
            self.parameters, self.values[self.free_indices], *self.bounds, strict=True
        ):
            if not lower <= value <= upper:
                raise self.error(
                    f"parameters.{name}",
                    f"it starts at {value:g}, outside its bounds [{lower:g}, {upper:g}]. "
                    f"Widen them, or move the start with `set: {{{name}: ...}}`.",
                )
            if self.settings.starts > 1 and not np.isfinite(upper - lower):
                raise self.error(f"parameters.{name}", "`starts` needs both min and max.")

    def _check_sweep(self) -> None:
        """Raise an error if the sweep, a slow ramp of one parameter, is too short or too long."""
        sweep = self.settings.sweep
        if sweep is None:
            return
        start = self.values[self._parameter_index("sweep.parameter", sweep.parameter)]
        steps = np.abs(np.diff([start, *sweep.turns])).sum() / sweep.rate / self.model.dt
        if not 2 <= steps <= MAX_SWEEP_STEPS:
            raise self.error(
                "sweep",
                f"the ramp would take {steps:.3g} steps; the limits are 2 and "
                f"{MAX_SWEEP_STEPS:.0e}. Change its rate or its turns.",
            )

    def _read_records(self) -> list[Series]:
        """Return the series of all the study's records, in the order of its settings."""
        series = []
        for i, observation in enumerate(self.observations):
            try:
                series += read_record(self.model, observation, entry=i)
            except FormatError as error:
                text = as_sentence(f"{observation.label}: {error}")
                raise self.error(f"observations.{i}", text) from None
        return series

    def _check_collapse(self) -> None:
        for name in self.settings.collapse:
            self.require(f"collapse.{name}", "observable", name, self.model.outputs)

    def _check_threshold_search(self) -> None:
        """Raise an error if the model or the forcing does not allow a search on the threshold."""
        key = "goal" if self.settings.goal in THRESHOLD_GOALS else "target"
        if not self.model.state and not self.settings.collapse:
            reason = "a search on a program's threshold runs it until it collapses, so"
            raise self.error(key, f"{reason} {COLLAPSE_IS_MISSING}")
        if self._goal is None:
            raise self.error(key, _THRESHOLD_IS_MISSING)
        if self._goal.parameter in self.parameters:
            problem = "it cannot be one of `parameters` as well."
            raise self.error(f"{self._goal.name}.parameter", problem)

    def _check_threshold_target(self) -> None:
        """Raise an error if `target` or `stability` contradicts a search on the threshold."""
        goal, target = self.settings.goal, self.settings.target
        if target and not target.observed and (target.threshold is None or goal == "range"):
            raise self.error("target", f"it does not go with `goal: {goal}`.")
        if self.tunes_slowest_mode:
            raise self.error("stability", "it has no part in a search on the threshold.")
        if target is None or target.threshold is None:
            return
        if not isinstance(question := self.question, ThresholdQuestion):
            raise self.error("target.threshold", f"it does not go with a `{question.name}`.")
        start = question.start
        if not 0 < (target.threshold - start) / (question.limit - start) < 1:
            raise self.error("target.threshold", f"it must lie between {start:g} and the limit.")


class CostStudy(Experiment[CostSettings]):
    """An analysis of how long a run must be to resolve several parameters' effects at once."""

    def __init__(
        self, name: str, settings: CostSettings, source: ModelSource, where: str = ""
    ) -> None:
        super().__init__(name, settings, source, where)
        self.refuse_executable("model", "the cost analysis", "Use a Python model.")
