"""Reading the times of an observed record from a netCDF coordinate or from a table's columns.

Times may be plain numbers, dates, dates packed into one number such as 20040131, or separate
columns for the year, month and so on. Where a column could be read in two ways, the error names the
setting that decides it.
"""

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.series.tables.months import month_number
from tipcal.series.tables.numbers import TextColumn, parse_numbers
from tipcal.series.tables.request import unit_in
from tipcal.series.time_axis import (
    DAYS_IN_YEAR,
    FIRST_PLAUSIBLE_YEAR,
    LAST_PLAUSIBLE_YEAR,
    TimeAxis,
    all_between,
    has_unit_of_age,
    is_usable_epoch,
    names_an_age,
    unit_named_in,
)

_DAYS_IN_CF_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}

_DAYS_SINCE_1970 = "days since 1970-01-01"
_PACKED_FORMATS = ("%Y%m", "%Y%m%d")
_LAST_PACKED_YEAR = 2500
"""Numbers that are a whole year apart show no leaps by which to know them for packed dates. They
are read so only from the year 1000 to this one, since otherwise plain numbers are more likely."""

_LAST_TWO_DIGIT_YEAR = 2030
"""Python reads the years 00 to 68 as 2000 to 2068. Beyond this one, the century before is at least
as likely to be meant."""

# These formats are tried besides those that pandas guesses from the first date.
_EXTRA_DATE_FORMATS = (
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%m/%Y", "%m.%Y"),
    *("%d-%b-%y", "%d.%m.%y", "%d/%m/%y", "%m/%d/%y"),
)
_ISO_DATE = r"^(\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[ T](\d\d?):(\d\d)[\d:.]*)?$"
_PLAIN_NUMBER = re.compile(r"[-+−]?[\d ]*([.,]\d{3})*[.,]?\d*([eEdD][-+]?\d+)?")
_ORIGIN = re.compile(r"(?i)[ _]since[ _]([^)\]]+)")
_DATE_WITH_POINTS = re.compile(r"\d\d?\.\d\d?\.\d{4}")


def axis_from_coordinate(
    values: Array, name: str, attributes: Mapping[str, Any], given_unit: str | None
) -> TimeAxis:
    """Return the time axis of a netCDF coordinate. The user's `given_unit` overrides the file's."""
    units = str(attributes.get("units", "")).strip()
    calendar = str(attributes.get("calendar", "standard")).lower()
    if "%Y%m%d" in units:
        return _from_stated_packed_dates(values, "%Y%m%d", name, calendar)
    step, _, origin = units.partition(" since ")
    unit = unit_named_in(step) or units or unit_named_in(name)
    days_in_year = _DAYS_IN_CF_YEAR.get(calendar, DAYS_IN_YEAR)
    axis = TimeAxis(values, given_unit or unit, days_in_year, calendar=calendar, origin=origin)
    is_overridden = given_unit is not None and axis.length_of(unit) != 1
    if is_usable_epoch(units, calendar) and not is_overridden:
        return replace(axis, epoch=units)
    is_age = names_an_age(f"{name} {step}") or (not given_unit and has_unit_of_age(units, values))
    return replace(axis, counts_backwards=is_age)


def axis_from_columns(
    columns: Sequence[TextColumn],
    decimal_mark: str,
    given_unit: str | None,
    date_format: str | None,
) -> TimeAxis:
    """Return the time axis of a table.

    `columns` is one column of numbers or dates, or else the columns of the year, the month, and
    optionally the day, hour and minute. `given_unit` and `date_format` are the user's settings.
    """
    for column in columns:
        if "" in column.fields:
            raise column.error(column.fields.index(""), "is not a time")
    if len(columns) > 1:
        columns = [columns[0], _with_months_as_numbers(columns[1]), *columns[2:]]
        return _from_calendar_fields(
            [parse_numbers(column, decimal_mark, strict=False) for column in columns]
        )
    (column,) = columns
    first = column.fields[0]
    if date_format in _PACKED_FORMATS:
        values = parse_numbers(column, decimal_mark, strict=False)
        return _from_stated_packed_dates(values, date_format, column.heading)
    if date_format or not _PLAIN_NUMBER.fullmatch(first) or _DATE_WITH_POINTS.fullmatch(first):
        return _from_dates(column, date_format)
    values = parse_numbers(column, decimal_mark, strict=False)
    if np.isnan(values).any():
        raise column.error(int(np.isnan(values).argmax()), "is not a time")
    axis = TimeAxis(values, given_unit) if given_unit else _from_numbers(values, column.heading)
    heading = column.heading
    is_age = names_an_age(heading) or (not given_unit and has_unit_of_age(heading, values))
    origin = _ORIGIN.search(heading)
    return replace(axis, counts_backwards=is_age, origin=origin[1] if origin else "")


def _with_months_as_numbers(column: TextColumn) -> TextColumn:
    """Return a column with each name of a month replaced by its number."""
    return replace(column, fields=[str(month_number(each) or each) for each in column.fields])


def _from_numbers(values: Array, heading: str) -> TimeAxis:
    """Return the axis of a column of numbers, which has its heading's unit or is packed dates."""
    bracketed = unit_in(heading)
    unit = unit_named_in(bracketed) or bracketed or unit_named_in(heading)
    may_be_packed = unit in ("", "year") or "yy" in unit.lower()  # As in `date (YYYYMM)`.
    if may_be_packed and (axis := _from_packed_dates(values)):
        return axis
    # Large numbers under the heading `date` are often a spreadsheet's count of days.
    if not unit and "date" in heading.lower() and not all_between(values, 1, LAST_PLAUSIBLE_YEAR):
        raise FormatError(f"{heading} holds numbers, not dates. Give their `time_unit`")
    return TimeAxis(values, unit)


def _from_packed_dates(values: Array) -> TimeAxis | None:
    """Return the axis of dates written as 2004031, 20040131, 200401 or 2004.01, or else None.

    Such numbers leap at the end of a year or month. Each reading applies only if the values cross
    such a boundary, because otherwise nothing shows that they are dates.
    """
    return (
        _from_year_and_day(values)
        or _from_year_month_and_day(values)
        or _from_year_and_month(values)
        or _from_year_and_month(values * 100, may_be_annual=False)
    )


def _from_stated_packed_dates(
    values: Array, date_format: str, name: str, calendar: str = ""
) -> TimeAxis:
    """Return the axis of numbers that are said to have one of the `_PACKED_FORMATS`."""
    try:
        if date_format == "%Y%m":
            return _from_calendar_fields(np.divmod(values, 100))
        return _from_calendar_fields(_unpacked_days(values), calendar)
    except FormatError:
        raise FormatError(f"not all values of {name} are dates of the form {date_format}") from None


def _unpacked_days(values: Array) -> list[Array]:
    """Return the year, month, day and hour of numbers of the form YYYYMMDD.fraction."""
    whole, fraction_of_day = np.divmod(np.round(values, 6), 1)
    year_and_month, day = np.divmod(whole, 100)
    return [*np.divmod(year_and_month, 100), day, 24 * fraction_of_day]


def _shows_months(year: Array, month: Array, may_be_annual: bool = True) -> bool:
    """Return whether the digits of some numbers behave like years and months."""
    if not (all_between(month, 1, 12) and year.min() >= 0):
        return False
    is_recent = may_be_annual and all_between(year, 1000, _LAST_PACKED_YEAR)
    # Other numbers with a few digits after a zero, such as 1.05 and 2.10, are in different "years".
    months_in_a_year = len(np.unique(12 * year + month)) / len(np.unique(year))
    return is_recent or (np.ptp(year) > 0 and months_in_a_year >= 2)


def _from_year_and_day(values: Array) -> TimeAxis | None:
    """Return the axis of numbers of the form YYYYDDD, or None if they are not such dates."""
    year, day = np.divmod(values, 1000)
    is_valid = all_between(year, FIRST_PLAUSIBLE_YEAR, LAST_PLAUSIBLE_YEAR)
    if not (is_valid and all_between(day, 1, 366) and np.ptp(year)):
        return None
    new_year = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)
    return TimeAxis(new_year + day - 1, "day", epoch=_DAYS_SINCE_1970)


def _from_year_month_and_day(values: Array) -> TimeAxis | None:
    """Return the axis of numbers of the form YYYYMMDD.fraction, or None if they are not dates."""
    fields = year, month, day, _ = _unpacked_days(values)
    if _shows_months(year, month) and all_between(day, 1, 31) and np.ptp(12 * year + month) > 0:
        return _from_calendar_fields(fields)
    return None


def _from_year_and_month(values: Array, may_be_annual: bool = True) -> TimeAxis | None:
    """Return the axis of numbers of the form YYYYMM, or None if they are not such dates."""
    whole, fraction = np.divmod(np.round(values, 6), 1)
    year, month = np.divmod(whole, 100)
    if _shows_months(year, month, may_be_annual) and np.ptp(year) > 0 and not fraction.any():
        return _from_calendar_fields([year, month])
    return None


def _from_calendar_fields(fields: Sequence[Array], calendar: str = "") -> TimeAxis:
    """Return the axis for arrays of the year, the month, and optionally the day, hour and minute.

    By default the calendar is the Gregorian one, unless a 30th of February shows that it has 360
    days.
    """
    year, month = fields[:2]
    day = fields[2] if len(fields) > 2 else np.ones(1)
    hour = fields[3] if len(fields) > 3 else 0
    minute = fields[4] if len(fields) > 4 else 0
    if not (np.isfinite(fields).all() and all_between(month, 1, 12) and all_between(day, 1, 31)):
        raise FormatError("several `time` columns must be the year, month, day, hour and minute")
    months = 12 * year + month - 1
    if len(fields) == 2:  # All the months of this calendar are equally long.
        return TimeAxis(months, "month", epoch="months since 0000-01-01", calendar="360_day")
    if calendar not in _DAYS_IN_CF_YEAR:
        calendar = "360_day" if ((month == 2) & (day == 30)).any() else "proleptic_gregorian"
    distinct_months, which = np.unique(months.astype(int), return_inverse=True)
    first_days = [
        cftime.datetime(each // 12, each % 12 + 1, 1, calendar=calendar, has_year_zero=True)
        for each in distinct_months.tolist()
    ]
    days = (
        cftime.date2num(first_days, _DAYS_SINCE_1970)[which] + day - 1 + (hour + minute / 60) / 24
    )
    days_in_year = _DAYS_IN_CF_YEAR.get(calendar, DAYS_IN_YEAR)
    return TimeAxis(days, "day", days_in_year, epoch=_DAYS_SINCE_1970, calendar=calendar)


def _from_dates(column: TextColumn, date_format: str | None) -> TimeAxis:
    """Return the axis, in days, of a column of dates that all have the same format."""
    text = pd.Series(column.fields)
    formats = [date_format] if date_format else _plausible_formats(column.fields[0])
    readings = {each: _parse_dates(text, each) for each in formats}
    complete = {each: dates for each, dates in readings.items() if dates.notna().all()}
    if complete:
        days = _unambiguous_dates(column, complete, is_stated=bool(date_format))
        return TimeAxis(days.to_numpy(float), "day", epoch=_DAYS_SINCE_1970)
    # A model's calendar has dates that the real one lacks.
    fields = text.str.extract(_ISO_DATE)
    if not date_format and fields[0].notna().all():
        day_hour_and_minute = {2: 1, 3: 0, 4: 0}  # These are the defaults, by column.
        numbers = fields.astype(float).fillna(day_hour_and_minute).to_numpy()
        return _from_calendar_fields(list(numbers.T))
    best = max(readings.values(), key=lambda dates: dates.notna().sum())
    raise column.error(
        int(best.isna().argmax()), "is not a date like the others. Mend it, or give `date_format`"
    )


def _plausible_formats(first_date: str) -> list[str]:
    """Return the date formats that fit a column's first date, or one format if none fits."""
    if re.match(r"\d{4}[-/.]\d", first_date):
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(first_date, dayfirst=each) for each in (True, False)]
    formats = list(dict.fromkeys(filter(None, [*guesses, *_EXTRA_DATE_FORMATS])))
    fitting = [
        each for each in formats if _parse_dates(pd.Series([first_date]), each).notna().all()
    ]
    return fitting or formats[:1]


def _unambiguous_dates(
    column: TextColumn, readings: Mapping[str, pd.Series], is_stated: bool
) -> pd.Series:
    """Return the dates on which the readings by all formats agree, or raise `FormatError`."""
    (date_format, dates), *others = readings.items()
    for other_format, other_dates in others:
        if not other_dates.equals(dates):
            raise column.error(
                int((other_dates != dates).argmax()),
                "could be read two ways. "
                f'Give `date_format: "{date_format}"` or `"{other_format}"`',
            )
    is_ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    is_late = dates.max() > (_LAST_TWO_DIGIT_YEAR + 1 - 1970) * DAYS_IN_YEAR and not is_stated
    if "%y" in date_format and (is_late or not is_ordered):
        raise FormatError(
            "its years have two digits, which leaves their century open. Save them with four"
        )
    return dates


def _parse_dates(text: pd.Series, date_format: str) -> pd.Series:
    """Return the days since 1970 in UTC, with NaN for a date that does not have the format."""
    try:
        dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise FormatError(f"the date_format {date_format!r} cannot be used: {error}") from None
    days = (dates - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)
    # Before version 3, pandas holds only the years 1677 to 2262.
    with contextlib.suppress(
        ValueError
    ):  # One that Python cannot read either rules out the format.
        for row in np.flatnonzero(days.isna()).tolist():
            days.iloc[row] = _days_since_1970(text.iloc[row], date_format)
    return days


def _days_since_1970(text: str, date_format: str) -> float:
    if date_format == "ISO8601":
        date = datetime.fromisoformat(re.sub(r"^(\d+)[/.](\d+)[/.]", r"\1-\2-", text))
    else:
        date = datetime.strptime(text, date_format)
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp() / 86400
