"""The configuration keys that the "paper" method adds to a study.

That is the method of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models", to whose sections and appendices the descriptions refer. After a *fixed
run* at constant parameters, it does a *varied run*, in which each parameter follows an AR(1)
series. A series' standard deviation is its *amplitude*. A parameter's *scale* is the size of a
large change of it.

The docstrings of the fields are also the manual's descriptions of the keys.
"""

from typing import Annotated, Literal, cast

from pydantic import Field

from tipcal.config import settings as shared
from tipcal.config.values import Positive, Section, Steps, Whole
from tipcal.study.study import Study


class FixedRun(shared.FixedRun):
    denoise: bool = True
    """In the VAR(1) fit, regress the state after a step without noise on the noisy state before it.
    tipcal adds the noise itself, and so can leave it out (Pals et al., App. H)."""


# These keys say how the amplitudes are found, by doubling them in short trial runs.
class Noise(Section):
    mode: Literal["per_parameter", "joint"] = "per_parameter"
    """Double the amplitudes one parameter at a time, or all together."""
    every: Annotated[Whole, Field(ge=1)] = 1
    """Find the amplitudes anew once in this many iterations."""
    steps: Steps | None = None
    """The length of each trial run. By default 3 timescales."""
    start: Positive | None = None
    """The first amplitude (standard deviation) to try. By default 1e-7 of the parameter's scale,
    which is its absolute value or, if it starts near zero, the size of a change that matters."""
    max: Positive | None = None
    """The largest amplitude to try. By default a tenth of the parameter's scale."""
    max_fraction: Positive | None = None
    """Cap each amplitude at this fraction of the parameter's current absolute value."""
    max_variance: Positive | None = None
    """Stop doubling when an observable's variance passes this. By default, when the
    parameters drive a tenth as much variance as the state noise does."""
    criterion: Literal["standard_errors", "f_test"] = "standard_errors"
    """How a parameter's influence is recognised."""
    standard_errors: Positive = 3.0
    """The size, in standard errors, at which a coefficient counts as non-zero."""
    p_value: Annotated[Positive, Field(lt=1)] = 0.001
    """The significance level of the F test."""


class VariedRun(Section):
    steps: Steps | None = None
    """The run's length. By default that of the fixed run, and at least 1000 timescales
    if the model has state variables that the observables do not show."""


# The length of a step Δp is √Σ (Δp_i / l_i)², where l_i is a unit for parameter i.
class Update(shared.Update):
    rule: Literal["projection", "penalised"] = "projection"
    """Keep the means exactly (Pals et al., section III A) or by a penalty (their App. D)."""
    max_change: Positive | None = None
    """With `rule: projection`: a fixed limit on each parameter's change, in place of the trust
    radius that starts at `update.radius`."""
    length: Positive | None = None
    """With `rule: penalised`: the step's greatest length l, with each parameter measured in its
    unit l_i. If not given, l is 1 and l_i is the change that the current trust radius allows."""
    metric: Literal["amplitude", "innovation"] = "amplitude"
    """With `rule: penalised`: the unit l_i is the standard deviation of the parameter's AR(1)
    series, or that of the series' innovations, σ_i."""
    max_fraction: Positive | None = None
    """With `rule: penalised`: cap the unit l_i at this fraction of the parameter's current absolute
    value."""
    penalties: tuple[Positive, Positive, Positive] | None = None
    """With `rule: penalised`: the weights η_1, η_2 and η_3 on the shift of the means, on its
    variance, and on the variance of the eigenvalue's change. By default each is set from the
    fitted sensitivities, so that its term is of the size of the step's gain, and the first then
    made 1e4 times as large."""


class PaperSettings(shared.StudySettings):
    safeguards: bool = True
    """Restore the holds after each step, accept only improvements, and stop on convergence or
    before noise could tip the model. Pals et al. do none of these."""
    fixed_run: FixedRun = FixedRun()
    noise: Noise = Noise()
    varied_run: VariedRun = VariedRun()
    update: Update = Update()


def settings_of(study: Study) -> PaperSettings:
    """Return the study's settings, with the type that they have under this method."""
    return cast(PaperSettings, study.settings)
