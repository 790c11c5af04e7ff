"""Evidence, from a whole search, that the model has slow state which its observables do not show.

Each iteration stores a *memory ratio*: the variance of the observables' long-term means, over what
their first-order autoregression implies. It is 1 if the observables show all that matters. A test
of the residuals' whiteness would not serve, since a long run fails it for any hidden state at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tipcal.records.fits import VarFit, VarModel
from tipcal.statistics.regression import THREE_SIGMA
from tipcal.study.study import Study

_EARLY_ITERATIONS = 20
"""The first so many iterations are also judged by themselves, because they set the search's course.
Fewer would give a noisy median, and more would let later iterations outvote them."""


@dataclass(frozen=True, order=True)
class MemoryEvidence:
    """What the memory ratios of some iterations show. Stronger evidence compares as greater."""

    log_departure: float
    """The absolute logarithm of `ratio`, minus three standard errors."""
    ratio: float
    """The median memory ratio."""

    def exceeds(self, factor: float) -> bool:
        """Return whether the ratio is significantly above `factor` or below its inverse."""
        return bool(self.log_departure > np.log(factor))

    def describe(self, study: Study) -> str:
        """Return a sentence that tells the user of the hidden state."""
        names = ", ".join(study.observables[:5])
        if len(study.observables) > 5:
            names += ", ..."
        return (
            f"The observables ({names}) miss slow state: their long-term means vary "
            f"{self.ratio:.2g} times as much as their own recovery implies."
        )


def memory_evidence(fits: Sequence[VarFit]) -> MemoryEvidence:
    """Return the evidence of the early accepted iterations or of all, whichever is stronger."""
    models = [fit.var for fit in fits if fit.accepted and fit.var is not None]
    usable = [var for var in models if var.memory_ratio > 0 and np.isfinite(var.memory_ratio_error)]
    if not usable:
        return MemoryEvidence(log_departure=0.0, ratio=1.0)
    return max(_pool(usable[:_EARLY_ITERATIONS]), _pool(usable))


def _pool(models: list[VarModel]) -> MemoryEvidence:
    ratio = np.median([var.memory_ratio for var in models])
    relative_error = np.median([var.memory_ratio_error for var in models])
    margin = THREE_SIGMA * relative_error / np.sqrt(len(models))
    return MemoryEvidence(log_departure=float(abs(np.log(ratio)) - margin), ratio=float(ratio))
