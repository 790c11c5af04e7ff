"""What can be wrong with the observables that a study has chosen."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tipcal.arrays import Array
from tipcal.config.experiment import Experiment
from tipcal.model.equilibrium import recovery_time
from tipcal.model.python import Model
from tipcal.statistics.var import DegenerateObservables

ALTERNATES = (
    "The leading eigenvalue is negative, and its modulus is what is reported: the observables "
    "swing back and forth from step to step. In a model of continuous time, dt is too long."
)


def require_digits(study: Experiment[Any], series: Array) -> None:
    """Rounding of a program's output looks like quick noise, and so like quick recovery."""
    for name, values in zip(study.observables, series.T, strict=False):
        gaps = np.diff(np.unique(values))
        if (
            not study.model.state
            and gaps.size
            and gaps.min() ** 2 / 6 > 0.02 * np.diff(values).var()
        ):
            raise study.error(
                "model",
                f"{name} is rounded to about {gaps.min():.1g}, too coarsely for its fluctuations "
                f"of {values.std():.1g}: its recovery would seem too quick. Write more digits, or "
                "add more noise.",
            )


def alternates(study: Experiment[Any], matrix: Array) -> bool:
    """Whether the leading mode changes sign from step to step. From season to season it may."""
    if isinstance(study.model, Model) and study.model.seasons:
        return False
    values = np.linalg.eigvals(matrix)
    return bool(values[np.abs(values).argmax()].real < -0.1)


def explain(study: Experiment[Any], problem: DegenerateObservables) -> str:
    names = ", ".join(study.observables[i] for i in problem.which)
    if problem.still:
        return (
            f"the noise does not reach {names}, so its recovery cannot be measured. "
            "Add noise to a variable that it depends on, or choose other observables"
        )
    return (
        f"{names} are collinear: one of them follows from the others, as when a total is "
        "conserved. Leave one out of `observables`; it can still be held"
    )


@contextmanager
def refusing_degenerate(study: Experiment[Any]) -> Iterator[None]:
    """At the start, observables without information are a mistake in the settings."""
    try:
        yield
    except DegenerateObservables as problem:
        raise study.error("observables", f"{explain(study, problem)}.") from None


def describe_means(study: Experiment[Any], eigenvalue: float, if_means: float) -> str:
    times = [recovery_time(value, study.model.dt) for value in (if_means, eigenvalue)]
    return (
        f"{study.observables[0]} behaves as if each row were a mean over dt. If so, the timescale "
        f"is {times[0]:.3g} and not {times[1]:.3g}: give the Executable "
        '`sampling="mean"`. If not, say `sampling="snapshot"`.'
    )
