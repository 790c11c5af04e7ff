"""A program's threshold, as a bracket between two runs.

The forcing moves in steps, and the model settles after each. How it does so shows its slowest rate
of recovery, which falls to zero at a threshold; so the steps shrink as that comes near. A long step
can throw a model out of a basin that is still there, so only the shortest counts as tipping it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tipcal.arrays import Array, ratio
from tipcal.dynamics.approach import BACK, SHORTEST, Arrival, lengthening
from tipcal.dynamics.decay import SHOWN, Decay, Fitter
from tipcal.errors import BlowUp, ModelFailure, Unsettled
from tipcal.model.rest import Rest
from tipcal.simulation.simulator import Simulator

_FIRST, _LONGEST, _LEAST = 1 / 32, 1 / 10, 1e-4  # steps, as shares of the way to the limit
_SHORTEST = 0.01  # of the way come: the bracket's width
_BLUR = 0.1  # of that width: so near a threshold, a run may be judged wrongly
_SETTLED = 0.03  # of the way that a run has come: the way left
_GROWTH = 3  # of a step over the last, at most
_TOWARDS = 0.7  # of the way to where recovery is expected to stop
_SUDDEN = 0.5  # of the steepest response so far
_SLOW = 0.2  # of the rate at the start
_DIGITS = 20  # of the last that is written: stairs feign weaker modes
_QUICK = 2  # e-foldings in a row: such a rate cannot be read from the rows
_TURNS = 4 * math.pi  # which a growing oscillation must have made


class Stop(NamedTuple):
    forcing: float
    rest: Rest
    blur: Array
    """How far its outputs may be from their limits."""
    rate: float
    """Of the slowest mode that showed; NaN if none did."""
    turn: float


class Bracket(NamedTuple):
    ends: tuple[float, float]
    kind: str
    turn: float
    beyond: Stop | None
    """Where the model came to rest after it tipped, if it did."""


class _Growing(Unsettled):
    def __init__(self, turn: float) -> None:
        super().__init__("an oscillation grows")
        self.turn = turn


@dataclass
class March:
    """From one equilibrium towards a value of the forcing."""

    simulator: Simulator
    which: int
    stops: list[Stop]
    end: float
    timescale: float
    cap: float
    fine: float = 0.0
    """If given, the first step and the shortest."""
    problem: str = ""

    def find(self) -> Bracket | None:
        """Without one, `problem` tells whether the model failed short of the end."""
        suspect, step = math.inf, (self.fine or _FIRST * self._way(self.end)) / _GROWTH
        stalled: Bracket | None = None
        while (left := self.stops[-1]).forcing != self.end:
            step, is_shortest = self._next_step(step, suspect)
            forcing = self._after(step)
            try:
                right = self._settle(left, forcing)
            except ModelFailure as failure:
                if is_shortest:
                    return self._restless(forcing, failure)
                suspect = self._way(forcing)
                continue
            if self._is_sudden(right):
                may_test = is_shortest or len(self.stops) == 1
                if not (may_test and self._comes_back(right)):
                    if is_shortest:
                        return self._bracket(forcing, right, left.turn)
                    suspect = self._way(forcing)
                    continue
            is_slow = left.rate * self.timescale < _SLOW and not left.turn
            if stalled is None and is_shortest and is_slow and self._to_stop(power=1) < step:
                stalled = self._bracket(forcing, None, 0.0)._replace(kind="jump")
            elif stalled and right.rate * self.timescale > _SLOW:
                break
            self.stops.append(right)
            suspect = suspect if self._way(forcing) < suspect else math.inf
        if stalled:
            self.problem = (
                f"At {np.mean(stalled.ends):.4g} its recovery all but stops, but it does not jump."
            )
        return stalled

    def _way(self, forcing: float) -> float:
        return abs(forcing - self.stops[0].forcing)

    @property
    def _shortest(self) -> float:
        least = self.fine or _LEAST * self._way(self.end)
        return max(_SHORTEST * self._way(self.stops[-1].forcing), least)

    def _next_step(self, last: float, suspect: float) -> tuple[float, bool]:
        """Its length, and whether a failure at its end is a threshold."""
        left, shortest = self.stops[-1], self._shortest
        ahead = self._to_stop(power=1 if left.turn else 2)
        # The last two runs should lie well on either side, as recovery is slowest in between.
        step = min(_TOWARDS * ahead, ahead - shortest / 2) if ahead > 0.8 * shortest else shortest
        step = min(step, max(shortest, (suspect - self._way(left.forcing)) / 2))
        step = min(step, max(shortest, _GROWTH * last), _LONGEST * self._way(self.end))
        step = min(step, abs(self.end - left.forcing))
        return step, step <= shortest or self._after(step) == self._after(shortest)

    def _after(self, step: float) -> float:
        """The forcing a step further on, or as much further as its format needs."""
        here = self.stops[-1].forcing
        while step < abs(self.end - here):
            forcing = self.simulator.as_read(
                self.which, here + math.copysign(step, self.end - here)
            )
            if forcing != here:
                return forcing if self._way(forcing) < self._way(self.end) else self.end
            step *= 1.5
        return self.end

    def _to_stop(self, power: int) -> float:
        """How much further this power of the rate takes to reach zero. For a fold it is 2."""
        known = [each for each in self.stops if each.rate > 0][-2:]
        if len(known) < 2 or known[0].rate <= known[1].rate:
            return math.inf
        before, last = known
        ahead = abs(last.forcing - before.forcing) / ((before.rate / last.rate) ** power - 1)
        ahead -= abs(self.stops[-1].forcing - last.forcing)
        return max(ahead, 1e-300) if ahead > -2 * self._shortest else math.inf

    def _is_sudden(self, right: Stop) -> bool:
        """Whether the response departs from the last by more than a nearing fold explains."""
        left, step = self.stops[-1], right.forcing - self.stops[-1].forcing
        change, allowed = right.rest.outputs - left.rest.outputs, left.blur + right.blur
        if len(self.stops) > 1:
            outputs = np.array([each.rest.outputs for each in self.stops])
            steps = np.diff([each.forcing for each in self.stops])
            expected = np.diff(outputs, axis=0) * (step / steps)[:, None]
            nearing = 2 * abs(step) / self._to_stop(power=2) * (not right.rate > left.rate)
            share = _SUDDEN + min(nearing, 1.5)
            change, allowed = change - expected[-1], allowed + share * np.abs(expected).max(axis=0)
        return bool((np.abs(change) > allowed).any())

    def _comes_back(self, right: Stop) -> bool:
        left = self.stops[-1]
        try:
            back = self._settle(right, left.forcing)
        except ModelFailure:
            return False
        gone, stayed = (np.abs(each.rest.outputs - left.rest.outputs) for each in (right, back))
        return bool((stayed <= BACK * gone + left.blur + back.blur).all())

    def _settle(self, origin: Stop, forcing: float) -> Stop:
        values, columns = origin.rest.values.copy(), np.arange(len(origin.rest.outputs))
        values[self.which] = forcing

        def excess(arrival: Arrival) -> Array:
            return ratio(arrival.left, _SETTLED * arrival.reach + _flicker(arrival))

        first = 5 / origin.rate if origin.rate > 0 else 5 * self.timescale
        state = origin.rest.state
        runs = lengthening(self.simulator, state, values, columns, first, self.cap, excess, True)
        for arrival, over in runs:
            rate, turn = _slowest(arrival.decay, _least(arrival))
            if rate < 0 and turn * arrival.decay.rows > _TURNS and _all_grow(arrival):
                raise _Growing(turn)
            if over <= 1 and not rate < 0:
                break
        rate, turn = _slowest(_homeward(arrival), _least(arrival))
        blur = arrival.left + _flicker(arrival)
        return Stop(forcing, arrival.rest(values, columns), blur, rate, turn)

    def _restless(self, forcing: float, failure: ModelFailure) -> Bracket | None:
        if isinstance(failure, _Growing):
            return self._bracket(forcing, None, failure.turn)._replace(kind=_ringing(failure.turn))
        if not self._slows_to_a_stop(forcing):
            self.problem = f"At {forcing:.4g} {failure}."
        if isinstance(failure, Unsettled | BlowUp) or not self.problem:
            return self._bracket(forcing, None, self.stops[-1].turn)
        return None

    def _slows_to_a_stop(self, forcing: float) -> bool:
        return self._to_stop(power=1) < 6 * max(
            self._shortest, abs(forcing - self.stops[-1].forcing)
        )

    def _bracket(self, forcing: float, beyond: Stop | None, turn: float) -> Bracket:
        left = self.stops[-1].forcing
        blur = _BLUR * (forcing - left)
        ends = left - blur, forcing + blur
        if not self._slows_to_a_stop(forcing):
            return Bracket(ends, "jump", 0.0, beyond)
        return Bracket(ends, _ringing(turn) if turn else "fold", turn, beyond)


def _ringing(turn: float) -> str:
    return "flip" if math.isclose(turn, math.pi) else "hopf"


def _flicker(arrival: Arrival) -> Array:
    """What rounding may account for. A misfit that is a large part of the move is not rounding."""
    return np.minimum(10 * arrival.decay.noise, 3 * _SETTLED * arrival.reach) + arrival.jitter


def _homeward(arrival: Arrival) -> Decay:
    """A fit of the last half of the way, wherever in the run that is."""
    is_far = arrival.reach / 2 < np.abs(arrival.series - arrival.decay.limit[:, None]).T
    start = np.flatnonzero(is_far.any(axis=1)).max(initial=0)
    return Fitter(arrival.series[:, min(start, arrival.rows - SHORTEST // 2) :]).best


def _least(arrival: Arrival) -> Array:
    """The amplitude from which a mode counts. A series that stands still shows its last digit."""
    changes = np.abs(np.diff(arrival.series))
    digit = np.where(changes > 0, changes, np.inf).min(axis=1)
    return np.maximum(SHOWN * arrival.reach, np.where(changes.all(axis=1), 0, _DIGITS * digit))


def _slowest(decay: Decay, least: Array) -> tuple[float, float]:
    """The rate and the turn of the slowest mode that shows, be it only as the run ends."""
    growth = np.exp(-decay.rates.clip(None, 0) * decay.rows)
    shown = replace(decay, amplitudes=decay.amplitudes * growth).shown(least)
    if not len(shown) or decay.rates[shown[0]] > _QUICK:
        return math.nan, 0.0
    rate, turn = decay.rates[shown[0]], decay.turns[shown[0]]
    return rate, turn if turn > rate else 0.0


def _all_grow(arrival: Arrival) -> bool:
    """Whether the other fits that the run allows agree."""
    return all(((fit.rates < 0) & (fit.turns > 0)).any() for fit in arrival.fitter.rivals)
