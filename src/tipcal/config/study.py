"""A calibration and a cost study, with the checks of their settings."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment, parse_hold_key
from tipcal.config.loading import ModelSource
from tipcal.config.observations import MAX_BYTES
from tipcal.config.settings import CostSettings, Hold, StudySettings, Threshold
from tipcal.errors import suggest

MAX_SWEEP_STEPS = 10**10
_THRESHOLD_GOALS = "earliest", "latest", "range"
_CHEAP_STATE = 500  # variables, up to which a threshold costs less than a ramp
MAX_SERIES_BYTES = 2**31 - 2**27
"""Classic netCDF holds 2 GiB, of which the cross-products need a little."""


class Study(Experiment[StudySettings]):
    """One calibration."""

    def __init__(
        self, name: str, settings: StudySettings, source: ModelSource, where: str = ""
    ) -> None:
        super().__init__(name, settings, source, where)
        self.observations = self.settings.observations
        self.observed = check_observations(self)
        self._digests = [record.digest() for record in self.observations]
        self.series: list[Any] = []
        """The records, once `observations.reading` has read them."""
        for key in [*self.holds, *self.observed]:
            observable = parse_hold_key(key)[0]
            self.require(f"hold.{key}", "observable", observable, self.model.outputs)
            if observable not in self.tracked:
                self.tracked.append(observable)
        self._check_bounds()
        if self.target is not None and not 0 < self.target < 1:
            raise self.error("target", f"it cannot be resolved with dt = {self.model.dt:g}.")
        self.check_run("fixed_run", settings.fixed_run.steps, len(self.tracked))
        self._check_sweep()
        self.threshold = self._threshold()
        self._check_collapse()
        self.tunes_threshold = self._check_threshold_goal()
        self.latest_study = None
        """For a range, the study of its far end. This one finds the near end."""
        if settings.goal == "range":
            latest = self.settings.model_copy(
                update={"goal": "latest", "threshold": self.threshold, "sweep": None}
            )
            self.latest_study = Study(f"{name}/latest", latest, source, where)
            self.latest_study.series = self.series

    def describe(self, keys: Sequence[str]) -> dict[str, Any]:
        described = super().describe(keys)
        if self.observed and "observables" in keys:
            described["observed"] = self.observed
        if "threshold.confirm" not in keys:  # A search on the threshold does not depend on these.
            for key in ("confirm", "confirm_steps"):
                described.get("threshold", {}).pop(key, None)
        if "observations" in described:
            described["observations_hash"] = self._digests
        return described

    @property
    def matched_record(self) -> int:
        """The record that stands for the model's stability: a tuned observable's, if any."""
        return next((self.observed.index(n) for n in self.observables if n in self.observed), 0)

    @property
    def tunes_record(self) -> bool:
        target = self.settings.target
        return target is not None and target.observed and not self.tunes_threshold

    @property
    def tunes_autocorrelation(self) -> bool:
        return not (self.tunes_mode or self.tunes_threshold)

    @property
    def tunes_mode(self) -> bool:
        return self.settings.stability == "slowest_mode"

    @property
    def holds(self) -> dict[str, Hold]:
        hold = self.settings.hold
        hold = dict.fromkeys(self.observables, Hold()) if hold is None else hold
        target = self.settings.target
        if target is not None and target.observed and self.settings.goal in _THRESHOLD_GOALS:
            return hold | {
                f"autocorrelation({self.observed[self.matched_record]})": Hold(observed=True)
            }
        return hold

    @property
    def bounds(self) -> tuple[Array, Array]:
        given = self.settings.parameters.values()
        return np.array([b.lower for b in given]), np.array([b.upper for b in given])

    @property
    def target(self) -> float | None:
        """The eigenvalue to stop at."""
        target = self.settings.target
        if target is None or target.timescale is None:
            return target.eigenvalue if target else None
        return float(np.exp(-self.model.dt / target.timescale))

    def window(self, width: int) -> int:
        """How many steps to store of a series with `width` columns."""
        return int(min(self._wanted_window, MAX_SERIES_BYTES // (8 * width)))

    def window_notice(self, width: int, steps: int) -> str:
        """What to say of a run of `steps`, if less of it is stored than was asked for."""
        if self.window(width) >= min(steps, self._wanted_window):
            return ""
        return (
            f"A file can hold 2 GiB, so only the first {self.window(width)} steps of a longer run "
            "are stored in `series`. The results use every step."
        )

    @property
    def _wanted_window(self) -> float:
        window = self.settings.fixed_run.window
        return math.inf if window == "all" else window

    def _check_bounds(self) -> None:
        for name, value, low, high in zip(
            self.parameters, self.values[self.free], *self.bounds, strict=True
        ):
            if not low <= value <= high:
                raise self.error(
                    f"parameters.{name}",
                    f"it starts at {value:g}, outside its bounds [{low:g}, {high:g}]. "
                    f"Widen them, or move the start with `set: {{{name}: ...}}`.",
                )
            if self.settings.starts > 1 and not np.isfinite(high - low):
                raise self.error(f"parameters.{name}", "`starts` needs both min and max.")

    def check_run(self, section: str, steps: int | None, width: int) -> None:
        """Refuse a run of `width` columns that could not be split or stored."""
        if 8 * width * min(steps or 0, self._wanted_window) >= 2**31:
            raise self.error("fixed_run.window", "the series would pass the limit of 2 GiB.")
        if steps is not None and steps < 50 * self.settings.members:
            raise self.error(f"{section}.steps", "each of `members` needs at least 50 steps.")

    @property
    def forcing_index(self) -> int:
        """Where the threshold's parameter stands among the model's."""
        assert self.threshold is not None
        return list(self.model.parameters).index(self.threshold.parameter)

    @property
    def goal_sign(self) -> int:
        """1 if the goal is a model that is nearer to tipping, -1 if it is one further from it."""
        return -1 if self.settings.goal in ("stabilize", "latest") else 1

    def _threshold(self) -> Threshold | None:
        given, sweep = self.settings.threshold, self.settings.sweep
        if given is not None:
            if given.limit == self.values[self._parameter("threshold.parameter", given.parameter)]:
                raise self.error("threshold.limit", f"{given.parameter} starts there already.")
        elif sweep is not None and 0 < len(self.model.state) <= _CHEAP_STATE:
            start = self.values[list(self.model.parameters).index(sweep.parameter)]
            return Threshold(
                parameter=sweep.parameter, limit=next(t for t in sweep.turns if t != start)
            )
        return given

    def _check_collapse(self) -> None:
        for name in self.settings.collapse:
            self.require(f"collapse.{name}", "observable", name, self.model.outputs)
        if self.settings.collapse and self.threshold is None:
            raise self.error(
                "collapse", "say along what: `threshold: {parameter: ..., limit: ...}`."
            )

    def _check_threshold_goal(self) -> bool:
        """Whether the search is on the threshold."""
        settings, target = self.settings, self.settings.target
        by_goal = settings.goal in _THRESHOLD_GOALS
        wanted = target.threshold if target else None
        if not by_goal and wanted is None:
            return False
        key = "goal" if by_goal else "target"
        if not self.model.state:
            raise self.error(
                key,
                "a program's threshold has no slopes to search by. Use `goal: destabilize` or "
                "`stabilize`, with `threshold` to see where that takes it.",
            )
        if self.threshold is None:
            raise self.error(key, "say along what: `threshold: {parameter: ..., limit: ...}`.")
        if self.threshold.parameter in self.parameters:
            raise self.error("threshold.parameter", "it cannot be one of `parameters` as well.")
        if target and not target.observed and (wanted is None or settings.goal == "range"):
            raise self.error("target", f"it does not go with `goal: {settings.goal}`.")
        if self.tunes_mode:
            raise self.error("stability", "it has no part in a search on the threshold.")
        start = self.values[self.forcing_index]
        if wanted is not None and not 0 < (wanted - start) / (self.threshold.limit - start) < 1:
            raise self.error("target.threshold", f"it must lie between {start:g} and the limit.")
        return True

    def _check_sweep(self) -> None:
        sweep = self.settings.sweep
        if sweep is None:
            return
        start = self.values[self._parameter("sweep.parameter", sweep.parameter)]
        steps = np.abs(np.diff([start, *sweep.turns])).sum() / sweep.rate / self.model.dt
        if not 2 <= steps <= MAX_SWEEP_STEPS:
            raise self.error(
                "sweep",
                f"the ramp would take {steps:.3g} steps; the limits are 2 and "
                f"{MAX_SWEEP_STEPS:.0e}. Change its rate or its turns.",
            )


def check_observations(study: Study) -> list[str]:
    """The observables that have records. Whatever says `observed` must be among them."""
    names: list[str] = []
    for i, record in enumerate(study.observations):
        if not record.path.is_file():
            problem = f"there is no file {record.file} (looking from {Path.cwd()})."
            raise study.error(f"observations.{i}.file", problem)
        if record.path.stat().st_size > MAX_BYTES:
            problem = (
                f"{record.file} is past the limit of {MAX_BYTES >> 20} MiB. Extract the series."
            )
            raise study.error(f"observations.{i}.file", problem)
        for name in record.columns:
            study.require(f"observations.{i}.columns", "observable", name, study.model.outputs)
            if name in names:
                raise study.error(f"observations.{i}.columns", f"{name} has a record already.")
            names.append(name)
    for key, hold in (study.settings.hold or {}).items():
        name, statistic = parse_hold_key(key)
        if hold.observed and name not in names:
            known = f" {suggest(name, names)}" * bool(names)
            raise study.error(f"hold.{key}", f"`observations` has no record of {name}.{known}")
        if statistic == "autocorrelation" and not hold.observed:
            raise study.error(
                f"hold.{key}", "this can only be `observed`. For a number, use `target`."
            )
    if study.settings.target is not None and study.settings.target.observed and not names:
        raise study.error("target", "`observed` needs a record in `observations`.")
    return names


class CostStudy(Experiment[CostSettings]):
    """One analysis of cost against the number of parameters."""

    def __init__(
        self, name: str, settings: CostSettings, source: ModelSource, where: str = ""
    ) -> None:
        super().__init__(name, settings, source, where)
        self.refuse_executable("model", "the cost analysis", "Use a Python model.")
