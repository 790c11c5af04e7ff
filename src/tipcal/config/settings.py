"""The sections and keys of a config, with their defaults and limits.

The docstring of each key becomes its line in the manual, docs/reference/configuration.md.
"""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from tipcal.config.forcing import (
    DEFAULT_STAIRS,
    KEYS_OF_FIRST_RELEASES,
    ForcingCourse,
    Scenario,
    Stairs,
)
from tipcal.config.observations import Observation
from tipcal.config.values import (
    MAX_STEPS,
    Megabytes,
    Minutes,
    Name,
    Names,
    Number,
    NumberOrInfinity,
    NumbersOrLogical,
    Positive,
    Section,
    Steps,
    Whole,
    names_as_mapping,
    none_as_empty,
)

# These limits decide no result. They refuse a mistyped number before it plans a vast workflow.
MAX_ITERATIONS = 5000
MAX_PARAMETERS = 500
MAX_SUBSETS = 5000
MAX_STARTS = 200
MAX_MEMBERS = 200
MAX_SCENARIOS = 100
MAX_JOBS = 200_000


def _is_word_observed(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "observed"


def _section_as_list(value: Any) -> Any:
    """Return a single section as a list of one, and None as an empty list."""
    if value is None:
        return []
    return [value] if isinstance(value, dict) else value


def _require_distinct_folders(names: Mapping[str, Any]) -> None:
    """Raise an error if two names would be one folder on a file system that ignores case."""
    folded = [name.casefold() for name in names]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise ValueError(f"{name!r} and another name differ only in case; rename one")


class Bounds(Section):
    """The range within which a free parameter may change."""

    min: NumberOrInfinity | None = None
    """The lowest value that the parameter may take."""
    max: NumberOrInfinity | None = None
    """The highest value that the parameter may take."""

    @property
    def lower(self) -> float:
        return -math.inf if self.min is None else self.min

    @property
    def upper(self) -> float:
        return math.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _require_order(self) -> Self:
        if self.lower == self.upper:
            raise ValueError("min equals max. To fix a value, put it under `set` instead")
        if not self.lower < self.upper:
            raise ValueError(f"min ({self.min}) must be below max ({self.max}). Swap them?")
        return self


class Hold(Section):
    """A statistic of an observable that the calibration must keep within a tolerance."""

    value: Number | None = None
    """The value that the held quantity must stay near. By default its value in the starting
    model."""
    tolerance: Positive | None = None
    """How far the held quantity may lie from `value`. A bare number in place of this section is the
    tolerance. By default a mean is held to the observable's standard deviation in the starting
    model or 0.1 % of itself, whichever is less, and a standard deviation to 5 %."""
    observed: bool = False
    """Take the value and the tolerance from an observed time series in `observations`. The word
    `observed` may stand for the whole section."""

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        if _is_word_observed(value):
            return {"observed": True}
        return {"tolerance": value} if isinstance(value, int | float | str) else value

    @model_validator(mode="after")
    def _refuse_numbers_if_observed(self) -> Self:
        if self.observed and (self.value, self.tolerance) != (None, None):
            raise ValueError("the record gives the value and the tolerance; leave them out")
        return self


class Target(Section):
    """The value at which the search stops. Exactly one of the keys must be given."""

    eigenvalue: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """Stop at this eigenvalue, the factor by which a disturbance decays in one step."""
    timescale: Positive | None = None
    """Stop at this recovery timescale, −dt / ln(eigenvalue), in the model's time unit."""

    threshold: Number | None = None
    """Stop when the model tips at this value of `threshold.parameter`."""
    observed: bool = False
    """Stop at the best fit to the forced records in `observations` or, if there are none, when the
    recovery time matches that of a record. The word `observed` may stand for the whole
    section."""

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return {"observed": True} if _is_word_observed(value) else value

    @model_validator(mode="after")
    def _require_one_key(self) -> Self:
        numbers = self.eigenvalue, self.timescale, self.threshold
        is_given = [number is not None for number in numbers] + [self.observed]
        if is_given.count(True) != 1:
            raise ValueError(
                "give either eigenvalue, timescale or threshold, or the word `observed`"
            )
        return self


class Threshold(Section):
    """How to seek the value of a forcing at which the equilibrium loses its stability."""

    parameter: str
    """The forcing along which the threshold is sought. It may be any of the model's parameters."""
    limit: Number
    """The value of the forcing at which to stop looking. The search begins at its starting
    value."""
    within: Positive | None = None
    """With this, the threshold is the least forcing that, applied at once and held, brings the
    `collapse` within this time, in the model's time unit. By default it is the forcing at which the
    equilibrium loses its stability."""
    confirm: bool = True
    """Check the threshold by running the model from disturbed states on either side of it."""
    confirm_steps: Steps | None = None
    """The most model steps for checking one threshold. By default 1e7 for a model that numba
    compiles and 1e6 for any other. Beyond 100 state variables, the default falls in inverse
    proportion to their number."""
    way_back: bool = True
    """Go on beyond the threshold, to find the `return_threshold` and any later jumps."""


class Collapse(Section):
    """The levels of one observable beyond which the model counts as having tipped."""

    below: Number | None = None
    """The model has collapsed if the observable is below this level."""
    above: Number | None = None
    """The model has collapsed if the observable is above this level."""

    @property
    def lowest(self) -> float:
        """The lowest value that is not a collapse."""
        return -math.inf if self.below is None else self.below

    @property
    def highest(self) -> float:
        """The highest value that is not a collapse."""
        return math.inf if self.above is None else self.above

    @model_validator(mode="after")
    def _require_valid_levels(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give a level, as in {below: 0} or {above: 1}")
        if not self.lowest < self.highest:
            raise ValueError("`below` must be less than `above`, or every value is a collapse")
        return self


class Sweep(Section):
    """A slow ramp of one parameter, which shows the hysteresis of the model."""

    parameter: str
    """The parameter to ramp. It may be any of the model's parameters."""
    turns: Annotated[list[Number], Field(min_length=1, max_length=20)]
    """The values to which the parameter is ramped, one after another, from its starting value."""
    rate: Positive
    """The change of the ramped parameter per unit of model time."""
    level: Number | None = None
    """The model collapses and recovers during the ramp where the first observable crosses this
    level. By default it does so where that observable jumps."""


class Equilibration(Section):
    """How the model is run without noise until it reaches its equilibrium."""

    steps: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    """The number of spin-up steps to take at each new set of parameters, before convergence is
    tested."""
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """The equilibrium is reached when the remaining distance to it is this fraction of the distance
    covered. By default 1e-8, or 1e-6 without extrapolation."""
    max_steps: Steps | None = None
    """Give up if the equilibrium is not reached in this many steps. By default 1e7 at the starting
    parameters, and later 3000 timescales but at least 1e6."""
    extrapolate: bool = True
    """Extrapolate the state to its equilibrium once the decay is linear (Python models). Switch it
    off if the model conserves a nonlinear function of its state."""


class FixedRun(Section):
    """The noisy run at fixed parameters, from which the eigenvalue is estimated."""

    steps: Steps | None = None
    """The number of steps of the run at fixed parameters. By default it doubles until `precision`
    is reached."""
    precision: Positive = 0.1
    """The relative standard error of 1 − eigenvalue that the run must reach."""
    max_steps: Steps = 2**26
    """The length at which the run stops doubling, even if `precision` is not reached."""
    linearise: bool = True
    """Reduce the noise until the model's response to it is linear (Python models). Switch it off to
    measure the average recovery over the noise's whole range, which takes far longer."""
    window: Annotated[Whole, Field(ge=100, le=10**7)] | Literal["all"] = 2000
    """How many steps of each fixed and varied run to store as a time series; `all` stores as many
    as fit into a file of 2 GiB."""


class Update(Section):
    """The size of the changes to the parameters, and when the search ends."""

    radius: Positive = 1.0
    """The largest change of each parameter in the first update, in e-foldings (factors of about e).
    This trust radius adapts in later updates."""
    tolerance: Annotated[Number, Field(ge=0)] = 3e-4
    """The search has converged when the next update is predicted to gain less than this fraction of
    the gain so far. A gain is a change in the logarithm of the timescale, or of the distance to the
    threshold."""
    max_slowdown: Annotated[Number, Field(gt=1)] | None = None
    """Without a target, stop when recovery has become this many times slower. By default 1e4 if all
    bounds are finite and exclude zero, else 1e3."""
    exploration_steps: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] | None = None
    """The most model steps that the search for an earliest or latest answer spends on looking
    beyond its local optimum. By default that is twice its own steps, or those of 16 iterations if
    that is more, but at most 1e7 divided by the number of state variables. It is 0 by default if a
    record holds more than a mean. With 0 the search is local, as it always is for a program and
    under the ensemble method."""


class Check(Section):
    """The final check, which measures the starting and the calibrated model with fresh noise."""

    replicates: Annotated[Whole, Field(ge=4, le=1000)] = 8
    """The number of independent runs, with fresh noise, of the model before and after
    calibration."""
    precision: Positive = 0.02
    """The relative standard error of 1 − eigenvalue that the final check's runs must reach
    together."""
    steps: Steps | None = None
    """The number of steps in each run of the final check, in place of `precision`."""


class Resources(Section):
    """The computing resources to request for each job that runs the model."""

    cores: Annotated[Whole, Field(ge=1, le=10**6)] = 1
    """The number of cores for each job that runs the model. It is `${cores}` in a program's command
    and templates. On your own machine, a job gets at most Snakemake's `--cores`."""
    mpi: bool | None = None
    """Whether `cores` counts MPI tasks, and not threads. By default it does if the command starts
    with mpirun, mpiexec or srun."""
    memory: Megabytes = 2000
    """The memory on each node of a job, in MB or with a unit, as in `8GB`."""
    memory_per_core: Megabytes | None = None
    """The memory for each core, in place of `memory`. This suits an MPI job whose nodes the
    scheduler chooses."""
    runtime: Minutes = 240
    """The time limit of a job, in minutes or with a unit, as in `12h`."""

    @model_validator(mode="after")
    def _refuse_two_memory_limits(self) -> Self:
        if self.memory_per_core is not None and "memory" in self.model_fields_set:
            raise ValueError("give either memory or memory_per_core")
        return self


class ModelChoice(Section):
    """The settings that studies and cost studies share: the model, and how to run it."""

    model: str
    """A built-in model's name, or the path of a `.py` file relative to the working directory."""
    preset: str | None = None
    """The name of one of the model's presets, which are sets of parameter values and starting
    values."""
    set: dict[str, NumbersOrLogical] = {}
    """Values of parameters or state variables that replace those of the model and the preset. An
    array takes a list, or one number for all its entries."""
    observables: Names | None = None
    """The outputs whose stability is measured. By default the observables that the model defines,
    or else its state variables."""
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 0
    """The seed from which all random numbers are derived."""
    equilibration: Equilibration = Equilibration()
    resources: Resources = Resources()


class StudySettings(ModelChoice):
    """The settings of a study that all methods share. `tipcal.methods` adds the keys of each."""

    parameters: Annotated[
        dict[str, Bounds],
        BeforeValidator(names_as_mapping),
        BeforeValidator(none_as_empty),
        Field(max_length=MAX_PARAMETERS),
    ] = {}
    """The free parameters, which the calibration may change: a list of names, or each name with
    optional bounds. Of an array `k`, name an entry `k[0]`, or `k` for all. Without any, the model
    is only measured as given."""
    method: str
    stability: Literal["autocorrelation", "slowest_mode"] = "autocorrelation"
    """The eigenvalue that is tuned, and that `target` refers to: that of the observables'
    first-order autoregressive (VAR(1)) model, as in Pals et al., or that of the model's slowest
    mode."""
    goal: Literal["destabilize", "stabilize", "earliest", "latest", "range"] = "destabilize"
    """`destabilize` raises the eigenvalue, and `stabilize` lowers it. `earliest` brings the
    threshold as near to the starting forcing as it can, `latest` moves it as far away, and `range`
    finds both."""
    target: Target | None = None
    """The value at which the search stops. By default it goes on to the optimum."""
    observations: Annotated[list[Observation], BeforeValidator(_section_as_list)] = []
    """[Observed time series](../guides/observations.md) to compare the model with."""
    hold: Annotated[dict[str, Hold], BeforeValidator(names_as_mapping)] | None = None
    """The quantities to keep within a tolerance. `q` is the mean of q, and `std(q)` is its standard
    deviation. If q has observations, `autocorrelation(q)` can be held too, or `response(q)` if they
    come from a forced run. By default the responses of any forced records are held, or else the
    means of `observables`; `{}` holds nothing."""
    iterations: Annotated[Whole, Field(ge=0, le=MAX_ITERATIONS)] = 25
    """The largest number of updates of the parameters. With 0, the model is only measured."""
    starts: Annotated[Whole, Field(ge=1, le=MAX_STARTS)] = 1
    """The number of points to search from: the model's starting values, and a Latin hypercube
    sample within the bounds."""
    members: Annotated[Whole, Field(ge=1, le=MAX_MEMBERS)] = 1
    """Split each run, at fixed or at varied parameters, into this many independent jobs."""
    threshold: Threshold | None = None
    """Find the forcing at which the equilibrium loses its stability, before and after calibration.
    For a Python model of up to 500 variables with a `sweep`, it is by default sought along the
    sweep's first leg."""
    collapse: dict[str, Collapse] = {}
    """The levels at which the model counts as tipped, as in `{q: {below: 0}}`. The threshold is
    then the first loss of stability that takes one of these observables past its level. By default
    it is the first loss of stability of any kind."""
    scenario: Scenario | None = None
    """A [forcing through time](../guides/scenarios.md), under which the time of the `collapse` is
    found. The goals `earliest`, `latest` and `range` then refer to that time."""
    scenarios: Annotated[
        dict[Name, Scenario], BeforeValidator(none_as_empty), Field(max_length=MAX_SCENARIOS)
    ] = {}
    """In place of `scenario`, several by name, each with the keys of one. The study is made for
    each of them, side by side."""
    sweep: Sweep | None = None
    """Ramp one parameter slowly, in the model before and after calibration."""
    fixed_run: FixedRun = FixedRun()
    update: Update = Update()
    check: Check = Check()

    @model_validator(mode="before")
    @classmethod
    def _only_measure_without_parameters(cls, value: Any) -> Any:
        """Return the keys, with the defaults of a study that tunes nothing if that is one."""
        if not isinstance(value, dict) or value.get("parameters"):
            return value
        for key in ("goal", "target", "iterations", "starts"):
            if value.get(key) and (key, value[key]) != ("starts", 1):
                raise ValueError(f"`{key}` needs `parameters`, to say what may be changed")
        return {"method": "auto", **value, "iterations": 0}

    @model_validator(mode="before")
    @classmethod
    def _choose_method_for_newer_keys(cls, value: Any) -> Any:
        """Return the keys, with `auto` as the default where no earlier release had another."""
        if not isinstance(value, dict):
            return value
        scenario = value.get("scenario")
        has_newer_key = isinstance(scenario, Mapping) and scenario.keys() - KEYS_OF_FIRST_RELEASES
        return {"method": "auto", **value} if has_newer_key or value.get("scenarios") else value

    @model_validator(mode="after")
    def _require_distinct_scenarios(self) -> Self:
        if self.scenario and self.scenarios:
            raise ValueError("give either `scenario` or `scenarios`")
        _require_distinct_folders(self.scenarios)
        return self


class RunSettings(ModelChoice):
    """The settings of a plain run, which are the arguments of `tipcal.simulate`."""

    duration: Positive | None = None
    forcing: Annotated[dict[str, ForcingCourse], BeforeValidator(none_as_empty)] = {}
    stairs: Stairs = DEFAULT_STAIRS

    @model_validator(mode="after")
    def _require_length(self) -> Self:
        if self.duration is None and not self.forcing:
            raise ValueError("give a `duration`, or a `forcing`")
        return self


class CostSettings(ModelChoice):
    """The settings of a cost study.

    It lets subsets of the parameters fluctuate together, and finds how long a run must be to
    estimate their effects as precisely as the baseline does, in which one fluctuates at a time.
    """

    parameters: Annotated[
        dict[str, Positive | None],
        BeforeValidator(names_as_mapping),
        Field(min_length=2, max_length=MAX_PARAMETERS),
    ]
    """The parameters that fluctuate: a list of names, or each name with the standard deviation of
    its fluctuations. By default that is found by trial runs (noise calibration)."""
    baseline_steps: Steps = 1000
    """The number of steps in each baseline run, in which a single parameter fluctuates."""
    baseline_repeats: Annotated[Whole, Field(ge=1, le=10**5)] = 100
    """The number of baseline runs for each parameter."""
    repeats: Annotated[Whole, Field(ge=2, le=10**5)] = 20
    """The number of independent runs for each subset of the parameters."""
    first_length: Steps | None = None
    """The first length of run to test for a subset, in steps. By default `baseline_steps`."""
    increment: Annotated[Whole, Field(ge=1)] | None = None
    """Extend a subset's runs by this many steps at a time. By default the lengths are 1, 2, 5, 10,
    ... times `first_length`."""
    max_length: Steps = 10**7
    """The largest number of steps to which a subset's runs are extended."""
    subsets: Annotated[Whole, Field(ge=1, le=MAX_SUBSETS)] = 200
    """The largest number of subsets of the parameters to measure. If there are more, this many are
    sampled."""

    @model_validator(mode="after")
    def _require_ordered_lengths(self) -> Self:
        if self.max_length < (self.first_length or self.baseline_steps):
            raise ValueError("max_length must be at least the first length")
        return self


class BaseConfig(Section):
    """The top level of a config. `tipcal.methods.registry` gives the studies their type."""

    results: Annotated[str, Field(min_length=1)] = "results"
    """The folder in which the results are written."""
    studies: Annotated[dict[Name, Any], BeforeValidator(none_as_empty)] = {}
    """The studies, by name. Each is one calibration of one model."""
    costs: Annotated[dict[Name, CostSettings], BeforeValidator(none_as_empty)] = {}
    """The cost studies, by name. Each measures how the length of run that resolves their effects
    grows with the number of parameters."""

    @model_validator(mode="after")
    def _require_usable_names(self) -> Self:
        if not self.studies and not self.costs:
            raise ValueError("there is nothing to do: give `studies` or `costs`")
        if re.search(r"[{}\n]", self.results):
            raise ValueError("`results` cannot hold braces, which Snakemake reads as wildcards")
        _require_distinct_folders(self.studies)
        _require_distinct_folders(self.costs)
        return self
