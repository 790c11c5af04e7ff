"""Translation of a model's unit labels into strings that the UDUNITS library reads correctly.

The CF metadata conventions require such strings in netCDF files. A label cannot simply be passed
on: UDUNITS knows no `psu`, and takes `Sv` for the sievert, `ka` for a thousand ares and `mb` for
the millibarn. In figures and tables a label stays as the user wrote it.
"""

import re
from dataclasses import dataclass
from functools import cache

_TRANSLATIONS = {
    **dict.fromkeys(["Sv", "sverdrup", "Sverdrup"], "1e6 m3 s-1"),
    "mSv": "1e3 m3 s-1",
    **dict.fromkeys(["psu", "PSU", "permil", "‰"], "1e-3"),
    **dict.fromkeys(["°C", "℃", "degC", "celsius", "Celsius"], "degC"),
    **dict.fromkeys(["a", "y", "yr", "yrs", "year", "years"], "year"),
    **dict.fromkeys(["ka", "ky", "kyr"], "kyr"),
    **dict.fromkeys(["Ma", "Myr"], "Myr"),
    **dict.fromkeys(["mb", "mbar"], "hPa"),
    **dict.fromkeys(["°", "deg"], "degree"),
    "%": "percent",
}
"""What climate scientists mean by these symbols, in the notation of UDUNITS."""
_STANDARD_SYMBOL = re.compile(
    r"[numcdhkMGTPEZ]?(m|g|s|K|W|J|N|Pa|mol|L|Hz|bar)|[kMG]?t|d|h|min|ha|atm|rad|sr|ppm|ppb|percent"
    r"|(second|minute|hour|day|week|month|degree|meter|metre|kelvin)s?|degrees_(north|east)"
)
"""Symbols that need no translation."""
_NUMBER = re.compile(r"\d+\.?\d*(e[-+]?\d+)?")
_SYMBOL_WITH_EXPONENT = re.compile(r"(\D+?)(-?\d+)?")
_POWER_OF_TEN = re.compile(r"\b10(?:\^|\*\*)(-?\d+)")
_TEMPERATURE = re.compile(r"\b(degC|[a-zA-Z]?K|kelvins?)(?![a-zA-Z])")
_TO_PLAIN_TEXT = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹µμ·*", "-0123456789uu  ", "^")
"""This lowers superscripts, writes micro as u and a product as a space, and drops carets."""


class _NotUnderstood(Exception):
    """Some part of a label is unknown or ambiguous."""


@dataclass(frozen=True)
class _Power:
    """One factor of a unit: a symbol or a number, raised to an exponent."""

    base: str
    exponent: int


@cache
def udunits(label: str) -> str | None:
    """Return `label` as a product of powers, or None unless every part of it is understood.

    For example, "W/(m^2 K)" becomes "W m-2 K-1", and "Sv" becomes "1000000 m3 s-1".
    """
    try:
        powers = [power for written in _parse(label) for power in _translate(written)]
        return _format_product(powers)
    except (_NotUnderstood, OverflowError):  # "Sv100" reads as a hundredth power, which overflows.
        return None


def _parse(label: str) -> list[_Power]:
    """Return the factors of a label as it is written. Divisors get negative exponents."""
    plain = _POWER_OF_TEN.sub(r"1e\1", label).replace("**", "").translate(_TO_PLAIN_TEXT)
    numerator, *divisors = plain.split("/")
    powers = _parse_product(numerator)
    for divisor in divisors:
        factors = _parse_product(divisor)
        if len(factors) > 1 and "(" not in divisor:  # "a/b c" can mean a/(b c) or (a/b) c.
            raise _NotUnderstood
        powers += [_Power(factor.base, -factor.exponent) for factor in factors]
    return powers


def _parse_product(product: str) -> list[_Power]:
    """Return the factors of a text such as "(m2 K)", in which spaces separate them."""
    words = product.strip().removeprefix("(").removesuffix(")").split()
    if not words:
        raise _NotUnderstood
    powers = []
    for word in words:
        match = _SYMBOL_WITH_EXPONENT.fullmatch(word)
        powers.append(_Power(match[1], int(match[2] or 1)) if match else _Power(word, 1))
    return powers


def _translate(written: _Power) -> list[_Power]:
    """Return the factors that one written factor stands for, in the symbols of UDUNITS."""
    base = written.base
    if base in _TRANSLATIONS:
        factors = _parse_product(_TRANSLATIONS[base])
        return [_Power(factor.base, factor.exponent * written.exponent) for factor in factors]
    if _STANDARD_SYMBOL.fullmatch(base) or (_NUMBER.fullmatch(base) and float(base) != 0):
        return [written]
    raise _NotUnderstood


def _format_product(powers: list[_Power]) -> str:
    """Return the UDUNITS string for a product, with its numbers gathered in one leading factor."""
    coefficient = 1.0
    words = []
    for power in powers:
        if _NUMBER.fullmatch(power.base):
            coefficient *= float(power.base) ** power.exponent
        elif power.exponent == 1:
            words.append(power.base)
        elif power.exponent != 0:
            words.append(f"{power.base}{power.exponent}")
    if coefficient != 1 or not words:
        words.insert(0, f"{coefficient:.12g}")
    return " ".join(words)


def unit_attributes(label: str) -> dict[str, str]:
    """Return a variable's netCDF attribute `units`, and `units_label` if the label differs."""
    units = udunits(label)
    if units is None:
        comment = "the unit is that of units_label, which tipcal cannot put into UDUNITS' terms"
        return {"units": "1", "units_label": label, "comment": comment}
    attributes = {"units": units}
    if units != label:
        attributes["units_label"] = label
    if _TEMPERATURE.search(units):
        # CF asks whether a temperature is on a scale or is a difference. A label does not say.
        attributes["units_metadata"] = "temperature: unknown"
    return attributes
