"""Numbers as people write them, and the ways in which they mark that one is missing."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tipcal.arrays import Array
from tipcal.errors import FormatError
from tipcal.simulation.screening import MARKERS

_NOTHING = r"(?i)|#?n/?a!?|n\.a\.|-?nan|null|none|nil|missing|[-–—.?*]+"
_GROUPED = r"[-+]?[1-9]\d{0,2}(MARK\d{3})+"
_MARKERS = np.unique([*MARKERS, *-MARKERS])
_APART = 3  # times as far as the values spread: a marker that lies nearer may be one of them
_LEVELS = 10  # distinct values, with fewer of which a wide step may be the last digit
_WILD = 50  # times as far from the median as nine values in ten


def decimal_mark(fields: Sequence[str], separator: str | None) -> str:
    """By the fields that only one reading suits. Empty if commas could be either."""
    commas = [field for field in fields if re.fullmatch(r"[-+−]?[\d. ]*,\d[\d,.eE+-]*", field)]
    grouped = _GROUPED.replace("MARK", ",") + r"(\.\d*)?"
    if not all(re.fullmatch(grouped, field) for field in commas):
        return ","
    if not commas or any(re.fullmatch(r"[-+−]?[\d,]*\.\d+", field) for field in fields):
        return "."
    return "," if separator == ";" else ""


def as_numbers(column: pd.Series, mark: str) -> Array:
    """NaN where a field says that it has no value."""
    values = pd.Series(np.nan, column.index)
    if mark != ",":
        values = pd.to_numeric(column, errors="coerce").astype(float)
    left = column[values.isna()]
    left = left[~left.str.fullmatch(_NOTHING)]
    if not mark and left.str.contains(",").any():
        raise field_error(
            left[left.str.contains(",")],
            'may have a decimal comma or not. Give `decimal: ","` or `"."`',
        )
    text = left.str.replace(r"^[−–]", "-", regex=True).str.replace(
        r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True
    )
    text = text.str.replace(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(\D|$))", "", regex=True)
    other = "." if mark == "," else ","
    grouped = text.str.fullmatch(
        _GROUPED.replace("MARK", re.escape(other)) + rf"([{mark or '.'}]\d*)?"
    )
    if grouped[text.str.contains(other, regex=False)].all():
        text = text.str.replace(other, "", regex=False)
    values[left.index] = pd.to_numeric(
        text.str.replace(",", ".") if mark == "," else text, errors="coerce"
    )
    if (bad := values[left.index].isna()).any():
        raise field_error(left[bad], "is not a number. If it marks a gap, list it in `missing`")
    return values.to_numpy(copy=True)


def field_error(fields: pd.Series, problem: str) -> FormatError:
    return FormatError(f"{fields.iloc[0]!r} in line {fields.index[0]} ({fields.name}) {problem}")


def without_markers(
    values: Array, name: str, given: Sequence[float] | None
) -> tuple[Array, list[float]]:
    """NaN in place of the `given` markers, or of the usual ones. Also returns those that it met."""
    markers = _MARKERS if given is None else np.array(given)
    distinct = np.unique(values[np.isfinite(values)])
    if not len(distinct):
        raise FormatError(f"{name} has no values")
    near = np.searchsorted(distinct, markers)[:, None] + [-1, 0]
    candidates = distinct[near.clip(0, len(distinct) - 1)]
    met = np.unique(candidates[np.isclose(candidates, markers[:, None], 5e-7, 0)])
    others = np.setdiff1d(distinct, met)
    if given is None and len(others):  # A series may pass through a marker's value.
        beyond = np.maximum(others.min() - met, met - others.max())
        met = met[beyond > np.where(abs(met) > 9000, 0.2, _APART) * np.ptp(others)]
    values = np.where(np.isin(values, met) | np.isinf(values), np.nan, values)
    if given is None and np.isfinite(values).any():
        for wild in _wild(values[np.isfinite(values)]):
            raise FormatError(
                f"{name} has a value of {wild:g}, far from all others. If it marks a gap, give "
                f"`missing: [{wild:g}]`; if it is real, `missing: []`"
            )
    return values, met.tolist()


def _wild(values: Array) -> list[float]:
    """Extremes that lie far out, or that recur beyond a gap as wide as half of all the others."""
    distinct, counts = np.unique(values, return_counts=True)
    middle = np.median(values)
    usual, found = np.quantile(np.abs(values - middle), 0.9), []
    for end, beside in ((0, 1), (-1, -2)) if len(distinct) > _LEVELS else ():
        gap = abs(distinct[end] - distinct[beside])
        is_apart = gap > (0.5 if counts[end] > 1 else 2) * (np.ptp(distinct) - gap)
        if is_apart or abs(distinct[end] - middle) > _WILD * usual > 0:
            found.append(distinct[end])
    return found
