"""Turning the labels of units into what CF asks for: strings that UDUNITS reads, and reads right.

A label stays as it is in figures and tables. UDUNITS knows no `psu`, and takes `Sv` for the
sievert, `ka` for a thousand ares and `mb` for the millibarn.
"""

import re
from functools import cache

_MEANS = {
    **dict.fromkeys(["Sv", "sverdrup", "Sverdrup"], "1e6 m3 s-1"),
    **dict.fromkeys(["psu", "PSU", "permil", "‰"], "1e-3"),
    **dict.fromkeys(["°C", "℃", "degC", "celsius", "Celsius"], "degC"),
    **dict.fromkeys(["a", "y", "yr", "yrs", "year", "years"], "year"),
    **dict.fromkeys(["ka", "ky", "kyr"], "kyr"),
    **dict.fromkeys(["Ma", "Myr"], "Myr"),
    **dict.fromkeys(["mb", "mbar"], "hPa"),
    **dict.fromkeys(["°", "deg"], "degree"),
    "%": "percent",
}
_KNOWN = re.compile(
    r"[numcdhkMGTPEZ]?(m|g|s|K|W|J|N|Pa|mol|L|Hz|bar)|[kMG]?t|d|h|min|ha|atm|rad|sr|ppm|ppb|percent"
    r"|(second|minute|hour|day|week|month|degree|meter|metre|kelvin)s?|degrees_(north|east)"
)
_NUMBER = re.compile(r"\d+\.?\d*(e[-+]?\d+)?")
_POWERS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹µμ·*", "-0123456789uu  ", "^")


@cache
def udunits(label: str) -> str | None:
    """The product of powers that `label` means, or None unless every part of it is known."""
    label = re.sub(r"\b10(?:\^|\*\*)(-?\d+)", r"1e\1", label).replace("**", "").translate(_POWERS)
    factor, powers = 1.0, []
    for i, part in enumerate(label.split("/")):
        words = part.strip().removeprefix("(").removesuffix(")").split()
        if not words or (i and len(words) > 1 and "(" not in part):  # a/b c is read two ways
            return None
        for word in words:
            match = re.fullmatch(r"(\D+?)(-?\d+)?", word)
            name, power = (match[1], int(match[2] or 1)) if match else (word, 1)
            if not (name in _MEANS or _KNOWN.fullmatch(name) or _NUMBER.fullmatch(name)):
                return None
            power *= -1 if i else 1
            for piece in _MEANS.get(name, name).split():
                if _NUMBER.fullmatch(piece):
                    if float(piece) == 0:
                        return None
                    factor *= float(piece) ** power
                else:
                    base = piece.rstrip("-0123456789")
                    powers.append((base, int(piece[len(base) :] or 1) * power))
    words = [base + (str(power) if power != 1 else "") for base, power in powers if power]
    return " ".join([f"{factor:.12g}"] * (factor != 1 or not words) + words)


def unit_attributes(label: str) -> dict[str, str]:
    """A variable's `units`, and the model's own label where that differs."""
    units = udunits(label)
    if units is None:
        comment = "the unit is that of units_label, which tipcal cannot put into UDUNITS' terms"
        return {"units": "1", "units_label": label, "comment": comment}
    attributes = {"units": units} | ({"units_label": label} if units != label else {})
    if re.search(r"\b(degC|[a-zA-Z]?K|kelvins?)(?![a-zA-Z])", units):
        attributes["units_metadata"] = "temperature: unknown"  # on a scale, or a difference
    return attributes
