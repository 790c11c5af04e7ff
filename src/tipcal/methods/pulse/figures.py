"""A trial's figures, with errors for all that can bend or blur them."""

import math

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.methods.observables import describe_means
from tipcal.methods.pulse.kicks import Trial
from tipcal.model.rest import Rest
from tipcal.records.iteration import Kick, Mode, Place, Point

_BENDING = 3, 6  # how much further than the response itself it bends 1 − λ, and a mode's rate
_LEAST_ERROR = 1e-5
_RESOLVED = 0.3  # the relative error beyond which a mode is not given
_WORTH_SAYING = 1.1  # a factor on the timescale


def errors_of(trial: Trial) -> Array:
    """Of log(1 − λ), for the autocorrelation and for the slowest mode."""
    response, tuned = trial.response, len(trial.study.observables)
    # A state that is still this many swings from rest has a response bent as by such a kick.
    still = trial.unkicked.series[:tuned, trial.waiting.shape[1] :]
    away = np.abs(still - trial.unkicked.decay.limit[:tuned, None]).max(axis=1)
    curvature = trial.bend if trial.plan.side else math.sqrt(trial.bend)
    bend = trial.bend + curvature * ratio(away, response.best.swing).max()
    parts = [response.scatter, response.doubt, bend * np.array(_BENDING), np.full(2, _LEAST_ERROR)]
    return np.linalg.norm(parts, axis=0)


def point_of(trial: Trial, rest: Rest) -> Point:
    trial.response.require_independent()
    best, (error, mode_error), plan = trial.response.best, errors_of(trial), trial.better
    rate, turn = best.mode
    outputs = rest.outputs.copy()
    outputs[trial.study.columns] = trial.unkicked.decay.limit
    # A turn that is lost in the error of the rate is two modes that lie close, and no ringing.
    turn *= turn > rate * math.sqrt(mode_error)
    return Point(
        place=Place.at(Rest(rest.values, trial.origin, outputs)),
        eigenvalue=best.eigenvalue,
        eigenvalue_error=min(error, 10) * abs(1 - best.eigenvalue),
        std=np.full(len(trial.study.tracked), np.nan),
        lengths=np.array([float(trial.plan.length)]),
        noise_factors=np.zeros(1),
        member_eigenvalue=best.eigenvalue,
        near_brink=False,
        mode=Mode(
            rate=rate, rate_error=mode_error * -math.expm1(-rate) / math.exp(-rate), turn=turn
        )
        if mode_error < _RESOLVED
        else None,
        kick=Kick(
            size=plan.size,
            side=plan.side,
            length=plan.length,
            wait=plan.wait,
            swing=np.abs(trial.kicked[-1] - trial.kicked[0]).max(axis=1) / 2,
            mean_error=trial.unkicked.fitter.limit_error,
            scatter=trial.response.scatter.clip(None, 10),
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
