"""The hold on a model's response to the forcing of its records.

All forced records make one constraint: that χ², the sum of their weighted residuals' squares,
exceeds its least value by no more than 3.84. The extremes of a threshold under that constraint are
the ends of its 95 % profile-likelihood interval. The search keeps the residuals as a vector, since
they are nearly linear in the parameters where χ² is not (the Gauss–Newton approximation).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tipcal.arrays import Array
from tipcal.model.equilibrium import Equilibrium
from tipcal.observations.likelihood import CHI_SQUARED_95
from tipcal.observations.residual_noise import Weights
from tipcal.records.points import Point
from tipcal.records.responses import BestFit, Response
from tipcal.search.ball import Ball
from tipcal.simulation.simulator import Simulator
from tipcal.study.study import Study

USABLE_FRACTION = 0.995
"""A step may plan to go this share of the way from the best fit to the edge of the interval. The
rest allows for the curvature that its corrections leave."""


@dataclass(frozen=True)
class ResponseHold:
    """The constraint on χ², once the best fit has set its least value and its weights."""

    study: Study
    best: BestFit

    @staticmethod
    def at(study: Study, point: Point) -> "ResponseHold | None":
        """Return the hold, or None if the study has no forced records or has yet to fit them."""
        if point.response is None or point.response.best is None:
            return None
        return ResponseHold(study, point.response.best)

    @cached_property
    def _weights(self) -> Weights:
        return Weights(self.study.forced_records, self.best.noise)

    def weighted(self, residual: Array) -> Array:
        """Return weighted residuals, in units such that the hold allows a sum of squares of 1
        more than the best fit's."""
        return self._weights(residual) / np.sqrt(CHI_SQUARED_95)

    def measure(self, simulator: Simulator, equilibrium: Equilibrium) -> Array:
        """Return the weighted residuals of runs from an equilibrium."""
        return self.weighted(self.study.forced_records.residuals(simulator, equilibrium))

    def distance(self, weighted: Array) -> float:
        """Return how far from the best fit these residuals are. At the edge of the hold it is 1."""
        return float(np.sqrt(max(weighted @ weighted - self._least_sum, 0)))

    def ball(self, weighted: Array, slopes: Array, max_distance: float) -> Ball:
        """Return the constraint on a step from these residuals, if they are linear in it."""
        return Ball.of(weighted, slopes, self._least_sum + max_distance**2)

    @property
    def _least_sum(self) -> float:
        return self.best.chi_squared / CHI_SQUARED_95


def measure_response(
    study: Study,
    simulator: Simulator,
    equilibrium: Equilibrium,
    earlier: Response | None,
    new_fit: BestFit | None,
) -> Response:
    """Return how an equilibrium's runs compare with the records, given the last point's."""
    residual = study.forced_records.residuals(simulator, equilibrium)
    if earlier is None:
        return Response(residual=residual, start_residual=residual)
    best = new_fit or earlier.best
    assert best is not None
    weighted = ResponseHold(study, best).weighted(residual)
    excess = CHI_SQUARED_95 * float(weighted @ weighted) - best.chi_squared
    return earlier.replace(residual=residual, best=best, excess=excess)


def describe_miss(study: Study, excess: float) -> str:
    """Return a clause on a χ² that exceeds the best fit's by too much."""
    names = ", ".join(f"response({name})" for name in study.fitted)
    return f"the χ² of {names} is {excess:.3g} above the best fit's, and may be {CHI_SQUARED_95}"
