"""Which columns a caller wants from a table, and how their names are matched to its headings.

The table is either the output of an external program, or an observed record.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tipcal.errors import FormatError, suggest
from tipcal.text import REPLACEMENT_CHARACTER

_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
USUAL_TIME_NAMES = ("time", "date", "datetime", "year", "t")


@dataclass(frozen=True)
class Request:
    """The columns to read from a table, and how strictly to read it."""

    names: Sequence[str]
    """The names of the columns of values."""
    strict: bool
    """True for a program's output, which may have no gaps and no footnotes, and needs no times."""
    time_names: Sequence[str] = ()
    """The names of the time columns. If empty, the column with a usual name, such as `date`."""
    headings: Sequence[str] | None = None
    """The names of all columns, if the user gives them in place of a header."""
    labels: Sequence[str] = ()
    """The names of any columns by whose text rows are to be chosen."""

    def matching_columns(self, name: str, headings: Sequence[str]) -> list[int]:
        """Return the indices of the headings that match a name.

        Exact matches come first. Failing those, case and a unit in brackets are ignored, except
        in a heading that is exactly another of the requested names.
        """
        exact = [index for index, heading in enumerate(headings) if heading == name]
        return exact or [
            index
            for index, heading in enumerate(headings)
            if heading not in self.names and _matches_loosely(name, heading)
        ]

    def column_index(self, name: str, headings: Sequence[str]) -> int:
        """Return the index of the one heading that matches a name, or raise `FormatError`."""
        indices = self.matching_columns(name, headings)
        if len(indices) > 1:
            raise FormatError(f"{len(indices)} of its columns are called {name!r}")
        if not indices:
            raise FormatError(f"it has no column {name!r}. {suggest(name, headings)}")
        return indices[0]

    def absent_names(self, headings: Sequence[str]) -> list[str]:
        """Return the names of the columns of values that no heading matches."""
        return [name for name in self.names if not self.matching_columns(name, headings)]

    def may_be_named_in(self, line: str) -> bool:
        """Return whether a line may be the header, by a quick test that needs no splitting."""
        folded = line.casefold()
        return REPLACEMENT_CHARACTER in line or all(
            name.casefold() in folded for name in self.names
        )

    def is_named_by(self, headings: Sequence[str]) -> bool:
        """Return whether the headings name all columns of values. A record needs two or more."""
        return not self.absent_names(headings) and (self.strict or len(headings) > 1)

    def time_names_among(self, headings: Sequence[str]) -> Sequence[str]:
        """Return the names of the time columns, which are none if they cannot be told."""
        if self.strict or self.time_names:
            return self.time_names
        return [name for name in USUAL_TIME_NAMES if self.matching_columns(name, headings)][:1]


def _matches_loosely(name: str, heading: str) -> bool:
    """Return whether a heading is the name in any case, with or without a unit in brackets.

    A byte that could not be decoded matches any one character.
    """
    spellings = (heading, _UNIT_IN_BRACKETS.sub("", heading))
    if REPLACEMENT_CHARACTER not in heading:
        return any(spelling.casefold() == name.casefold() for spelling in spellings)
    patterns = (re.escape(spelling).replace(REPLACEMENT_CHARACTER, ".") for spelling in spellings)
    return any(re.fullmatch(pattern, name, re.IGNORECASE) for pattern in patterns)


def unit_in(heading: str) -> str:
    """Return the text in brackets at the end of a heading, or an empty string."""
    match = _UNIT_IN_BRACKETS.search(heading)
    return match[1].strip() if match else ""
