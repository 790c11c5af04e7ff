"""The amplitudes of the parameter series (App. B): double them until the variance is too large."""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.paper.fit import regress_differences, terms_of
from tipcal.methods.paper.settings import Noise
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import VariedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.diagnostics import influence
from tipcal.statistics.regression import mean_and_covariance

_MAX_RUNGS = 40  # doublings: twelve orders of magnitude
_DRIVEN_SHARE = 0.1  # of the variance: more would make second-order terms show as first-order ones
_COMPARABLE = 4  # the factor within which the parameters' variances should lie


@dataclass(frozen=True)
class Ladder:
    chosen: Array
    significant: Array
    tried: Array
    """As (rung, parameter); NaN past a parameter's last rung."""
    variances: Array
    """The largest ratio of an observable's variance to its limit, for each of `tried`."""


def persistence_for(eigenvalue: float, error: float) -> float:
    """λ_p: two standard errors above the eigenvalue, but at most half way to 1."""
    return min(eigenvalue + 2 * error, (1 + eigenvalue) / 2)


@dataclass(frozen=True)
class NoiseCalibration:
    simulator: Simulator
    equilibrium: Equilibrium
    columns: Array
    stds: Array
    """Of the observables, under state noise alone."""
    which: Array
    bounds: tuple[Array, Array]
    scale: Array
    persistence: float
    settings: Noise
    stream: Stream
    """Every rung gets the same noise, so that only the amplitude tells them apart."""

    def run(self, earlier: Array | None = None) -> Ladder:
        """Climb the ladder. By default it starts a little below the `earlier` amplitudes."""
        settings, count = self.settings, len(self.which)
        top = np.full(count, settings.max) if settings.max else 0.1 * self.scale
        if settings.start:
            size = np.abs(self.equilibrium.values[self.which])
            first = np.minimum(settings.start, np.where(size > 0, size / 4, np.inf))
            first = np.maximum(first, settings.start / 2**10)
            if settings.mode == "joint":
                first = np.full(count, settings.start)
        else:
            first = 1e-7 * self.scale if earlier is None else earlier / 8
        first = np.minimum(first, top)

        tried, variances = np.full((2, _MAX_RUNGS, count), np.nan)
        significant = np.zeros((_MAX_RUNGS, count), bool)
        groups = [np.arange(count)] if settings.mode == "joint" else np.arange(count)[:, None]
        for group in groups:
            for rung in range(_MAX_RUNGS):
                amplitudes = first[group] * 2**rung
                if (amplitudes > top[group]).any():
                    break
                tried[rung, group] = amplitudes
                try:
                    variances[rung, group], significant[rung, group] = self._trial(
                        group, amplitudes
                    )
                except ModelFailure:
                    variances[rung, group] = np.inf
                if variances[rung, group[0]] > 1:
                    break

        allowed = variances <= 1
        if settings.mode == "per_parameter":
            reached = np.where(allowed & significant, variances, 0).max(axis=0)
            if reached.any():
                allowed &= variances <= _COMPARABLE * reached[reached > 0].min()
        rungs = np.where(allowed, np.arange(_MAX_RUNGS)[:, None], 0).max(axis=0)
        chosen, used = (rungs, np.arange(count)), ~np.isnan(tried).all(axis=1)
        return Ladder(tried[chosen], significant[chosen], tried[used], variances[used])

    def _trial(self, group: Array, amplitudes: Array) -> tuple[float, Array]:
        """The largest variance over its limit, and whether each parameter's influence shows."""
        settings, size = self.settings, len(self.columns)
        bounds = self.bounds[0][group], self.bounds[1][group]
        run = VariedRun(
            self.simulator,
            self.equilibrium,
            self.columns,
            self.stream.scaled(self.stream.amplitude),
            self.which[group],
            amplitudes,
            self.persistence,
            bounds,
        )
        terms = 20 * len(group) * (1 + size)
        moments = run.extend(settings.steps or max(100, terms, round(3 / (1 - self.persistence))))[
            0
        ]
        fit = regress_differences(moments, size)
        own = [terms_of(i, len(group), size) for i in range(len(group))]
        if settings.criterion == "f_test":
            shown = [influence(fit, tested).p_value < settings.p_value for tested in own]
        else:
            clear = np.abs(fit.coefficients) > settings.standard_errors * fit.errors
            shown = [bool(clear[:, tested].any()) for tested in own]
        if settings.max_variance:
            variance = (
                np.diag(mean_and_covariance(moments)[1])[1 : 1 + size] / settings.max_variance
            )
        else:
            # What the differences would add up to over a timescale. Unlike the run's variance,
            # this is not swamped by the state noise, so it can be kept small. It should be: the
            # regression would mistake a parameter's square for its product with the response.
            driven = np.diag(moments)[-size:] / moments[0, 0] / (1 - self.persistence) ** 2
            variance = driven / (_DRIVEN_SHARE * self.stds[:size] ** 2)
        return float(variance.max()), np.array(shown)
