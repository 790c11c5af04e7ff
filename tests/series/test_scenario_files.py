"""One pathway in every layout must give one course, and a file that would mislead is refused."""

import cftime
import numpy as np
import pytest
import toys
import xarray as xr

import tipcal
from tipcal.api.studies import make_study
from tipcal.notices import Code

MODEL = tipcal.Model(
    rhs=toys.uncompilable(lambda x, p: (p.T - x) / 10),
    dt=1,
    time_unit="year",
    state={"x": 0.0},
    parameters={"T": 0.0},
    units={"T": "K"},
)
COLLAPSE = {"x": {"above": 1}}
LABELS = "Model,Scenario,Region,Variable,Unit"


def question(**keys):
    return make_study(MODEL, [], scenario={"parameter": "T", **keys}, collapse=COLLAPSE).question


def text(name, head, rows, **keys):
    with open(name, "w", encoding="utf-8") as file:
        file.write("\n".join([head, *rows, ""]))
    return {"file": name, **keys}


def netcdf(times, values, units, calendar="standard", bounds=None, name="s.nc"):
    attributes = {"units": units, "calendar": calendar}
    variables = {"T": ("time", values, {"units": "K"})}
    if bounds is not None:
        variables["T"][2]["cell_methods"], attributes["bounds"] = "time: mean", "edges"
        variables["edges"] = ("time", "nv"), bounds
    xr.Dataset(variables, {"time": ("time", times, attributes)}).to_netcdf(name)
    return {"file": name}


def in_calendar(years, unit, calendar):
    dates = [cftime.datetime(year, 1, 1, calendar=calendar) for year in years]
    return cftime.date2num(dates, f"{unit} since 1900-03-01", calendar).astype(float)


def layouts(years, values):
    """Each yields the keys of a scenario, after writing its files."""
    pairs, middle = list(zip(years, values, strict=True)), len(years) // 2
    across, numbers = ",".join(map(str, years)), ",".join(map(str, values))
    yield text("s.csv", "year,T", [f"{y},{v}" for y, v in pairs])
    yield text("s.csv", "Jahr;T [K]", [f"{y};{v}".replace(".", ",") for y, v in pairs], time="Jahr")
    yield text("s.csv", "", [f"{v} {y}" for y, v in pairs], names=["T", "year"])
    yield text("s.csv", "year,month,T", [f"{y},Jan,{v}" for y, v in pairs], time=["year", "month"])
    yield text("s.csv", "time,T", [f"{y}-01-01,{v}" for y, v in pairs])
    yield text("s.csv", "date,T", [f"01/01/{y},{v}" for y, v in pairs])
    yield text("s.csv", "time (kyr),T", [f"{y / 1000},{v}" for y, v in pairs])
    yield text(
        "s.csv", "time (months since 1800-01),T", [f"{12 * (y - 1800)},{v}" for y, v in pairs]
    )
    yield text(
        "s.csv",
        "years since 1850,T",
        [f"{y - 1850},{v}" for y, v in pairs],
        time="years since 1850",
    )
    days = in_calendar(years, "days", "proleptic_gregorian")
    yield text("s.csv", "time (days since 1900-03-01),T", map("{},{}".format, days, values))
    yield text(
        "s.csv",
        "UNITS: mK\nyear T",
        [f"{y} {1000 * v + 7}" for y, v in pairs],
        scale=1e-3,
        offset=-7e-3,
    )
    sparse = dict.fromkeys(range(years[0], years[-1] + 30), "") | dict(pairs)
    yield text(
        "s.csv", "year,T", map("{},{}".format, sparse, sparse.values()), window=[None, years[-1]]
    )
    long = [f"{s},Warming|Global,{y},{v * (s == 'b')}" for y, v in pairs for s in "ab"]
    yield text("s.csv", "case,variable,year,value", long, column="value", select={"case": "b"})
    yield text("s.csv", f"{LABELS},{across}", [f"m,a,World,Warming,K,{numbers}"])
    rows = [
        f"m,{s},{r},{name},K,x,{','.join(str(v) * (s + r == 'bWorld') or '9' for v in values)},"
        for s in "ab"
        for r in ("World", "North")
        for name in ("Warming|Global", "Warming|Land|North")
    ]
    select = {"scenario": "b", "Region": "World"}
    yield text(
        "s.csv", f"{LABELS},Mip_Era,{across},2999", rows, select=select, column="Warming|Global"
    )
    dates = ",".join(f"{year}-01-01 00:00:00" for year in years)
    yield text(
        "s.csv",
        f"{LABELS.lower()},{dates}",
        [f"m,a,World,T,K,{numbers}", f"m,a,World,F,W,{numbers}"],
    )
    text("a.csv", "year,T (K)", [f"{y},{v}" for y, v in pairs[: middle + 2]])
    netcdf(
        in_calendar(years[middle:], "days", "noleap"),
        values[middle:],
        "days since 1900-03-01",
        "noleap",
    )
    yield {"file": ["s.nc", "a.csv"]}
    yield netcdf(years, values, "year")
    for calendar in ("standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"):
        for unit in ("days", "hours"):
            yield netcdf(
                in_calendar(years, unit, calendar), values, f"{unit} since 1900-03-01", calendar
            )
        yield netcdf(12 * np.subtract(years, 1850.5), values, "months since 1850-07-01", calendar)
        yield netcdf(np.subtract(years, 1850.0), values, "years since 1850", calendar)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_one_pathway_gives_one_year_in_every_layout_calendar_and_unit(seed):
    random = np.random.default_rng(seed)
    years = (random.integers(1600, 2200) + np.cumsum(random.integers(3, 40, 14))).tolist()
    values = np.cumsum([0, *random.uniform(0.1, 0.3, 13)]).round(3).tolist()
    exact = question(times=years, values=values).problem
    for keys in layouts(years, values):
        read = question(**keys)
        assert read.problem.start_time == pytest.approx(years[0], abs=1e-6), keys
        np.testing.assert_allclose(read.problem.pattern.series, exact.pattern.series, atol=1e-6)
        assert not list(read.input_cautions()), keys
    given, from_file = (
        tipcal.find_tipping_time(MODEL, {"parameter": "T", **each}, COLLAPSE, progress=False)
        for each in ({"times": years, "values": values}, keys)
    )
    assert from_file.tipping_time == pytest.approx(given.tipping_time, abs=1e-4)


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_means_hold_between_their_bounds_wherever_they_are_stamped(stamp):
    starts, values = 365.0 * np.arange(5), np.array([0, 1, 3, 2, 5.0])
    bounds = np.c_[starts, starts + 365]
    keys = netcdf(starts + 365 * stamp, values, "days since 2000-01-01", "noleap", bounds)
    problem = question(**keys).problem
    assert problem.start_time == 2000 and problem.pattern.series[0] == pytest.approx(values)


RAMP = [f"{2000 + i},{i / 20}" for i in range(21)]


@pytest.mark.parametrize(
    ("head", "rows", "keys", "message"),
    [
        ("year,T", [*RAMP, "2300,"], {}, "no value at its last time, 2300"),
        ("year,T", ["1900,", *RAMP], {}, "no value at its first time, 1900"),
        ("year,T", [*RAMP, "2300"], {}, "'2300' in line 23"),
        ("year,T", [*RAMP, "23OO,3"], {}, "'23OO,3' in line 23"),
        ("year,T", ["19OO,0", *RAMP], {}, "'19OO,0' in line 2"),
        ("year,T", [*RAMP[:9], "2009,88.8", *RAMP[10:]], {}, r"missing: \[88.8\]"),
        ("year,T (mK)", RAMP, {}, "in mK, and the model needs it in K"),
        ("UNITS: mK\nyear T", [row.replace(",", " ") for row in RAMP], {}, "in mK"),
        ("time [Ma],T", ["0,0", "0.001,1"], {}, "ages"),
        (
            "year,T",
            [*RAMP, "2050,1", "2050,2", "2070,1", "2070,3", "2100,1.5", "2100,4"],
            {},
            "several scenarios",
        ),
        ("year,T", [*RAMP, *RAMP], {}, "several scenarios"),
        ("case,year,T", ["a,2000,0", "a,2100,1"], {"select": {"case": "b"}}, "no row has the case"),
        ("time (years since the flood of 1850),T", ["0,0", "9,1"], {}, "Write that as a date"),
        ("Unit,year,value", ["mK,2000,0", "mK,2100,1"], {"column": "value"}, "in mK"),
        (f"{LABELS},2000,2050,2100", ["m,a,W,T,K,0,1"], {}, "ends before the last"),
        (f"{LABELS},2000,2050,2100*", ["m,a,W,T,K,0,1,2"], {}, "is not a year"),
        (f"{LABELS},2000,NA,2100", ["m,a,W,T,K,0,1,2"], {}, "is not a year"),
        (f"{LABELS},0,9", ["m,a,W,F,K,0,1", f"{LABELS},5,7", "m,a,W,T,K,0,1"], {}, "second table"),
        (
            f"{LABELS},2000,2100",
            ["m,a,W,F,K,0,1", "m,b,W,T,K,0,1"],
            {"select": {"Scenario": "a"}},
            "no row has the Variable 'T'",
        ),
        ("date,T", ["Jan-50,0", "Jan-60,1"], {}, "century"),
        (f"{LABELS},2000,2100", ["m,a,W,T,K,0,1", "m,b,W,T,K,0,2"], {}, r"select: \{Scenario: a\}"),
        (f"{LABELS},2000,2100", ["m,a,W,T,K,0,1"], {"column": "F"}, "no row has the Variable 'F'"),
        (f"{LABELS},2000,2100", ["m,a,W,T,mK,0,1"], {}, "in mK"),
        (f"{LABELS},2000,2100", ["m,a,W,T,K,0,1,5"], {}, "years are columns"),
    ],
)
def test_a_file_that_would_mislead_is_refused_with_its_cause(head, rows, keys, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        question(**text("s.csv", head, rows, **keys))


@pytest.mark.parametrize(
    ("head", "rows", "keys", "points"),
    [
        (
            "# A scenario from 1850 2040\n# by the model\ntime T",
            ["0 0", "8 1"],
            {},
            [[0, 8], [0, 1]],
        ),
        (
            "scenario,yrs,5,50",
            ["a,0,1,0", "a,8,1,1"],
            {"time": "yrs", "column": 50},
            [[0, 8], [0, 1]],
        ),
        (f"{LABELS},-9,-5,0,5", ["m,a,W,T,K,NA,0,1,NA"], {}, [[-5, 0], [0, 1]]),
        ("time (years since AD 1850.0),T", ["0,0", "8,1"], {}, [[1850, 1858], [0, 1]]),
        ("year,T", ["0,0", "4,1", "6,", "8,3"], {"window": [2, 6]}, [[2, 4, 6], [0.5, 1, 2]]),
    ],
)
def test_an_unusual_file_gives_its_own_points(head, rows, keys, points):
    course = question(**text("s.csv", head, rows, **keys)).pathway.courses["T"]
    np.testing.assert_allclose(course, points)


def test_a_ramp_that_is_switched_on_and_off_is_read_with_a_warning():
    keys = text("s.csv", "year,T", ["0,0", "0,0.1", "9,0.3", "9,0", "20,0"])
    assert [each.code for each in question(**keys).input_cautions()] == [Code.RECORD_READING]
    assert not list(question(**keys, ties="jump").input_cautions())


def test_files_that_overlap_must_agree():
    text("a.csv", "year,T", RAMP)
    text("b.csv", "year,T", ["2010,3", "2100,4"])
    with pytest.raises(tipcal.ConfigError, match="overlap from the time 2010"):
        question(file=["a.csv", "b.csv"])


@pytest.mark.parametrize(
    ("rows", "more"),
    [
        ([*RAMP[:9], "2009,-9999", *RAMP[10:]], []),
        ([*RAMP, "", "NORTH", "year,T", *(row + "1" for row in RAMP)], []),
        (RAMP, ["2021,5", "2022,5.05"]),
    ],
    ids=["marker", "second table", "jump between files"],
)
def test_what_was_left_out_or_looks_wrong_is_warned_of(rows, more):
    files = [
        text(name, "year,T", each)["file"] for name, each in (("a", rows), ("b", more)) if each
    ]
    read = question(file=files)
    assert [each.code for each in read.input_cautions()] == [Code.RECORD_READING]
    assert read.problem.pattern.series[0, :20] == pytest.approx((np.arange(20) + 0.5) / 20)


def test_a_smooth_pulse_and_a_staircase_are_no_faults():
    pulse = [f"{year},{np.exp(-(((year - 2100) / 4) ** 2))}" for year in range(2000, 2500)]
    stairs = [f"{2000 + 10 * (i + side)},{i}" for i in range(12) for side in (0, 1)]
    for rows in (pulse, stairs):
        assert not list(question(**text("s.csv", "year,T", rows)).input_cautions())


def test_what_was_read_is_described():
    (line,) = question(
        **text("s.csv", "year,T (K)", ["2000,0", "2050,-1", "2070,3", "2100,2"])
    ).describe_inputs()
    for part in (
        "years 2000 to 2100",
        "first 0 K",
        "last 2 K",
        "least -1 K at 2050",
        "greatest 3 K at 2070",
    ):
        assert part in line


POINTS = {"times": [0, 9], "values": [0, 1]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": POINTS}, "the `parameter` that it moves"),
        ({"scenario": {"forcings": {"t": POINTS}}}, r"scenario.forcings.t: .* Did you mean 'T'"),
        ({"scenario": {"forcings": {"T": POINTS}, "scale": 2}}, "within `forcings`"),
        ({"scenario": {"parameter": "T", **POINTS, "window": [0, 5]}}, "is for a `file`"),
        (
            {"scenario": {"parameter": "T", **POINTS, "stretch": [1e9]}},
            "scenario.stretch: .* limit",
        ),
        (
            {"scenarios": {"low": {"parameter": "T", "file": "x"}}},
            "scenarios.low: there is no file",
        ),
        ({"scenarios": {"a b": {"parameter": "T", **POINTS}}}, "safe folder name"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        tipcal.calibrate(MODEL, collapse=COLLAPSE, **settings)
