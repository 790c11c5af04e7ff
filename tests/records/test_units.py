import itertools

import pytest
from cf_units import Unit

from tipcal.records.units import udunits, unit_attributes


@pytest.mark.parametrize(
    ("label", "meaning"),
    [
        ("Sv", "1e6 m3/s"),
        ("psu", "0.001"),
        ("Sv/year", "1e6 m3/s/year"),
        ("kg m-3 psu-1", "1000 kg/m3"),
        ("W/m²", "W m-2"),
        ("W/(m^2 K)", "W m-2 K-1"),
        ("10^6 km**2", "1e12 m2"),
        ("°C", "degC"),
        ("m/ka", "mm/year"),
        ("mb", "100 Pa"),
        ("1/day", "day-1"),
        ("1", "1"),
    ],
)
def test_a_label_means_to_udunits_what_it_means_to_its_writer(label, meaning):
    assert Unit(udunits(label)).convert(1.0, Unit(meaning)) == pytest.approx(1)


@pytest.mark.parametrize(
    "label", ["GtC", "C", "<b>$m$", "", "m/s kg", "days since 2000", "0", "m/0", "Sv100"]
)
def test_a_label_that_is_not_understood_is_kept_but_not_given_as_a_unit(label):
    attributes = unit_attributes(label)
    assert (attributes["units"], attributes["units_label"]) == ("1", label)


def test_whatever_is_given_as_a_unit_is_one():
    stems = "m g s K W J N Pa mol L Hz bar t d h min ha atm rad sr ppm ppb day month metre yr deg %"
    for prefix, stem, end in itertools.product(" numcdhkMGTPEZ", stems.split(), ["", "s", "-2"]):
        Unit(udunits(prefix + stem + end) or "1")
