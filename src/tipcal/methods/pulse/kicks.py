"""Kicking a model: finding how hard, and for how long to watch.

Every run of a trial starts from one state, so their differences are free of its drift. Opposite
kicks cancel the response's quadratic part, and a kick of half the size shows what is left.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from tipcal.arrays import Array, divide_or_zero
from tipcal.config.study import Study
from tipcal.dynamics.approach import SHORTEST, SettlingRun
from tipcal.dynamics.settle import step_limit
from tipcal.errors import ModelFailure, NotSettled
from tipcal.methods.pulse.response import Response
from tipcal.methods.pulse.settings import Kicking, PulseSettings
from tipcal.model.equilibrium import Equilibrium
from tipcal.records.iteration import Kick
from tipcal.simulation.simulator import RunSegment, Simulator

_DECAYS = 3.0  # e-foldings of the response in a run. A fit needs fewer, but an offset must fade.
_WAIT = 1.5, 3  # runs' lengths before a kick, at least and at most
_FADED = 4  # decay times of the slowest mode before a kick: an offset may stir it more than a kick
_ENOUGH = 0.5  # of a length: a shorter run is repeated
_LONGER = 8  # times: a run cannot tell that more than this is needed
_TRIALS = 14
_GOOD, _POOR = 1e-3, 0.1  # relative errors: one is not worth another trial, the other always
_BENT, _BLURRED = 0.1, 0.03  # shares of the response: with more, a trial is of no use
_BLURRING = 500  # how much more noise does to the slopes than to one row; bending cancels in them
_LEAP = 30  # the factor on a kick that failed, or its square on one that did not show


def kicking(study: Study) -> Kicking:
    given = cast(PulseSettings, study.settings).pulse
    assert given is not None
    return given


@dataclass(frozen=True)
class Plan:
    size: float
    side: int
    length: int
    wait: int
    """Steps before the kick."""

    @staticmethod
    def first(study: Study, values: Array) -> "Plan":
        given = kicking(study)
        own = abs(values[list(study.model.parameters).index(given.parameter)])
        length = study.settings.fixed_run.steps or SHORTEST
        return Plan(given.size or own / 100 or 1e-3, 0, length, length)

    @staticmethod
    def of(kick: Kick) -> "Plan":
        return Plan(kick.size, kick.side, kick.length, kick.wait)

    @property
    def kicks(self) -> Array:
        return self.size * (
            self.side * np.array([0, 0.5, 1]) if self.side else np.array([-1, 0, 0.5, 1])
        )


@dataclass(frozen=True)
class Kicker:
    study: Study
    simulator: Simulator
    for_mode: bool = False
    """The runs must outlast the slowest mode, however faintly it shows."""

    @property
    def which(self) -> int:
        return list(self.study.model.parameters).index(kicking(self.study).parameter)

    def as_read(self, values: Array, kicks: Array) -> Array:
        own, read = values[self.which], self.simulator.as_read
        return np.array([read(self.which, own + kick) - read(self.which, own) for kick in kicks])

    def run(self, state: Array, values: Array, steps: int, kick: float = 0.0) -> RunSegment:
        values = values.copy()
        values[self.which] += kick
        self.simulator.start_run()
        return self.simulator.run_long(state, values, steps, self.study.columns)


def chord(study: Study, kicked: Array) -> Array:
    """The response of the tuned observables: half the difference of the outer runs."""
    return (kicked[-1] - kicked[0])[: len(study.observables)] / 2


def are_means(study: Study) -> bool:
    return study.model.sampling == "mean"


@dataclass(frozen=True)
class Trial:
    kicker: Kicker
    plan: Plan
    origin: Array
    """The state from which `waiting` ran."""
    waiting: Array
    kicks: Array
    kicked: Array
    """As (kick, observable, row)."""

    @property
    def study(self) -> Study:
        return self.kicker.study

    @cached_property
    def response(self) -> Response:
        return Response(chord(self.study, self.kicked), are_means(self.study))

    @cached_property
    def unkicked(self) -> SettlingRun:
        series = np.hstack([self.waiting, self.kicked[np.abs(self.kicks).argmin()]])
        return SettlingRun(self.origin, series, series[:, -1])

    @property
    def relative_noise(self) -> float:
        """The noise, as a share of the response."""
        best = self.response.best
        return (
            float(divide_or_zero(best.fit.noise, best.response_size).max())
            if best.response_size.all()
            else math.inf
        )

    @cached_property
    def nonlinearity(self) -> float:
        """How far the chord is from the tangent at no kick, beyond what noise explains."""
        shares = 2 * self.kicks / (self.kicks[-1] - self.kicks[0])
        tangent = np.linalg.inv(np.vander(shares, increasing=True))[1]
        tuned, fit = self.kicked[:, : len(self.study.observables)], self.response.best.fit
        own = self.response.fitter.series
        apart = np.tensordot(tangent, tuned - tuned[0], 1) - own
        noise = 2 * fit.noise * np.linalg.norm(tangent)
        excess = (np.sqrt(np.mean(apart**2, axis=1)) - noise).clip(0)
        return float(divide_or_zero(excess, np.sqrt(np.mean(own**2, axis=1))).max())

    @property
    def error(self) -> float:
        """Roughly, of the figures at this size of kick."""
        return 3 * self.nonlinearity + _BLURRING * self.relative_noise

    @property
    def better(self) -> Plan:
        """Bending grows with the kick, or with its square if two cancel; blurring falls."""
        plan, factor = self.plan, 1.0
        if not self.relative_noise < 1:
            return replace(plan, size=plan.size * _LEAP**2)
        if self.error > _GOOD:
            power = 1 if plan.side else 2
            factors = np.geomspace(1 / _LEAP, _LEAP, 61)
            nonlinearity = max(
                self.nonlinearity, self.relative_noise / 10
            )  # So much could hide in the noise.
            errors = 3 * nonlinearity * factors**power + _BLURRING * self.relative_noise / factors
            good = np.flatnonzero(errors <= max(_GOOD / 2, 1.2 * errors.min()))
            factor = factors[good[np.abs(np.log(factors[good])).argmin()]]
        length = self.study.settings.fixed_run.steps or max(SHORTEST, round(self._duration))
        faded = np.nan_to_num(_FADED / self.response.best.mode[0] / length)
        return Plan(plan.size * factor, plan.side, length, round(length * np.clip(faded, *_WAIT)))

    @property
    def _duration(self) -> float:
        """The rows until the response has all but arrived."""
        best = self.response.best
        rows = self.plan.length * np.geomspace(1 / _LONGER, _LONGER, 61)
        arrived = [
            (best.fit.left(row) <= math.exp(-_DECAYS) * best.response_size).all() for row in rows
        ]
        wanted = rows[np.append(arrived[:-1], True).argmax()]
        slowest = min(_DECAYS / best.mode[0], 3 * self.plan.length)
        return max(wanted, slowest) if self.kicker.for_mode and slowest > 0 else wanted


def measure(kicker: Kicker, equilibrium: Equilibrium, plan: Plan, exploring: bool) -> Trial:
    """Try kicks until their size and the runs' length will do.

    Before the kicks the model runs about as long by itself, as it must when a parameter is offset.
    The unkicked run of one trial serves as that for the next. If `exploring`, the plan is a mere
    guess, and any trial that can be much bettered is.
    """
    study, values, origin = kicker.study, equilibrium.values, equilibrium.state
    cap = min(
        study.settings.fixed_run.max_steps, step_limit(study.settings.equilibration, None) / 10
    )
    waited = kicker.run(origin, values, plan.wait)
    sides, best, problem = _Sides(), None, ""
    for _ in range(_TRIALS):
        kicks = kicker.as_read(values, plan.kicks)
        if len(set(kicks)) < len(kicks):  # The template's format rounds them away.
            plan, problem = replace(plan, size=10 * plan.size), _too_coarse(study)
            continue
        if waited.series.shape[1] < _ENOUGH * plan.wait:
            origin, waited = waited.state, kicker.run(waited.state, values, plan.wait)
        runs, failure = _run_all(kicker, waited.state, values, kicks, plan.length)
        trial = None
        if not failure:
            kicked = np.array([runs[kick].series for kick in kicks])
            trial = Trial(kicker, plan, origin, waited.series, kicks, kicked)
        origin, waited = waited.state, runs[0.0]
        if trial is None or (trial.relative_noise < 1 and trial.nonlinearity > _BENT):
            problem = failure or "the response is not in proportion to the kick"
            side = sides.linear_one(runs, len(study.observables))
            plan = replace(plan, side=side) if side else replace(plan, size=plan.size / _LEAP)
            continue
        plan, problem = trial.better, problem or _too_faint(study, trial)
        if _ENOUGH * plan.length > trial.plan.length:
            if trial.plan.length >= cap:
                raise NotSettled(
                    f"the model does not recover from a kick in {kicking(study).parameter} within "
                    f"{trial.plan.length:.3g} steps. The kick may change a conserved total"
                )
            plan = replace(plan, length=int(min(plan.length, cap)))
            continue
        if best is not None and trial.error > 0.8 * best.error:
            return min(trial, best, key=lambda each: each.error)
        if trial.relative_noise < _BLURRED:
            best = trial
            near = 1.5 if trial.error > _POOR else 3 if exploring else 10
            if 1 / near < plan.size / trial.plan.size < near:
                return trial
    if best is None:
        raise ModelFailure(f"no kick in {kicking(study).parameter} would do: {problem}")
    return best


def _run_all(
    kicker: Kicker, state: Array, values: Array, kicks: Array, length: int
) -> tuple[dict[float, RunSegment], str]:
    """The runs that worked, by their kicks, and how another failed."""
    runs, failure = {0.0: kicker.run(state, values, length)}, ""
    for kick in sorted(kicks[kicks != 0], key=abs, reverse=True):
        try:
            if not (failure and abs(kick) < 0.75 * np.abs(kicks).max()):
                runs[kick] = kicker.run(state, values, length, kick)
        except ModelFailure as error:
            failure = str(error)
    return runs, failure


class _Sides:
    """A forcing may be unable to turn negative, or act only one way. Then two trials of different
    size both go wrong, although on one side the responses are in proportion."""

    def __init__(self) -> None:
        self._gains: dict[int, float] = {}

    def linear_one(self, runs: dict[float, RunSegment], tuned: int) -> int:
        gains = {
            int(np.sign(kick)): np.abs(runs[kick].series - runs[0.0].series)[:tuned].max()
            / abs(kick)
            for kick in (max(runs), min(runs))
            if kick
        }
        earlier, self._gains = self._gains, gains
        alike = [s for s in gains if abs(gains[s] - earlier.get(s, math.inf)) < 0.3 * gains[s]]
        return max(alike, key=gains.__getitem__, default=0)


def _too_coarse(study: Study) -> str:
    return (
        f"the format of ${{{kicking(study).parameter}}} rounds small ones away; give it more digits"
    )


def _too_faint(study: Study, trial: Trial) -> str:
    best = trial.response.best
    name = study.observables[
        int(np.argmin(divide_or_zero(best.response_size, best.fit.noise + 1e-300)))
    ]
    return (
        f"{name} does not answer it, or too faintly for its rounding or its own unrest. Kick "
        "through another parameter, or write more digits"
    )
