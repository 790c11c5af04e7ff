"""The forcing that collapses half of all runs, by Bayesian adaptive bisection.

If a model has internal variability, chance decides whether a run near the threshold collapses. A
run whose forcing is scaled by s is taken to collapse with the probability Φ((log s − μ) / σ), which
is a probit model. Then exp(μ) is the *critical scale*, at which half of the runs collapse, and σ is
the relative width of the range in which chance decides.

The posterior of (μ, σ) is kept on a grid, and each run is made at the posterior median of μ
(Watson and Pelli 1983, "QUEST: a Bayesian adaptive psychometric method"). For a model without
variability σ is tiny, and this is ordinary bisection.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tipcal.arrays import Array

_GRID = np.arange(-12, 1, 2e-3)
"""The values of μ, less the logarithm of the largest scale that may be tried. The spacing limits
the precision to 0.2 %, and the values above zero stand for a model that does not collapse."""
_PRIOR_DEGREES_OF_FREEDOM = 2
"""A guess of μ is Student's t distribution with tails so heavy that a wrong guess costs few
runs."""
_FLUKE = 1e-30
"""No outcome is less likely than this, so that runs which contradict each other leave a result."""


@dataclass(frozen=True)
class Guess:
    """An estimate of a positive number."""

    value: float
    error: float
    """The standard error of its logarithm, which is about its relative error."""


class ProbitPosterior:
    """What the runs so far say about the critical scale."""

    def __init__(self, max_scale: float, widths: Array, guess: Guess | None = None) -> None:
        """`widths` are the values of σ that are thought equally likely.

        Without a `guess`, all critical scales up to `max_scale` are thought equally likely too.
        """
        self._log_scales = math.log(max_scale) + _GRID
        self._widths = np.maximum(widths, _GRID[1] - _GRID[0])[:, None]
        if guess is None:
            self._prior = np.exp(np.minimum(_GRID, 0))
        else:
            standardised = (self._log_scales - math.log(guess.value)) / guess.error
            freedom = _PRIOR_DEGREES_OF_FREEDOM  # This is Student's density, up to a factor.
            self._prior = (1 + standardised**2 / freedom) ** (-(freedom + 1) / 2)
        self._likelihood = np.ones((len(widths), len(_GRID)))

    def add(self, scale: float, collapsed: bool) -> None:
        """Take note of one run's outcome."""
        excess = (math.log(scale) - self._log_scales) / self._widths
        self._likelihood *= special.ndtr(excess if collapsed else -excess) + _FLUKE
        self._likelihood /= self._likelihood.max()

    def quantile(self, share: float) -> float:
        """Return the scale below which the critical scale lies with the probability `share`."""
        weights = self._prior * self._likelihood.sum(axis=0)
        below = (weights.cumsum() - weights / 2) / weights.sum()
        return math.exp(np.interp(share, below, self._log_scales))

    @property
    def estimate(self) -> Guess:
        """The posterior median, with a standard error that is a quarter of the 95 % interval."""
        low, high = self.interval
        return Guess(self.quantile(0.5), math.log(high / low) / 4)

    @property
    def interval(self) -> tuple[float, float]:
        """The scales between which the critical one lies with a probability of 95 %."""
        return self.quantile(0.025), self.quantile(0.975)

    def forget_guess(self) -> None:
        """Leave only what the runs themselves have shown, which must include both outcomes."""
        self._prior = np.ones(len(_GRID))
