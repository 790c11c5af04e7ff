"""A record's time axis, and how it converts to the model's unit."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.observations.numbers import as_numbers, field_error
from tipcal.observations.table import unit_in

_DAYS = {
    "s sec second": 1 / 86400,
    "min minute": 1 / 1440,
    "h hr hour": 1 / 24,
    "d day": 1,
    "week": 7,
}
_YEARS = {
    "mon month": 1 / 12,
    "a y yr year common_year": 1,
    "decade": 10,
    "century centuries": 100,
    "ka ky kyr": 1e3,
    "ma myr": 1e6,
}
_CALENDARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_FORMATS = (
    "%b %Y",
    "%B %Y",
    "%b-%Y",
    "%b-%y",
    "%m/%Y",
    "%m.%Y",
    "%d-%b-%y",
    "%d.%m.%y",
    "%d/%m/%y",
    "%m/%d/%y",
)
_HARMLESS = "time date age model decimal dec fractional elapsed cal calendar ad ce bp b2k ago in of"
_ISO = r"^(\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[ T](\d\d?):(\d\d)[\d:.]*)?$"


@dataclass(frozen=True)
class Clock:
    times: Array
    unit: str
    """Empty if the file does not say."""
    year: float = 365.25
    """In days."""
    hint: str = ""
    """A unit that only the text above a table mentions."""

    def per(self, unit: str) -> float | None:
        """How many of its own units make one `unit`; None if either is not known to be a time."""
        own, other = (_in_days(each, self.year) for each in (self.unit, unit))
        return other / own if own and other else None

    def in_unit(self, unit: str) -> Array:
        """Numbers without a unit are taken to have the model's, unless they look like years."""
        if (
            not self.unit
            and _in_days(unit) not in (None, self.year)
            and _within(self.times, 1700, 2300)
        ):
            raise FormatError(
                f"its times look like years, and the model's are in {unit}. Give `time_unit`"
            )
        if self.hint and _in_days(self.hint) != _in_days(unit):
            raise FormatError(
                f"its text suggests that its times are in {self.hint}s. Give `time_unit`"
            )
        if self.unit in ("", unit):
            return self.times
        if size := self.per(unit):
            return self.times / size
        if not _in_days(self.unit):
            raise FormatError(
                f"its times are in {self.unit!r}, which is no known unit. Give `time_unit`"
            )
        raise FormatError(
            f"its times are in {self.unit}s, which cannot be converted to the model's time_unit, "
            f'{unit!r}. Give the model one such as "year"; or, if the record\'s times are in the '
            f'model\'s unit already, say `time_unit: "{unit}"`'
        )


def _in_days(unit: str, year: float = 365.25) -> float | None:
    for table, size in ((_DAYS, 1), (_YEARS, year)):
        for names, count in table.items():
            if {unit.lower(), unit.lower().removesuffix("s")} & set(names.split()):
                return count * size
    return None


def _within(values: Array, low: float, high: float) -> bool:
    return bool(low <= np.nanmin(values) and np.nanmax(values) <= high)


def clock_of_coordinate(
    values: Array, name: str, attrs: Mapping[str, Any], unit: str | None
) -> Clock:
    """Only differences of time matter, so the date that they count from does not."""
    own = str(attrs.get("units", "")).strip()
    if "%Y%m%d" in own:
        return _packed(values) or Clock(values, own)
    year = _CALENDARS.get(str(attrs.get("calendar", "")).lower(), 365.25)
    own = _named_unit(own.partition(" since ")[0]) or own
    return Clock(values, unit or own or _named_unit(name), year)


def clock_of_columns(
    columns: Sequence[pd.Series], mark: str, unit: str | None, form: str | None
) -> Clock:
    """From numbers, dates, or several columns with the year, month, day, hour and minute."""
    for column in columns:
        if (column == "").any():
            raise field_error(column[column == ""], "is no time")
    if len(columns) > 1:
        return _of_fields([as_numbers(column, mark) for column in columns])
    (column,) = columns
    if (
        form
        or not re.fullmatch(r"[-+−]?[\d ]*([.,]\d{3})*[.,]?\d*([eEdD][-+]?\d+)?", column.iloc[0])
        or re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", column.iloc[0])
    ):
        return _of_dates(column, form)
    values, name = as_numbers(column, mark), str(column.name)
    if np.isnan(values).any():
        raise field_error(column[np.isnan(values)], "is no time")
    if unit is not None:
        return Clock(values, unit)
    own = unit_in(name)
    own = _named_unit(own) or own or _named_unit(name)
    if (own in ("", "year") or "yy" in own.lower()) and (packed := _packed(values)):
        return packed
    if not own and "date" in name.lower() and not _within(values, 1, 2300):
        raise FormatError(f"{name} holds numbers, not dates. Give their `time_unit`")
    return Clock(values, own)


def _named_unit(text: str) -> str:
    """The unit of time that a heading such as `decimal_year` or `age (ka BP)` names. If more is
    said, which may be a factor, all of the text is returned, and so is no known unit."""
    words = re.findall(r"[^\W_]+", re.split(r"[ _]since[ _]", text.lower())[0])
    units = [word for word in words if _in_days(word) and (len(word) > 1 or word == text)]
    if not units:
        return ""
    if len(set(words) - set(_HARMLESS.split())) > 1:
        return text
    return "year" if _in_days(units[0]) == 365.25 else units[0].removesuffix("s") or "s"


def unit_mentioned(name: str, lines: Sequence[str]) -> str:
    """As in a title that says "time in days"."""
    found = re.findall(
        rf"(?i)\b{re.escape(name)}\b\W+(?:(?:is|in|units?)\W+)*(\w+)", "\n".join(lines)
    )
    return next(filter(None, map(_named_unit, found)), "")


def _packed(values: Array) -> Clock | None:
    """Dates written as 20040131, 2004031, 200401 or 2004.01, which leap at the end of each year."""
    year, day = np.divmod(values, 1000)
    if _within(year, 1700, 2300) and _within(day, 1, 366) and np.ptp(year):
        return Clock(
            (year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float) + day, "day"
        )
    for scale, digits in ((1, 2), (1, 1), (100, 1)):
        whole, part = np.divmod(np.round(values * scale, 6), 1)
        fields = [whole // 100**digits, *(whole // 100**i % 100 for i in reversed(range(digits)))]
        limits = [(1000 if scale == 1 else 1, 2500), (1, 12), (1, 31)]
        valid = all(_within(field, *limit) for field, limit in zip(fields, limits, strict=False))
        if (
            valid
            and np.ptp(fields[0]) + np.ptp(fields[1]) * (digits - 1) > 0
            and (digits == 2 or not part.any())
        ):
            return _of_fields([*fields, 24 * part] if digits == 2 else fields)
    return None


def _of_fields(fields: Sequence[Array]) -> Clock:
    """A 30th of February makes it a year of 360 days."""
    year, month, day, hour, minute = [*fields, *np.array([[1], [0], [0]])[len(fields) - 2 :]][:5]
    if not (np.isfinite(fields).all() and _within(month, 1, 12) and _within(day, 1, 31)):
        raise FormatError("several `time` columns must be the year, month, day, hour and minute")
    if len(fields) == 2:
        return Clock(12 * year + month, "month")
    within = day - 1 + (hour + minute / 60) / 24
    if ((month == 2) & (day == 30)).any():
        return Clock(360 * year + 30 * month + within, "day", 360)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    return Clock(months.astype("datetime64[D]").astype(float) + within, "day")


def _of_dates(column: pd.Series, form: str | None) -> Clock:
    first = column.iloc[0]
    if form:
        forms = [form]
    elif re.match(r"\d{4}[-/.]\d", first):
        forms = ["ISO8601"]
    else:
        with warnings.catch_warnings(action="ignore"):
            guesses = [guess_datetime_format(first, dayfirst=each) for each in (True, False)]
        forms = list(dict.fromkeys(filter(None, [*guesses, *_FORMATS])))
    forms = [f for f in forms if _parsed(column[:1], f).notna().all()] or forms[:1]
    readings = {each: _parsed(column, each) for each in forms}
    whole = {each: dates for each, dates in readings.items() if dates.notna().all()}
    if not whole:
        fields = column.str.extract(_ISO)  # A model's calendar, or years that pandas cannot hold.
        if not form and fields[0].notna().all():
            return _of_fields(list(fields.astype(float).fillna({2: 1, 3: 0, 4: 0}).to_numpy().T))
        best = max(readings.values(), key=lambda dates: dates.notna().sum())
        raise field_error(
            column[best.isna()], "is no date like the others. Mend it, or give `date_format`"
        )
    (form, dates), *others = whole.items()
    for other, rival in others:
        if not rival.equals(dates):
            raise field_error(
                column[rival != dates],
                f'could be read two ways. Give `date_format: "{form}"` or `"{other}"`',
            )
    if "%y" in form and not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
        raise FormatError(
            "its years have two digits, which leaves their century open. Save them with four"
        )
    return Clock(((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float), "day")


def _parsed(column: pd.Series, form: str) -> pd.Series:
    try:
        return pd.to_datetime(column, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise FormatError(f"the date_format {form!r} cannot be used: {error}") from None
