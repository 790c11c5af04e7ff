"""The model time of an external program, for its time placeholders and its forcing file.

A step is one dt, and may have several rows of output. Times are numbers in the model's unit, or
dates in the proleptic Gregorian calendar. Dates are cftime's, which go on beyond the year 9999.
"""

import datetime
import math
from numbers import Real
from typing import Any

import cftime

from tipcal.errors import ConfigError

TIME_PLACEHOLDERS = ("first_time", "last_time", "end_time")
"""The times at which a run's first row begins, its last row begins, and its last row ends."""

_MONTHS_IN = {"year": 12, "month": 1}
_SECONDS_IN = {"day": 86400, "hour": 3600, "second": 1}


class Clock:
    """Gives the time at which each row of a program's output begins."""

    def __init__(self, start_time: float | str, row_length: float, time_unit: str) -> None:
        """`start_time` is a number or an ISO date, and `row_length` is in `time_unit`."""
        self._row_length = row_length
        self._time_unit = time_unit
        self._start: Any = start_time
        self.has_dates = not isinstance(start_time, Real)
        if self.has_dates:
            self._start = _parse_date(start_time)
            self._check_rows_fit_calendar()
        elif not math.isfinite(float(start_time)):
            raise ConfigError(f"start_time must be finite, not {start_time}.")

    def time_of(self, row: int) -> Any:
        """Return the number or the date at which a row begins. The first row is 0."""
        elapsed = row * self._row_length
        if not self.has_dates:
            # Fourteen digits remove the rounding of the product, so that a whole year stays whole.
            time = float(f"{self._start + elapsed:.14g}")
            return int(time) if time.is_integer() else time
        if self._time_unit in _SECONDS_IN:
            seconds = round(elapsed * _SECONDS_IN[self._time_unit])
            return self._start + datetime.timedelta(seconds=seconds)
        months = round(elapsed * _MONTHS_IN[self._time_unit])
        years, month = divmod(self._start.month - 1 + months, 12)
        return self._start.replace(year=self._start.year + years, month=month + 1)

    def placeholder_values(self, first_row: int, rows: int) -> dict[str, Any]:
        """Return the value of each of `TIME_PLACEHOLDERS`, for a run of so many rows."""
        marks = first_row, first_row + rows - 1, first_row + rows
        return dict(zip(TIME_PLACEHOLDERS, map(self.time_of, marks), strict=True))

    def _check_rows_fit_calendar(self) -> None:
        """Raise an error unless each row begins at a date that is not open to interpretation."""
        if self._time_unit in _SECONDS_IN:
            return
        if self._time_unit not in _MONTHS_IN:
            units = ", ".join([*_MONTHS_IN, *_SECONDS_IN])
            raise ConfigError(f"with a date as start_time, time_unit must be one of {units}.")
        months = self._row_length * _MONTHS_IN[self._time_unit]
        if not math.isclose(months, round(months)):
            raise ConfigError(
                f"a row lasts {months:.4g} months, so it has no date. Give dt in days, with "
                'time_unit="day", or give start_time as a number.'
            )
        if self._start.day > 28:
            raise ConfigError("start_time must be on a day that every month has, from 1 to 28.")


def _parse_date(text: Any) -> Any:
    try:
        date = datetime.datetime.fromisoformat(str(text))
    except ValueError:
        raise ConfigError(
            f"start_time must be a number or a date such as '2000-01-01', not {text!r}."
        ) from None
    return cftime.datetime(*date.timetuple()[:6], calendar="proleptic_gregorian")
