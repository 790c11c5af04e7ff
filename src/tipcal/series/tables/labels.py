"""Choosing the rows of a table by their labels, as `select: {Scenario: ssp245}` asks."""

from collections.abc import Mapping, Sequence

from tipcal.errors import FormatError, suggest


def selected_rows(
    labels: Mapping[str, Sequence[str]], select: Mapping[str, float | str], rows: Sequence[int]
) -> list[int]:
    """Return those of `rows` that have all the labels in `select`.

    `labels` has, under each key of `select`, that column's text in every row of the table.
    """
    chosen = list(rows)
    for name, wanted in select.items():
        column = labels[name]
        present = dict.fromkeys(column[row] for row in chosen)
        matching = {label for label in present if _is_label(label, wanted)}
        if not matching:
            text = wanted if isinstance(wanted, str) else f"{wanted:g}"
            raise FormatError(f"`select`: no row has the {name} {text!r}. {suggest(text, present)}")
        chosen = [row for row in chosen if column[row] in matching]
    return chosen


def _is_label(label: str, wanted: float | str) -> bool:
    if isinstance(wanted, str):
        return label == wanted
    try:
        return float(label.replace(",", ".")) == wanted
    except ValueError:
        return False
