"""The keys that the paper's method adds to a study."""

from typing import Annotated, Literal, cast

from pydantic import Field

from tipcal.config import settings as shared
from tipcal.config.study import Study
from tipcal.config.values import Positive, Section, Steps, Whole


class FixedRun(shared.FixedRun):
    denoise: bool = True
    """Regress the noise-free step on the noisy state (App. H)."""


class Noise(Section):
    mode: Literal["per_parameter", "joint"] = "per_parameter"
    """Double the amplitudes one parameter at a time, or all together."""
    every: Annotated[Whole, Field(ge=1)] = 1
    """Recalibrate once in this many iterations."""
    steps: Steps | None = None
    """The length of each trial run. By default 3 timescales."""
    start: Positive | None = None
    """The first standard deviation to try. By default 1e-7 of the parameter's scale."""
    max: Positive | None = None
    """The last. By default a tenth of its scale."""
    max_fraction: Positive | None = None
    """Cap the result at this fraction of the parameter's size."""
    max_variance: Positive | None = None
    """Stop doubling when an observable's variance passes this. By default, when the
    parameters drive a tenth as much variance as the state noise does."""
    criterion: Literal["standard_errors", "f_test"] = "standard_errors"
    """How a parameter's influence is recognised."""
    standard_errors: Positive = 3.0
    """The size, in standard errors, at which a coefficient counts as non-zero."""
    p_value: Annotated[Positive, Field(lt=1)] = 0.001
    """The level of the F test."""


class VariedRun(Section):
    steps: Steps | None = None
    """The run's length. By default that of the fixed run, and at least 1000 timescales
    if the model has more state than observables."""


class Update(shared.Update):
    rule: Literal["projection", "penalised"] = "projection"
    """Keep the means exactly (section III A) or by penalty (App. D)."""
    max_change: Positive | None = None
    """With `rule: projection`: a fixed limit on each parameter's change, in place of `radius`."""
    length: Positive | None = None
    """With `rule: penalised`: the step's greatest length l, in units of l_i. If not given, l
    is 1 and l_i follows `radius`."""
    metric: Literal["amplitude", "innovation"] = "amplitude"
    """With `rule: penalised`: l_i is the parameter series' standard deviation, or its σ_i."""
    max_fraction: Positive | None = None
    """With `rule: penalised`: cap l_i at this fraction of the parameter's size."""
    penalties: tuple[Positive, Positive, Positive] | None = None
    """With `rule: penalised`: η_1, η_2 and η_3. By default they are scaled to the fit."""


class PaperSettings(shared.StudySettings):
    safeguards: bool = True
    """Restore the holds after each step, accept only improvements, and stop short of the
    brink or on convergence. The paper does none of these."""
    fixed_run: FixedRun = FixedRun()
    noise: Noise = Noise()
    varied_run: VariedRun = VariedRun()
    update: Update = Update()


def settings_of(study: Study) -> PaperSettings:
    return cast(PaperSettings, study.settings)
