"""Settings, with their defaults and meanings, from which docs/configuration.md is generated."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from tipcal.config.observations import Observation
from tipcal.config.values import (
    MAX_STEPS,
    Limit,
    Megabytes,
    Minutes,
    Name,
    Names,
    Number,
    NumberOrLogical,
    Positive,
    Section,
    Steps,
    Whole,
    named,
)

MAX_ITERATIONS = 5000
MAX_PARAMETERS = 500
MAX_SUBSETS = 5000
MAX_STARTS = 200
MAX_MEMBERS = 200
MAX_JOBS = 200_000


def _is_observed(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "observed"


def _several(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, dict) else value


class Bounds(Section):
    min: Limit | None = None
    """The lowest value allowed."""
    max: Limit | None = None
    """The highest value allowed."""

    @property
    def lower(self) -> float:
        return -math.inf if self.min is None else self.min

    @property
    def upper(self) -> float:
        return math.inf if self.max is None else self.max

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.lower == self.upper:
            raise ValueError("min equals max. To fix a value, put it under `set` instead")
        if not self.lower < self.upper:
            raise ValueError(f"min ({self.min}) must be below max ({self.max}). Swap them?")
        return self


class Hold(Section):
    value: Number | None = None
    """What to stay near. By default the starting model's value."""
    tolerance: Positive | None = None
    """How near. A bare number in place of this section is the tolerance. By default a mean is
    held to one standard deviation of its noise or 0.1 % of itself, whichever is less, and a
    standard deviation to 5 %."""
    observed: bool = False
    """Take both from a record in `observations`. The word `observed` may stand for the section."""

    @model_validator(mode="before")
    @classmethod
    def _bare_tolerance(cls, value: Any) -> Any:
        if _is_observed(value):
            return {"observed": True}
        return {"tolerance": value} if isinstance(value, int | float | str) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.observed and (self.value, self.tolerance) != (None, None):
            raise ValueError("the record gives the value and the tolerance; leave them out")
        return self


class Target(Section):
    eigenvalue: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """Stop at this eigenvalue (per step)."""
    timescale: Positive | None = None
    """Or stop at this timescale, −dt / ln(eigenvalue), in the model's time unit."""

    threshold: Number | None = None
    """Or make the model tip at this value of `threshold.parameter`."""
    observed: bool = False
    """Or match the recovery time of a record. The word `observed` may stand for the section."""

    @model_validator(mode="before")
    @classmethod
    def _bare_word(cls, value: Any) -> Any:
        return {"observed": True} if _is_observed(value) else value

    @model_validator(mode="after")
    def _one(self) -> Self:
        if [self.eigenvalue, self.timescale, self.threshold].count(None) != 2 + self.observed:
            raise ValueError(
                "give either eigenvalue, timescale or threshold, or the word `observed`"
            )
        return self


class Threshold(Section):
    parameter: str
    """The forcing; any of the model's parameters."""
    limit: Number
    """How far to follow it, from its own value."""
    confirm: bool = True
    """Check the answer by plain runs from disturbed states."""
    confirm_steps: Steps | None = None
    """The most model steps for checking one threshold. By default 1e7 for a compiled model and 1e6
    for any other; beyond 100 state variables, that much less in proportion."""


class Collapse(Section):
    below: Number | None = None
    """The model has collapsed if the observable is below this."""
    above: Number | None = None
    """Or if it is above this."""

    @property
    def lowest(self) -> float:
        return -math.inf if self.below is None else self.below

    @property
    def highest(self) -> float:
        return math.inf if self.above is None else self.above

    @model_validator(mode="after")
    def _some_level(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give a level, as in {below: 0} or {above: 1}")
        if not self.lowest < self.highest:
            raise ValueError("`below` must be less than `above`, or every value is a collapse")
        return self


class Sweep(Section):
    parameter: str
    """The parameter to ramp; any of the model's."""
    turns: Annotated[list[Number], Field(min_length=1, max_length=20)]
    """The values to ramp through, starting from its own."""
    rate: Positive
    """Its change per unit of model time."""
    level: Number | None = None
    """The ramp's collapse and recovery are where the first observable crosses this. By default,
    where it jumps."""


class Equilibration(Section):
    steps: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    """Plain steps to take first at each new set of parameters."""
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    """Stop when the way left is this fraction of the way come. By default 1e-8, or 1e-6 without
    extrapolation."""
    max_steps: Steps | None = None
    """Give up after this many. By default 1e7 at the start, then 3000 timescales and at least
    1e6."""
    extrapolate: bool = True
    """Jump ahead once the decay is linear (Python models). Switch it off if the model conserves
    a nonlinear function of its state."""


class FixedRun(Section):
    steps: Steps | None = None
    """The run's length. By default it doubles until `precision` is reached."""
    precision: Positive = 0.1
    """The relative standard error of 1 − eigenvalue to reach."""
    max_steps: Steps = 2**26
    """Where the doubling stops."""
    linearise: bool = True
    """Turn the noise down where the response to it is not linear (Python models). Switch it off
    to measure the average recovery over the noise's whole range, which takes far longer."""
    window: Annotated[Whole, Field(ge=100, le=10**7)] | Literal["all"] = 2000
    """How many steps of the fixed and varied series to store; `all` keeps as many as fit into a
    file of 2 GiB."""


class Update(Section):
    radius: Positive = 1.0
    """The first step's limit for each parameter, in e-foldings. It adapts from there."""
    tolerance: Annotated[Number, Field(ge=0)] = 3e-4
    """Converge when a step promises less than this fraction of the gain so far."""
    max_slowdown: Annotated[Number, Field(gt=1)] | None = None
    """Without a target, stop when recovery has become this many times slower. By default 1e4 if
    all bounds are finite and exclude zero, else 1e3."""


class Check(Section):
    replicates: Annotated[Whole, Field(ge=4, le=1000)] = 8
    """Independent runs, with fresh noise, before and after."""
    precision: Positive = 0.02
    """The relative standard error of 1 − eigenvalue to reach with all of them together."""
    steps: Steps | None = None
    """Or the length of each."""


class Resources(Section):
    cores: Annotated[Whole, Field(ge=1, le=10**6)] = 1
    """For each job that runs the model; `${cores}` in a program's command and templates.
    On your own machine, a job gets at most Snakemake's `--cores`."""
    mpi: bool | None = None
    """Whether those are MPI tasks, and not threads. By default they are if the command starts
    with mpirun, mpiexec or srun."""
    memory: Megabytes = 2000
    """On each node of the job. In MB, or with a unit, as in `8GB`."""
    memory_per_core: Megabytes | None = None
    """Or for each core, which suits an MPI job whose nodes the scheduler chooses."""
    runtime: Minutes = 240
    """In minutes, or with a unit, as in `12h`."""

    @model_validator(mode="after")
    def _one_memory(self) -> Self:
        if self.memory_per_core is not None and "memory" in self.model_fields_set:
            raise ValueError("give either memory or memory_per_core")
        return self


class ModelChoice(Section):
    model: str
    """A built-in model's name, or the path of a `.py` file from the working directory."""
    preset: str | None = None
    """One of the model's named sets of values."""
    set: dict[str, NumberOrLogical] = {}
    """Parameters or starting values to change first."""
    observables: Names | None = None
    """Whose stability is measured. By default the model's own observables, else its state."""
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 0
    """All noise derives from it."""
    equilibration: Equilibration = Equilibration()
    resources: Resources = Resources()


class StudySettings(ModelChoice):
    """What all methods share. `tipcal.methods` adds the keys of each."""

    parameters: Annotated[
        dict[str, Bounds],
        BeforeValidator(named),
        Field(min_length=1, max_length=MAX_PARAMETERS),
    ]
    """Those that may change, each with optional bounds; or a list of names."""
    method: str
    stability: Literal["autocorrelation", "slowest_mode"] = "autocorrelation"
    """What is tuned: the eigenvalue of the observables' VAR(1) model, as in the paper, or that of
    the model's slowest mode. `target` refers to it."""
    goal: Literal["destabilize", "stabilize", "earliest", "latest", "range"] = "destabilize"
    """Raise the eigenvalue, or lower it; or bring the threshold nearest, furthest, or both."""
    target: Target | None = None
    """Where to stop. By default, at the optimum."""
    observations: Annotated[list[Observation], BeforeValidator(_several)] = []
    """[Records](observations.md) to compare the model with."""
    hold: Annotated[dict[str, Hold], BeforeValidator(named)] | None = None
    """What to keep: `q` is the mean of q and `std(q)` its standard deviation; and with a record,
    `autocorrelation(q)`. By default the means of `observables`; `{}` holds nothing."""
    iterations: Annotated[Whole, Field(ge=0, le=MAX_ITERATIONS)] = 25
    """At most this many updates; 0 only measures the model."""
    starts: Annotated[Whole, Field(ge=1, le=MAX_STARTS)] = 1
    """Search from this many points: the model's own, and a Latin hypercube within the bounds."""
    members: Annotated[Whole, Field(ge=1, le=MAX_MEMBERS)] = 1
    """Split each fixed and varied run into this many independent jobs."""
    threshold: Threshold | None = None
    """Where the equilibrium stops being stable, before and after. For a Python model of up to 500
    variables it is by default sought along a sweep's first leg."""
    collapse: dict[str, Collapse] = {}
    """What counts as tipped, as in `{q: {below: 0}}`. The threshold is then the first loss of
    stability that takes one of these observables past its level. By default it is the first of
    all."""
    sweep: Sweep | None = None
    """A ramp of one parameter, before and after."""
    fixed_run: FixedRun = FixedRun()
    update: Update = Update()
    check: Check = Check()


class CostSettings(ModelChoice):
    parameters: Annotated[
        dict[str, Positive | None],
        BeforeValidator(named),
        Field(min_length=2, max_length=MAX_PARAMETERS),
    ]
    """Each with the standard deviation of its series; or a list of names. By default a
    parameter's standard deviation comes from noise calibration."""
    baseline_steps: Steps = 1000
    """The length of the single-parameter runs."""
    baseline_repeats: Annotated[Whole, Field(ge=1, le=10**5)] = 100
    """How many of them are averaged."""
    repeats: Annotated[Whole, Field(ge=2, le=10**5)] = 20
    """Trajectories for each subset."""
    first_length: Steps | None = None
    """The first length to test. By default `baseline_steps`."""
    increment: Annotated[Whole, Field(ge=1)] | None = None
    """Extend by this many steps at a time. By default the lengths go 1, 2, 5, 10, ... times
    the first."""
    max_length: Steps = 10**7
    """The cap on a trajectory's length."""
    subsets: Annotated[Whole, Field(ge=1, le=MAX_SUBSETS)] = 200
    """If there are more subsets than this, sample this many."""

    @model_validator(mode="after")
    def _room_to_grow(self) -> Self:
        if self.max_length < (self.first_length or self.baseline_steps):
            raise ValueError("max_length must be at least the first length")
        return self


def or_empty(value: Any) -> Any:
    return {} if value is None else value


class BaseConfig(Section):
    results: Annotated[str, Field(min_length=1)] = "results"
    """The output folder."""
    studies: Annotated[dict[Name, Any], BeforeValidator(or_empty)] = {}
    """Calibrations, by name."""
    costs: Annotated[dict[Name, CostSettings], BeforeValidator(or_empty)] = {}
    """Cost studies, by name."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.studies and not self.costs:
            raise ValueError("there is nothing to do: give `studies` or `costs`")
        if re.search(r"[{}\n]", self.results):
            raise ValueError("`results` cannot hold braces, which Snakemake reads as wildcards")
        for names in (self.studies, self.costs):
            folded = [name.casefold() for name in names]
            for name in names:
                if folded.count(name.casefold()) > 1:
                    raise ValueError(f"{name!r} and another name differ only in case; rename one")
        return self
