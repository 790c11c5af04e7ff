import numpy as np
import pytest
import toys
import xarray as xr

import tipcal
from tipcal.api.studies import make_study
from tipcal.notices import Code
from tipcal.series.cautions import cautions_about_jump

COUNT = 36
Q = (17 + np.random.default_rng(0).normal(size=COUNT)).round(2)
MONTHS = [(2001 + i // 12, 1 + i % 12) for i in range(COUNT)]
NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def read(file, model="five_box", **options):
    record = {"file": file, "columns": {"q" if model == "five_box" else "x": "q"}} | options
    free = ["eta" if model == "five_box" else "rate"]
    return make_study(model, free, observations=[record]).series[0]


def test_a_jump_shows_in_a_record_that_also_drifts_but_slow_noise_is_no_jump():
    random = np.random.default_rng(1)
    walks = random.normal(size=(200, 1000)).cumsum(axis=1)
    assert sum(bool(list(cautions_about_jump(walk, "x", float))) for walk in walks) <= 4
    drifting = np.linspace(0, 30, 1000) + 4 * (np.arange(1000) >= 700) + random.normal(size=1000)
    (warning,) = cautions_about_jump(drifting, "x", float)
    assert warning.code is Code.RECORD_JUMPS and "time 700" in warning


def test_a_records_means_are_dated_at_the_middle_of_their_bounds(tmp_path):
    starts = 365.0 * np.arange(COUNT)
    time = {"units": "days since 2000-01-01", "calendar": "noleap", "bounds": "edges"}
    variables = {
        "q": ("time", Q, {"cell_methods": "time: mean"}),
        "edges": (("time", "nv"), np.c_[starts, starts + 365]),
    }
    xr.Dataset(variables, {"time": ("time", starts + 365, time)}).to_netcdf(tmp_path / "q.nc")
    assert read(tmp_path / "q.nc").start_time == 2000.5


def test_a_records_forcing_must_be_in_the_models_unit_or_be_converted(table):
    keys = {"head": "year,q,H (mSv)", "row": "{t},{q},{m}", "forcing": {"H": "H"}}
    with pytest.raises(tipcal.ConfigError, match="in mSv, and the model needs it in Sv"):
        table(**keys)
    assert table(**keys, scale={"H": 1e-3}).forcings["H"].values.max() == pytest.approx(0.012)


def test_a_damaged_last_row_is_warned_of(table):
    series = table("year,q", "{t},{q}", foot="2OO4.04,17")
    assert [each.code for each in series.cautions] == [Code.RECORD_READING]


@pytest.fixture
def table(tmp_path):
    def write(head, row, foot="", encoding="utf-8", values=Q, order=1, **options):
        lines = [
            row.format(
                y=y,
                m=m,
                name=NAMES.split()[m - 1],
                t=y + (m - 0.5) / 12,
                days=30.4375 * i,
                q=q,
                comma=str(q).replace(".", ","),
                tc=f"{y + (m - 0.5) / 12:.4f}".replace(".", ","),
            )
            for i, ((y, m), q) in enumerate(zip(MONTHS, values, strict=True))
        ]
        text = "\n".join([head, *lines[::order], foot])
        (tmp_path / "record.txt").write_bytes(text.encode(encoding))
        return read(tmp_path / "record.txt", **options)

    return write


@pytest.mark.parametrize(
    ("head", "row", "options"),
    [
        ("year,q", "{t},{q}", {}),
        ("", "{t:10.4f} {q:8.2f}", {"names": ["year", "q"]}),
        ("36 monthly values\nat 26 N", "{t} 0 {q}", {"names": ["year", "flag", "q"]}),
        ("# made 2020-01-01\n# Time (yr)   Q [Sv]", "{t}  {q}", {"order": -1}),
        (
            "Messung für 2001\nJahr;q;\n;Sv;",
            "{tc};{comma};",
            {"time": "Jahr", "encoding": "cp1252"},
        ),
        ("year q", "{tc} {comma}", {"encoding": "utf-16"}),
        ('"year","q"', '"{tc}","{comma}"', {"foot": "Mean,17\nSource: a ship"}),
        ("time,q\ndays,Sv", "{days},{q}", {}),
        ("time (days)\tq", "{days}\t{q}", {}),
        ("n,q", "{days},{q}", {"time": "n", "time_unit": "days"}),
        ("date,q", "{y}-{m:02}-15T12:00:00Z,{q}", {}),
        ("date q", "{y}-{m:02}-15 12:00 {q}", {}),
        ("date,q", "{y}-{m:02},{q}", {}),
        ("date,q", "{y}/{m}/15,{q}", {}),
        ("date,q", "15.{m:02}.{y},{q}", {}),
        ("date,q", "{m}/15/{y},{q}", {}),
        ("date,q", "01/{m:02}/{y},{q}", {"date_format": "%d/%m/%Y"}),
        ("date,q", "{name} {y},{q}", {}),
        ("date,q", "{y}-{m:02}-30,{q}", {}),
        ("date,q,site", "{name} 15 {y},{q},Western Boundary Array off Abaco", {}),
        ("time,q", "{y}{m:02}15,{q}", {}),
        ("time,q", "{y}{m:02},{q}", {}),
        ("year,q", "{y}.{m:02},{q}", {}),
        ("yr mo q", "{y} {m} {q}", {"time": ["yr", "mo"]}),
        ("year,T_°C", "{t},{q}", {"columns": {"q": "T_°C"}, "encoding": "latin-1"}),
        ("date q", "15.{m:02}.{y}  {comma}", {"foot": "-99.99"}),
        ("year r q", "{t:.4f}-1.500 {q}", {}),
        ("year,r,s,q", "{t}, 2*0.5, {q}", {}),
        ("year r q", "{t} 0\n{q}", {}),
        ("year,q,remark", "{t},{q},2*3", {}),
        ("year q\n# q, in Sv", "{t} {q}", {}),
    ],
)
def test_a_record_reads_alike_however_it_is_written(table, head, row, options):
    series = table(head, row, **options)
    np.testing.assert_array_equal(series.values, Q)
    np.testing.assert_allclose(series.times, np.arange(COUNT) / 12, atol=0.01)


def test_centuries_are_a_unit(table):
    assert table("time (centuries),q", "{days},{q}").spacing == pytest.approx(3043.75)


@pytest.mark.parametrize("marker", ["", "NA", "-", "-999", "-99.99", "9999", "1e20", "999.9"])
def test_gaps_are_left_out(table, marker):
    series = table("year,q", "{t},{q}", values=[*Q[:5], marker, marker, *Q[7:]])
    assert series.missing_count == 2 and series.times[5] == pytest.approx(7 / 12)
    np.testing.assert_array_equal(series.values, np.delete(Q, [5, 6]))


@pytest.mark.parametrize(
    ("head", "row", "options", "said"),
    [
        ("", "{t},{q}", {}, "no header. List all of its columns in `names`"),
        ("", "{t},0,{q}", {"names": ["year", "q"]}, "line 2 has 3 fields, but `names` has 2"),
        ("year,qq", "{t},{q}", {}, "no line names a column 'q'. Did you mean 'qq'"),
        ("year,q,q", "{t},{q},1", {}, "2 of its columns are called 'q'"),
        ("step,q", "{t},{q}", {}, "which column is the `time`"),
        ("year,q", "{t},{comma}", {}, "decimal commas"),
        ("year,q", '{y}{m:02},"17,{m:03}"', {}, "Give `decimal"),
        ("date,q", "01/{m:02}/{y},{q}", {}, "could be read two ways"),
        ("year,month,q", "{y},{m},{q}", {}, r"same time.*\[year, month\]"),
        ("time (orbits),q", "{days},{q}", {}, "no known unit"),
        ("year,q", "{t},{q}", {"values": [*Q[:-1], 555]}, r"missing: \[555\]"),
        ("year,q", "{t},{q}", {"values": [*Q[:9], "ice", *Q[10:]]}, "'ice' in line 11"),
        ("year q r", "{t} {q} 1", {"values": [*Q[:9], "", *Q[10:]]}, "line 11 has 2 fields"),
        ("time (1000 yr),q", "{days},{q}", {}, "no known unit"),
        ("# time in days\ntime,q", "{days},{q}", {}, "suggests that its times are in days"),
        ("year,q", "{t},{q}", {"values": [0, 0, *Q[2:]]}, r"missing: \[0\]"),
        ("date, q at sea", "{t},{q}", {}, "no line names a column 'q'"),
        ("year q r s", "{t} {q}", {}, "line 2 has 2 fields"),
        ("year,q", "{t},{q}", {"values": [*Q[:9], "16.5-17", *Q[10:]]}, "'16.5-17' in line 11"),
        ("year,q", "{t},17", {}, "does not fluctuate"),
        ("year,q", "{t},{q}", {"model": toys.relaxation()}, "cannot be converted"),
    ],
)
def test_an_ambiguous_record_is_refused_with_the_cause(table, head, row, options, said):
    with pytest.raises(tipcal.ConfigError, match=said):
        table(head, row, **options)


@pytest.mark.parametrize(
    ("units", "calendar", "month"),
    [
        ("days since 0001-01-01", "360_day", 30),
        ("hours since 1850-1-1", "noleap", 730),
        ("months since 2000-01", "standard", 1),
        ("seconds since 1970-01-01", "proleptic_gregorian", 2629800),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_times_follow_their_calendar(tmp_path, units, calendar, month, form):
    time = ("t", month * np.arange(COUNT, dtype=float), {"units": units, "calendar": calendar})
    values = np.append(Q[:-1], np.nan)[:, None]
    data = xr.Dataset({"q": (("t", "lat"), values, {"cell_methods": "t: mean"})}, {"t": time})
    data.to_netcdf(tmp_path / "q.nc", format=form, encoding={"q": {"_FillValue": 1.5}})
    series = read(tmp_path / "q.nc")
    np.testing.assert_allclose([series.times, series.values], [np.arange(35) / 12, Q[:-1]])
    assert series.is_mean and series.missing_count == 1


def test_a_field_is_not_a_series(tmp_path):
    xr.Dataset({"q": (("t", "lat"), np.ones((20, 2)))}).to_netcdf(tmp_path / "q.nc")
    with pytest.raises(tipcal.ConfigError, match=r"shape \(t: 20, lat: 2\)"):
        read(tmp_path / "q.nc")


def test_seasons_and_trends_are_noticed_and_can_be_removed(table):
    cycle = 8 * np.cos(np.arange(COUNT) * np.pi / 6) + 3 * np.sin(np.arange(COUNT) * np.pi / 3)
    assert table("year,q", "{t},{q}", values=Q + cycle).cautions[0].code is Code.RECORD_SEASONS
    plain, seasonal = (
        table("year,q", "{t},{q}", values=values, deseasonalize=True) for values in (Q, Q + cycle)
    )
    np.testing.assert_allclose(seasonal.values, plain.values)
    assert (
        table("year,q", "{t},{q}", values=Q + np.arange(COUNT)).cautions[0].code
        is Code.RECORD_TREND
    )


def text_file(folder, *lines, name="record.txt"):
    (folder / name).write_text("\n".join(lines))
    return folder / name


def test_rows_of_years_with_columns_of_months_are_one_series(tmp_path):
    rows = [f"{2001 + i} " + " ".join(map(str, row)) for i, row in enumerate(Q.reshape(3, 12))]
    series = read(text_file(tmp_path, f"Year {NAMES}", *rows))
    np.testing.assert_array_equal(series.values, Q)
    np.testing.assert_allclose(series.times, np.arange(COUNT) / 12, atol=0.01)


def test_a_run_may_be_split_over_files(tmp_path):
    rows = [f"{i},{q}" for i, q in enumerate(Q)]
    parts = [
        text_file(tmp_path, "year,q", *rows[i : i + 12], name=f"run_{i}.csv") for i in (0, 12, 24)
    ]
    for files in (parts[::-1], tmp_path / "run_*.csv"):
        np.testing.assert_array_equal(read(files).values, Q)


def test_values_without_times_need_a_spacing(tmp_path):
    file = text_file(tmp_path, "q", *map(str, Q))
    with pytest.raises(tipcal.ConfigError, match="`spacing`"):
        read(file)
    np.testing.assert_allclose(read(file, spacing=5).times, 5 * np.arange(COUNT))


def test_tied_times_are_averaged_if_that_is_asked_for(tmp_path):
    file = text_file(tmp_path, "year,q", *(f"{i // 2},{q}" for i, q in enumerate(Q)))
    with pytest.raises(tipcal.ConfigError, match="ties"):
        read(file)
    np.testing.assert_allclose(read(file, ties="mean").values, Q.reshape(-1, 2).mean(axis=1))


def test_a_window_a_scale_and_an_offset_are_applied(table):
    series = table("year,q", "{t},{q}", window=[2002, None], scale=2, offset=-1)
    np.testing.assert_allclose(series.values, 2 * Q[12:] - 1)


def test_months_may_have_names(table):
    series = table("year month q", "{y} {name} {q}", time=["year", "month"])
    np.testing.assert_allclose(series.times, np.arange(COUNT) / 12, atol=0.01)


def test_a_place_in_a_field_can_be_selected(tmp_path):
    time = ("t", np.arange(COUNT), {"units": "years since 2000-01-01"})
    coords = {"t": time, "lat": [20.0, 26.4], "basin": ["atlantic", "pacific"]}
    field = Q[:, None, None] + np.array([[1, 2], [0, 3]])
    xr.Dataset({"q": (("t", "lat", "basin"), field)}, coords).to_netcdf(tmp_path / "q.nc")
    series = read(tmp_path / "q.nc", select={"lat": 26.5, "basin": "atlantic"})
    np.testing.assert_allclose(series.values, Q)


def test_a_record_that_tips_is_noticed_and_random_walks_seldom_are(table):
    values = Q - 15 * (np.arange(COUNT) >= 24)
    caution = table("year,q", "{t},{q}", values=values).cautions[0]
    assert caution.code is Code.RECORD_JUMPS and "2003" in caution
    walks = np.random.default_rng(0).normal(size=(2000, 300)).cumsum(axis=1)
    assert sum(any(cautions_about_jump(walk, "", float)) for walk in walks) < 20
