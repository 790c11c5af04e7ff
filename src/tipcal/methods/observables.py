"""Checks and messages for observables from which stability cannot be measured well."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import recovery_time
from tipcal.model.python import Model
from tipcal.notices import Code, Notice
from tipcal.statistics.var import DegenerateObservables
from tipcal.study.experiment import Experiment

ALTERNATING_MODE_WARNING = Code.ALTERNATING_MODE.notice(
    "The leading eigenvalue is negative, and its modulus is what is reported: the observables "
    "alternate about their means from step to step. In a model of continuous time, dt is too long."
)

_MAX_ROUNDING_SHARE = 0.02
"""Rounding may cause this share of the variance of an observable's increments, and biases 1 − λ by
about as much. A smaller share would refuse more programs for printing too few digits."""


def require_enough_digits(study: Experiment[Any], series: Array) -> None:
    """Raise a ConfigError if an external program rounds an observable too coarsely.

    `series` is a noisy run, as (step, observable). Rounding errors look like white noise, and so
    like quick recovery.
    """
    if study.model.state:  # Only a Python model has a visible state, and it prints no numbers.
        return
    for name, values in zip(study.observables, series.T, strict=False):
        spacings = np.diff(np.unique(values))
        if not spacings.size:
            continue
        resolution = spacings.min()
        # An increment holds two rounding errors, each with the variance resolution² / 12.
        if resolution**2 / 6 > _MAX_ROUNDING_SHARE * np.diff(values).var():
            raise study.error(
                "model",
                f"{name} is rounded to about {resolution:.1g}, too coarsely for its fluctuations "
                f"of {values.std():.1g}: its recovery would seem too quick. Write more digits, or "
                "add more noise.",
            )


def leading_mode_alternates(study: Experiment[Any], matrix: Array) -> bool:
    """Return whether the leading mode of a VAR(1) `matrix` changes sign from step to step.

    A seasonal model is exempt: its step is a whole cycle, within which a mode may well change sign.
    """
    if isinstance(study.model, Model) and study.model.seasons:
        return False
    eigenvalues = np.linalg.eigvals(matrix)
    leading = eigenvalues[np.abs(eigenvalues).argmax()]
    return bool(leading.real < -0.1)  # Nearer to zero, the sign may be a sampling error.


def describe_degenerate_observables(study: Experiment[Any], problem: DegenerateObservables) -> str:
    """Return a message that names the constant or collinear observables, and says what to do."""
    names = ", ".join(study.observables[i] for i in problem.indices)
    if problem.are_constant:
        return (
            f"the noise does not reach {names}, so its recovery cannot be measured. "
            "Add noise to a variable that it depends on, or choose other observables"
        )
    return (
        f"{names} are collinear: one of them follows from the others, as when a total is "
        "conserved. Leave one out of `observables`; to keep its mean unchanged, list it "
        "under `hold`"
    )


@contextmanager
def degenerate_observables_as_config_error(study: Experiment[Any]) -> Iterator[None]:
    """Return a context in which constant or collinear observables raise a ConfigError.

    It is meant for the starting model, where such observables are a mistake in the settings.
    """
    try:
        yield
    except DegenerateObservables as problem:
        raise study.error(
            "observables", f"{describe_degenerate_observables(study, problem)}."
        ) from None


def describe_undeclared_means(
    study: Experiment[Any], eigenvalue: float, eigenvalue_if_means: float
) -> Notice:
    """Return a warning that a program seems to write time means, though it was not declared to.

    `eigenvalue` is λ if the rows of its output are snapshots, as has been assumed.
    """
    timescale = recovery_time(eigenvalue, study.model.dt)
    timescale_if_means = recovery_time(eigenvalue_if_means, study.model.dt)
    return Code.UNDECLARED_MEANS.notice(
        f"{study.observables[0]} behaves as if each row were a mean over dt. If so, the timescale "
        f"is {timescale_if_means:.3g} and not {timescale:.3g}: give the Executable "
        '`sampling="mean"`. If not, say `sampling="snapshot"`.'
    )
