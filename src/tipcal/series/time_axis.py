"""The time axis of an observed record, its unit, and its conversion to the model's unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cftime
import numpy as np

from tipcal.arrays import Array
from tipcal.errors import FormatError

DAYS_IN_YEAR = 365.25

FIRST_PLAUSIBLE_YEAR = 1700
LAST_PLAUSIBLE_YEAR = 2300
"""Numbers in this range are likely to be calendar years: it spans instrumental records and most
projections. A wider range would take more counts of days or steps for years."""

# The keys list the spellings of a unit, which may also have a plural s.
_LENGTH_IN_DAYS = {
    ("s", "sec", "second"): 1 / 86400,
    ("min", "minute"): 1 / 1440,
    ("h", "hr", "hour"): 1 / 24,
    ("d", "day"): 1,
    ("week",): 7,
}
_LENGTH_IN_YEARS = {
    ("mon", "month"): 1 / 12,
    ("a", "y", "yr", "year", "common_year"): 1,
    ("decade",): 10,
    ("century", "centuries"): 100,
    ("ka", "ky", "kyr", "kyear", "kiloyear", "millennium", "millennia"): 1e3,
    ("ma", "myr", "myear"): 1e6,
}
# These words may accompany a unit in a heading without changing its size.
_NEUTRAL_WORDS = {
    *("time", "date", "age", "model", "decimal", "dec", "fractional", "elapsed"),
    *("cal", "calendar", "ad", "ce", "bp", "b2k", "ago", "in", "of"),
}


# Archives of past climate run these words together, as in `age_calkaBP`.
_UNIT_WITHIN_AGE = re.compile(
    r"(?<![a-z])(age)?(?:cal)?(k?yrs?|k?years?|ka|ky|ma|myr)(?:bp|b2k)?\b"
)
_AGE = re.compile(r"(?<![a-z])(age|ago)|(bp|b2k)(?![a-z])")
_UNIT_OF_AGE = re.compile(r"(?<![A-Za-z])(ka|Ma)(?![A-Za-z])(?![ _]since)")
_THOUSANDS_OF_YEARS = re.compile(r"(?i)\b(kiloyears?|thousands?( of)? years)\b")


@dataclass(frozen=True)
class TimeAxis:
    """A record's times, in the unit of its file."""

    times: Array
    unit: str
    """Empty if the file does not state one."""
    days_in_year: float = DAYS_IN_YEAR
    suggested_unit: str = ""
    """A unit that is mentioned only in the text above a table, and so is not relied on."""
    epoch: str = ""
    """If the times are dates, their unit as CF writes it, such as "days since 1970-01-01"."""
    calendar: str = "proleptic_gregorian"
    origin: str = ""
    """What follows "since" in its unit, whether or not that is a usable `epoch`."""
    counts_backwards: bool = False
    """Whether the times are ages, which grow into the past."""

    def time_of(self, number: float) -> float:
        """Return the time that a user means by a number, which is a year if the times are dates."""
        if not self.epoch:
            return number
        year, fraction = divmod(number, 1)
        try:
            start, end = (
                cftime.date2num(self._new_year(int(each)), self.epoch, has_year_zero=True)
                for each in (year, year + 1)
            )
        except (ValueError, OverflowError):
            raise FormatError(f"its times are dates, and {number:g} cannot be a year") from None
        return float(start + fraction * (end - start))

    def number_for(self, time: float) -> float:
        """Return the number by which a user would name a time. This undoes `time_of`."""
        if not self.epoch:
            return float(time)
        year = cftime.num2date(time, self.epoch, self.calendar, has_year_zero=True).year
        start, end = self.time_of(year), self.time_of(year + 1)
        return float(year + (time - start) / (end - start))

    def require_forwards(self) -> None:
        """Raise `FormatError` if the times are ages, along which no model can be forced."""
        if self.counts_backwards:
            raise FormatError(
                "its times are ages, and a forcing needs times that count forwards. If ka or Ma "
                "mean the time that has passed, say so with `time_unit: kyr` or `Myr`"
            )

    def in_calendar_years(self) -> "TimeAxis":
        """Return the times as years such as 1850.5, if they are dates or count from a date."""
        if self.epoch:
            first, last = (
                int(self.number_for(each)) for each in np.percentile(self.times, [0, 100])
            )
            years = np.arange(first - 1, last + 2)
            new_years = [self.time_of(year) for year in years.tolist()]
            return TimeAxis(np.interp(self.times, new_years, years), "year")
        day, month = self.length_of("day"), self.length_of("month")
        if not day or not month or not re.search(r"\d", self.origin):  # As in "years since start".
            return self
        days = replace(self, unit="day", epoch=f"days since {_as_iso_date(self.origin)}")
        if not is_usable_epoch(days.epoch, self.calendar):
            raise FormatError(
                f"its times count from {self.origin!r}. Write that as a date such as 1850-01-01"
            )
        if month > 1:
            return replace(days, times=self.times / day).in_calendar_years()
        # Months and years are meant as those of the calendar, whose lengths cftime cannot know.
        origin = cftime.num2date(0, days.epoch, self.calendar, has_year_zero=True)
        months = origin.month - 1 + (origin.day - 1) / origin.daysinmonth + self.times / month
        return TimeAxis(origin.year + months / 12, "year")

    def _new_year(self, year: int) -> cftime.datetime:
        return cftime.datetime(year, 1, 1, calendar=self.calendar, has_year_zero=True)

    def times_counted_like(self, other: "TimeAxis") -> Array:
        """Return the times in the unit of `other`, and from its origin."""
        if self.epoch and other.epoch and self.days_in_year == other.days_in_year:
            if self.epoch == other.epoch:
                return self.times
            origin = cftime.num2date(0, self.epoch, other.calendar, has_year_zero=True)
            start = cftime.date2num(origin, other.epoch, has_year_zero=True)
            return start + self.times / (self.length_of(other.unit) or 1)
        if (self.unit, self.epoch, self.origin) != (other.unit, other.epoch, other.origin):
            raise FormatError("its files do not count their times alike. Join them first")
        return self.times

    def length_of(self, unit: str) -> float | None:
        """Return the length of one `unit` in this axis' unit, or None if either is unknown."""
        axis_days = _length_in_days(self.unit, self.days_in_year)
        unit_days = _length_in_days(unit, self.days_in_year)
        return unit_days / axis_days if axis_days and unit_days else None

    def in_model_unit(self, unit: str) -> Array:
        """Return the times in the model's time unit, `unit`.

        Times without a unit are taken to have the model's, unless something suggests otherwise.
        """
        model_counts_other_than_years = _length_in_days(unit) not in (None, self.days_in_year)
        if (
            not self.unit
            and model_counts_other_than_years
            and all_between(self.times, FIRST_PLAUSIBLE_YEAR, LAST_PLAUSIBLE_YEAR)
        ):
            raise FormatError(
                f"its times look like years, and the model's are in {unit}. Give `time_unit`"
            )
        if self.suggested_unit and _length_in_days(self.suggested_unit) != _length_in_days(unit):
            raise FormatError(
                f"its text suggests that its times are in {self.suggested_unit}s. Give `time_unit`"
            )
        if self.unit in ("", unit):
            return self.times
        if length := self.length_of(unit):
            return self.times / length
        if not _length_in_days(self.unit):
            raise FormatError(
                f"its times are in {self.unit!r}, which is no known unit. Give `time_unit`"
            )
        raise FormatError(
            f"its times are in {self.unit}s, which cannot be converted to the model's time_unit, "
            f'{unit!r}. Give the model one such as "year"; or, if the record\'s times are in the '
            f'model\'s unit already, say `time_unit: "{unit}"`'
        )


def _as_iso_date(text: str) -> str:
    """Return a date such as "1850 CE" or "1850/07" in full, as cftime needs it."""
    date = re.sub(r"(?i)(?<![a-z])(ce|ad)(?![a-z])", "", text).strip(" _").replace("/", "-")
    date = re.sub(r"^(\d{1,4})(\.0*)?$", r"\1-01", date)
    return re.sub(r"^(\d{1,4}-\d\d?)$", r"\1-01", date)


def _length_in_days(unit: str, days_in_year: float = DAYS_IN_YEAR) -> float | None:
    """Return the length of a unit of time in days, or None if it is not a known unit."""
    for lengths, days in ((_LENGTH_IN_DAYS, 1), (_LENGTH_IN_YEARS, days_in_year)):
        for spellings, length in lengths.items():
            if unit.lower() in spellings or unit.lower().removesuffix("s") in spellings:
                return length * days
    return None


def all_between(values: Array, low: float, high: float) -> bool:
    """Return whether all values other than NaN lie in the closed interval."""
    return bool(low <= np.nanmin(values) and np.nanmax(values) <= high)


def unit_named_in(text: str) -> str:
    """Return the unit of time that a heading such as `decimal_year` or `age (ka BP)` names.

    The result is empty if the heading names none. If it has further words, which may be a factor as
    in `1000 yr`, the whole text is returned, so that it is later refused as an unknown unit.
    """
    before_origin = re.split(r"[ _]since[ _]", text.lower())[0]
    words = re.findall(r"[^\W_]+", _UNIT_WITHIN_AGE.sub(r" \2 ", before_origin))
    # A single letter, such as `a` or `d`, is a unit only if it stands alone.
    units = [word for word in words if _length_in_days(word) and (len(word) > 1 or word == text)]
    if not units:
        return ""
    if len(set(words) - _NEUTRAL_WORDS) > 1:
        return text
    if _length_in_days(units[0]) == DAYS_IN_YEAR:
        return "year"
    return {"s": "s", "centuries": "century"}.get(units[0], units[0].removesuffix("s"))


def unit_mentioned_for(heading: str, lines: Sequence[str]) -> str:
    """Return the unit that a text such as "time in days" gives a column, or an empty string."""
    pattern = rf"(?i)\b{re.escape(heading)}\b\W+(?:(?:is|in|units?)\W+)*(\w+)"
    if any(heading in line and _THOUSANDS_OF_YEARS.search(line) for line in lines):
        return "kyr"
    for word in re.findall(pattern, "\n".join(lines)):
        if unit := unit_named_in(word):
            return unit
    return ""


def names_an_age(heading: str) -> bool:
    """Return whether a heading such as `Age` or `year BP` counts time into the past."""
    return _AGE.search(heading.lower()) is not None


def has_unit_of_age(heading: str, times: Array) -> bool:
    """Return whether times are positive and in ka or Ma, which by convention mean "ago"."""
    return _UNIT_OF_AGE.search(heading) is not None and bool(times.min() >= 0)


def is_usable_epoch(units: str, calendar: str) -> bool:
    """Return whether cftime can turn times in these CF units into dates."""
    try:
        cftime.num2date(0, units, calendar, has_year_zero=True)
    except (ValueError, TypeError, OverflowError):
        return False
    return True
