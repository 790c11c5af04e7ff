"""A trial's figures, with errors for all that can bend or blur them."""

import math

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.methods.observables import describe_means
from tipcal.methods.pulse.kicks import Trial
from tipcal.methods.pulse.response import Recovery, Response
from tipcal.model.equilibrium import Equilibrium
from tipcal.observations.counterpart import autocovariance_of_modes
from tipcal.records.iteration import Kick, Mode, Point, StoredEquilibrium
from tipcal.records.observed import Autocovariance

_BENDING = 3, 6  # how much further than the response itself it bends 1 − λ, and a mode's rate
_LEAST_ERROR = 5e-4  # what extrapolating past the runs may hide from every test of the fit
_RESOLVED = 0.3  # the relative error beyond which a mode is not given
_WORTH_SAYING = 1.1  # a factor on the timescale


def _unrest(trial: Trial) -> float:
    """How many swings the model is still from rest, which bends the response as a kick would."""
    tuned = len(trial.study.observables)
    still = trial.unkicked.series[:tuned, trial.waiting.shape[1] :]
    away = np.abs(still - trial.unkicked.decay.limit[:tuned, None]).max(axis=1)
    return float(divide_or_zero(away, trial.response.best.response_size).max())


def errors_of(trial: Trial) -> Array:
    """Of log(1 − λ), for the autocorrelation and for the slowest mode."""
    response, curvature = (
        trial.response,
        trial.nonlinearity if trial.plan.side else math.sqrt(trial.nonlinearity),
    )
    nonlinearity = trial.nonlinearity + curvature * _unrest(trial)
    parts = [
        response.rounding_error,
        response.doubt,
        nonlinearity * np.array(_BENDING),
        np.full(2, _LEAST_ERROR),
    ]
    return np.linalg.norm(parts, axis=0)


def _mode_at_no_kick(trial: Trial) -> tuple[float, float, float]:
    """The slowest mode's rate, its turn, and the rate's relative error.

    A held kick moves the equilibrium, and so the rates. In the difference of two runs one mode
    may then show as two, so each run is fitted by itself, and the rates are interpolated.
    """
    tuned, moved = len(trial.study.observables), trial.kicks != 0
    runs = (trial.kicked[moved] - trial.kicked[~moved])[:, :tuned]
    responses = [Response(run, trial.response.best.of_means) for run in runs]
    modes = np.array([each.best.mode for each in responses])
    shares = trial.kicks[moved] / trial.plan.size
    slopes, weights = np.linalg.inv(np.vander(shares[[0, -1]]))
    rate, turn = weights @ modes[[0, -1]]
    if not rate > 0:
        return math.nan, math.nan, math.inf
    slope = abs(slopes @ modes[[0, -1], 0]) / rate
    curved = np.linalg.solve(np.vander(shares), modes[:, 0])[-1] / rate - 1
    own = [
        np.hypot(each.rounding_error[1], each.doubt[1]) for each in (responses[0], responses[-1])
    ]
    parts = [*(weights * own), curved, slope**2, 2 * slope * _unrest(trial), _LEAST_ERROR]
    return rate, max(turn, 0), math.hypot(*parts)


def autocovariance_from_response(study: Study, recovery: Recovery) -> Autocovariance | None:
    if not study.observed:
        return None
    rates, weights = recovery.modes
    return autocovariance_of_modes(
        rates, weights[[study.observables.index(n) for n in study.observed]]
    )


def point_of(trial: Trial, equilibrium: Equilibrium) -> Point:
    trial.response.require_independent()
    best, (error, mode_error), plan = trial.response.best, errors_of(trial), trial.better
    rate, turn = best.mode
    if trial.kicker.for_mode:
        rate, turn, mode_error = _mode_at_no_kick(trial)
    outputs = equilibrium.outputs.copy()
    outputs[trial.study.columns] = trial.unkicked.decay.limit
    # A turn that is lost in the error of the rate is two modes that lie close, and no ringing.
    turn *= turn > rate * math.sqrt(mode_error)
    return Point(
        stored_equilibrium=StoredEquilibrium.of(
            Equilibrium(equilibrium.values, trial.origin, outputs)
        ),
        eigenvalue=best.eigenvalue,
        eigenvalue_error=min(error, 10) * abs(1 - best.eigenvalue),
        std=np.full(len(trial.study.tracked), np.nan),
        lengths=np.array([float(trial.plan.length)]),
        noise_factors=np.zeros(1),
        member_eigenvalue=best.eigenvalue,
        noise_can_tip=False,
        mode=Mode(
            rate=rate,
            rate_error=mode_error * -math.expm1(-rate) / math.exp(-rate),
            angular_frequency=turn,
        )
        if mode_error < _RESOLVED
        else None,
        covariance=autocovariance_from_response(trial.study, best),
        kick=Kick(
            size=plan.size,
            side=plan.side,
            length=plan.length,
            wait=plan.wait,
            response_size=np.abs(trial.kicked[-1] - trial.kicked[0]).max(axis=1) / 2,
            mean_error=trial.unkicked.fitter.limit_error,
            rounding_error=trial.response.rounding_error.clip(None, 10),
        ),
    )


def notices(trial: Trial) -> str:
    study, own, found = trial.study, trial.response.best.eigenvalue, []
    other = trial.response.if_means() if study.model.sampling is None else None
    if other is not None and 1 - other > _WORTH_SAYING * (1 - own):
        found.append(describe_means(study, own, other))
    if trial.plan.side:
        way = "up" if trial.plan.side > 0 else "down"
        found.append(f"The model answers linearly only to kicks {way}wards, so those were used.")
    return "\n".join(found)
