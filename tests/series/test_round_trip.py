"""Random tables in many forms come back to the last bit, in strict and in lenient mode."""

import numpy as np
import pytest

from tipcal.errors import FormatError
from tipcal.series.tables.reader import read_table
from tipcal.series.tables.request import Request

TITLES = ["Run 7 of 12", "% made 2020-01-01", "# Output of a and b", "", "Version 2, with ice"]


def random_table(generator):
    """Return the lines above the data, the rows of fields, the separator and the values."""
    separator = generator.choice([",", ", ", ";", "\t", " | ", "  "])
    magnitudes = 10.0 ** generator.choice([0, 5, -120], size=(2, 1))
    values = generator.normal(size=(2, 12)) * magnitudes
    exponent_letter = generator.choice(["E", "D", "d"])
    decimal_mark = generator.choice([".", ","])
    needs_quotes = decimal_mark in separator or generator.random() < 0.2

    def field(value):
        mantissa, exponent = f"{value:.16E}".split("E")
        letter = "" if len(exponent) > 3 else exponent_letter
        text = mantissa.replace(".", decimal_mark) + letter + exponent
        return f'"{text}"' if needs_quotes else text

    rows = [[str(2001 + index), field(b), field(a)] for index, (a, b) in enumerate(values.T)]
    headings = [
        "year",
        generator.choice(["b", "B", "b [m s-1]"]),
        generator.choice(["a", "a (Sv)"]),
    ]
    header = generator.choice(["", "# ", "% "]) + separator.join(headings)
    return [*generator.choice(TITLES, generator.integers(3)), header], rows, separator, values


def read(path, preamble, rows, separator, strict):
    path.write_text("\n".join([*preamble, *map(separator.join, rows)]))
    return read_table(path, Request(["a", "b"], strict=strict)).numbers()


@pytest.mark.parametrize("strict", [True, False])
def test_numbers_come_back_exactly(tmp_path, strict):
    generator = np.random.default_rng(0)
    for _ in range(150):
        preamble, rows, separator, values = random_table(generator)
        np.testing.assert_array_equal(
            read(tmp_path / "t", preamble, rows, separator, strict), values
        )


def test_a_gap_is_nan_in_a_record_and_an_error_in_a_programs_output(tmp_path):
    generator = np.random.default_rng(1)
    for _ in range(100):
        preamble, rows, separator, values = random_table(generator)
        row = generator.integers(len(rows))
        rows[row][2] = generator.choice(["NA", "null", "****"])
        values[0, row] = np.nan
        np.testing.assert_array_equal(
            read(tmp_path / "t", preamble, rows, separator, False), values
        )
        with pytest.raises(FormatError, match=f"in line {len(preamble) + row + 1} "):
            read(tmp_path / "t", preamble, rows, separator, True)
