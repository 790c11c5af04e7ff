"""Warnings for the user. Each has a code, by which a program can tell it whatever its wording."""

from collections.abc import Iterable
from enum import StrEnum, auto
from itertools import zip_longest


class Code(StrEnum):
    """The kinds of warning. Each one's docstring becomes its line in the manual."""

    NOT_COMPILED = auto()
    """numba cannot compile the model, so it runs slowly."""
    STEP_HAS_MEMORY = auto()
    """The model's step gives different results for the same input."""
    STILL_DRIFTING = auto()
    """An output of a program drifts steadily, and its last value is used."""
    UNDECLARED_MEANS = auto()
    """A program seems to write time means, and `sampling` does not say so."""
    NOT_SMOOTH = auto()
    """The model has a kink near its equilibrium."""
    NOISE_SIMPLIFIED = auto()
    """The model's noise is applied in a simpler way than it was given."""
    NOISE_CAN_TIP = auto()
    """A rare fluctuation of the model's own noise would tip it."""
    SERIES_CUT_SHORT = auto()
    """Only the start of a long run is stored."""
    ONE_SIDED_KICKS = auto()
    """The pulse method could kick the model in one direction only."""
    HIDDEN_STATE = auto()
    """The observables do not show all of the model's slow state, or may not."""
    ALTERNATING_MODE = auto()
    """The leading eigenvalue is negative, as when dt is too long."""
    SLOWEST_MODE_UNKNOWN = auto()
    """The slowest mode could not be measured."""
    TIMESCALE_MISMATCH = auto()
    """The slowest mode is not the one that was tuned."""
    STEPS_REJECTED = auto()
    """The search rejected steps for an unusual cause, such as a failure of the model."""
    UNKNOWN_SLOPE = auto()
    """A parameter could not be varied, so its effect is unknown."""
    IMPRECISE_SLOPES = auto()
    """The search may have stopped short of the optimum, for lack of precision."""
    NO_EFFECT = auto()
    """A free parameter changes no output."""
    ACTS_IN_STEPS = auto()
    """A free parameter acts only if it changes by much, so its slope says nothing."""
    AT_THRESHOLD = auto()
    """The bounds and holds allow a model that is at its threshold without any forcing."""
    INSIGNIFICANT_CHANGE = auto()
    """The eigenvalue has changed by less than two standard errors."""
    HOLD_NOT_MET = auto()
    """A held quantity has ended outside its tolerance."""
    MEAN_UNCERTAIN = auto()
    """Noise, rounding or extrapolation moves a held mean by more than its tolerance."""
    TOLERANCE_AS_VALUE = auto()
    """A hold's tolerance looks as if it was meant as its value."""
    RECORD_READING = auto()
    """The file of a record or a scenario left a choice that tipcal made, or looks faulty."""
    RECORD_JUMPS = auto()
    """A record moves from one level to another."""
    RECORD_REPEATS = auto()
    """A record often repeats its previous value."""
    RECORD_TREND = auto()
    """Most of a record's variance is a trend."""
    RECORD_SEASONS = auto()
    """A record has a seasonal cycle."""
    RECORD_INSUFFICIENT = auto()
    """A record is too short or too smooth for what the study takes from it."""
    MODEL_OSCILLATES = auto()
    """The model oscillates, so its recovery time is hard to compare with a record's."""
    MISFIT = auto()
    """Even the best fit to a forced record is off by more than noise."""
    LOCAL_FIT = auto()
    """The best fit to the forced records was only a local optimum."""
    THRESHOLD_UNKNOWN = auto()
    """The search for a threshold could not tell where it is."""
    NOT_CONFIRMED = auto()
    """Plain runs have not confirmed a threshold."""
    SOUGHT_AGAIN = auto()
    """Plain runs contradicted continuation, so the threshold was sought by runs alone."""
    SEARCH_INCOMPLETE = auto()
    """The search for a threshold has ended before its limit, or has not seen every mode."""
    NO_JUMP = auto()
    """The model loses its stability, or passes the level of `collapse`, without a jump."""
    OTHER_JUMPS = auto()
    """The model has a jump that does not count as its threshold, but may be the one meant."""
    AGAINST_GOAL = auto()
    """The tuned model's tipping point has moved against the goal."""
    SWEEP_STOPPED = auto()
    """The model failed during a sweep."""
    RAMP_LAGS = auto()
    """A sweep collapses far from the threshold."""
    FORCED_RUNS_FAILED = auto()
    """The model failed under a scenario or a sudden forcing."""
    SCENARIO_JUMPS = auto()
    """A scenario begins with a jump from the forcing's own value."""
    SCENARIO_TOO_FINE = auto()
    """A scenario has detail within one step of the model, which gets only its mean."""
    NOISE_LEFT_OUT = auto()
    """The runs of a scenario leave out noise that could change their answer."""
    FATE_UNKNOWN = auto()
    """After a scenario's end, a run was not seen to settle or to collapse."""
    PROGRAM_TIMES = auto()
    """The times that a program is told are not those of the scenario."""
    STAIRCASE = auto()
    """A program followed the scenario in constant stairs."""
    NO_RANGE = auto()
    """An end of a range is unknown, or does not meet the holds."""
    SEARCH_UNFINISHED = auto()
    """A search has failed, or the search for the latest end of a range has not converged."""
    EXPONENT_UNRELIABLE = auto()
    """The exponent of a cost study is missing, biased or uncertain."""
    UNCODED = auto()
    """The warning was stored by a release that gave no codes."""

    def notice(self, text: str) -> "Notice":
        """Return a warning of this kind."""
        notice = Notice(" ".join(text.splitlines()))
        notice.code = self
        return notice


class Notice(str):
    """The text of a warning, on one line, with its `code`."""

    code: Code

    def after(self, prefix: str) -> "Notice":
        """Return the same warning, with `prefix` before its text."""
        return self.code.notice(prefix + self)


Notices = tuple[Notice, ...]

_UNCODED_NO_EFFECT = "It may act only in other states, or the model may not read it."
"""Files without codes end one warning with this. A later stage may have to withdraw that one."""


def with_codes(texts: Iterable[str], codes: Iterable[str]) -> Notices:
    """Return the warnings that were stored as `texts`, and as `codes` if the file has those."""
    known = {code.value: code for code in Code}
    notices = []
    for text, code in zip_longest(texts, codes):
        default = Code.NO_EFFECT if text.endswith(_UNCODED_NO_EFFECT) else Code.UNCODED
        notices.append(known.get(code, default).notice(text))
    return tuple(notices)
