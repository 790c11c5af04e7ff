"""Finding how strongly the parameters may fluctuate, by doubling their amplitudes in trial runs.

This follows Appendix B of Pals et al., "Targeted Calibration to Adjust Stability Biases in Complex
Dynamical System Models". Each parameter follows an AR(1) series. Its standard deviation is called
the *amplitude*, and its lag-one autocorrelation λ_p the *persistence*.

A large amplitude makes the parameter's effect easy to estimate, but must not overshadow the noise
on the model's state. So the amplitude is doubled, trial by trial, until an observable's variance
passes a limit, and the last amplitude within the limit is chosen.
"""

from dataclasses import dataclass

import numpy as np

from tipcal.arrays import Array
from tipcal.errors import ModelFailure
from tipcal.methods.paper.fit import (
    min_steps_to_fit,
    regress_parameter_effects,
    regressors_of_parameter,
)
from tipcal.methods.paper.settings import Noise
from tipcal.model.equilibrium import Equilibrium
from tipcal.simulation.random import Stream
from tipcal.simulation.runs import VariedRun
from tipcal.simulation.simulator import Simulator
from tipcal.statistics.diagnostics import f_test_of_fit
from tipcal.statistics.regression import covariance_of_terms

TIMESCALES_PER_TRIAL = 3
"""By default a trial lasts this many times 1 / (1 − λ_p) steps. In a shorter one the observables
would not adjust to the parameter's fluctuations, and a longer one costs more at each doubling."""

_MAX_TRIALS = 40
"""This many doublings span twelve orders of magnitude, which is twice the default range."""
_MAX_DRIVEN_FRACTION = 0.1
"""By default the parameters may add this fraction to the variance that the state noise gives. With
more, the observables δo would follow the parameter's anomaly Δp, and the regression would mistake a
term in Δp² for the term in δo Δp that it is to estimate. With
less, the estimates would be noisier."""
_MAX_VARIANCE_SPREAD = 4
"""The variances that single parameters cause should lie within this factor of each other, so that
none drowns the others in the varied run. One doubling changes a variance by that much."""


@dataclass(frozen=True)
class DoublingResult:
    """The amplitudes that were chosen, and the trials that led to them."""

    amplitudes: Array
    is_significant: Array
    """Whether each parameter's influence was detected at its chosen amplitude."""
    trial_amplitudes: Array
    """The amplitudes that were tried, as (trial, parameter). NaNs follow a parameter's last."""
    variance_ratios: Array
    """The largest ratio of an observable's variance to its limit, as (trial, parameter)."""


def persistence_for(eigenvalue: float, error: float) -> float:
    """Return λ_p: two standard errors above the model's eigenvalue, but at most half way to 1.

    The parameters then change at least as slowly as the model recovers.
    """
    return min(eigenvalue + 2 * error, (1 + eigenvalue) / 2)


@dataclass(frozen=True, kw_only=True)
class AmplitudeSearch:
    """The search for the amplitudes of some parameters, at one equilibrium."""

    simulator: Simulator
    equilibrium: Equilibrium
    columns: Array
    """The observables' indices among the model's outputs."""
    stds: Array
    """The observables' standard deviations under the state noise alone."""
    parameter_indices: Array
    """The indices of the varied parameters among all of the model's."""
    bounds: tuple[Array, Array]
    """The lower and the upper bounds of the varied parameters."""
    scales: Array
    """The size of a large change of each varied parameter."""
    persistence: float
    settings: Noise
    stream: Stream
    """The random numbers. Every trial gets the same, so that only the amplitude differs."""

    def run(self, previous: Array | None = None) -> DoublingResult:
        """Return the amplitudes. By default the trials begin a little below the `previous` ones."""
        n_parameters = len(self.parameter_indices)
        parameters = np.arange(n_parameters)
        if self.settings.max:
            largest = np.full(n_parameters, self.settings.max)
        else:
            largest = 0.1 * self.scales
        first = np.minimum(self._first_amplitudes(previous), largest)

        shape = (_MAX_TRIALS, n_parameters)
        trial_amplitudes = np.full(shape, np.nan)
        variance_ratios = np.full(shape, np.nan)
        is_significant = np.zeros(shape, bool)
        groups = [parameters] if self.settings.mode == "joint" else parameters[:, None]
        for group in groups:
            for trial in range(_MAX_TRIALS):
                amplitudes = first[group] * 2**trial
                if (amplitudes > largest[group]).any():
                    break
                trial_amplitudes[trial, group] = amplitudes
                try:
                    moments = self._run_trial(group, amplitudes)
                except ModelFailure:
                    variance_ratios[trial, group] = np.inf
                    break
                is_significant[trial, group] = self._test_influence(moments, len(group))
                variance_ratio = self._variance_ratio(moments)
                variance_ratios[trial, group] = variance_ratio
                if variance_ratio > 1:
                    break

        chosen = self._choose_trials(variance_ratios, is_significant)
        was_run = ~np.isnan(trial_amplitudes).all(axis=1)
        return DoublingResult(
            amplitudes=trial_amplitudes[chosen, parameters],
            is_significant=is_significant[chosen, parameters],
            trial_amplitudes=trial_amplitudes[was_run],
            variance_ratios=variance_ratios[was_run],
        )

    def _first_amplitudes(self, previous: Array | None) -> Array:
        """Return each parameter's amplitude in its first trial."""
        start = self.settings.start
        if not start:
            return 1e-7 * self.scales if previous is None else previous / 2**3
        if self.settings.mode == "joint":
            return np.full(len(self.parameter_indices), start)
        # The user's start is lowered to a quarter of a small parameter, by ten halvings at most.
        sizes = np.abs(self.equilibrium.values[self.parameter_indices])
        lowered = np.minimum(start, np.where(sizes > 0, sizes / 4, np.inf))
        return np.maximum(lowered, start / 2**10)

    def _choose_trials(self, variance_ratios: Array, is_significant: Array) -> Array:
        """Return for each parameter the index of its last acceptable trial, or 0 if it has none."""
        is_acceptable = variance_ratios <= 1
        if self.settings.mode == "per_parameter":
            # The parameter with the weakest detectable effect sets the level for all.
            largest_ratios = np.where(is_acceptable & is_significant, variance_ratios, 0).max(
                axis=0
            )
            if largest_ratios.any():
                weakest = largest_ratios[largest_ratios > 0].min()
                is_acceptable &= variance_ratios <= _MAX_VARIANCE_SPREAD * weakest
        return np.where(is_acceptable, np.arange(_MAX_TRIALS)[:, None], 0).max(axis=0)

    def _run_trial(self, group: Array, amplitudes: Array) -> Array:
        """Return the sums of products of a `VariedRun` that varies the parameters in `group`."""
        lower, upper = self.bounds
        run = VariedRun(
            self.simulator,
            self.equilibrium,
            self.columns,
            self.stream.scaled(self.stream.amplitude),  # This is a copy that starts afresh.
            self.parameter_indices[group],
            amplitudes,
            self.persistence,
            (lower[group], upper[group]),
        )
        steps = self.settings.steps or max(
            100,  # This is the length that Pals et al. use for their simplest model.
            min_steps_to_fit(len(group), len(self.columns)),
            round(TIMESCALES_PER_TRIAL / (1 - self.persistence)),
        )
        return run.extend(steps)[0]

    def _test_influence(self, moments: Array, n_parameters: int) -> list[bool]:
        """Return whether each parameter of a trial has a significant effect on the observables."""
        n_observables = len(self.columns)
        fit = regress_parameter_effects(moments, n_observables)
        regressors = [
            regressors_of_parameter(i, n_parameters, n_observables) for i in range(n_parameters)
        ]
        if self.settings.criterion == "f_test":
            return [f_test_of_fit(fit, each).p_value < self.settings.p_value for each in regressors]
        is_nonzero = np.abs(fit.coefficients) > self.settings.standard_errors * fit.standard_errors
        return [bool(is_nonzero[:, each].any()) for each in regressors]

    def _variance_ratio(self, moments: Array) -> float:
        """Return the largest ratio of an observable's variance in a trial to its limit."""
        n_observables = len(self.columns)
        if self.settings.max_variance:
            variances = np.diag(covariance_of_terms(moments))[1 : 1 + n_observables]
            return float((variances / self.settings.max_variance).max())
        # `moments` sums the products of the terms (1, observables, regressors, effects). The
        # effects are what the parameters' anomalies change in the observables in one step, and they
        # add up over 1 / (1 − λ_p) steps. Unlike the run's own variance, that of this sum is not
        # swamped by the state noise, so it can be measured while it is still small.
        mean_squared_effects = np.diag(moments)[-n_observables:] / moments[0, 0]
        driven_variances = mean_squared_effects / (1 - self.persistence) ** 2
        limits = _MAX_DRIVEN_FRACTION * self.stds[:n_observables] ** 2
        return float((driven_variances / limits).max())
