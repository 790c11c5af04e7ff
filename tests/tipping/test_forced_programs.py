"""External programs with a forcing file, dates, monthly rows, or no restarts.

The program is a carbon pool, dx/dt = H + source − rate x. It is stepped exactly, month by month.
"""

import sys

import numpy as np
import pytest
import toys
from scipy import optimize

import tipcal
from tipcal.api.studies import make_study
from tipcal.methods.registry import method_of
from tipcal.model.clock import Clock
from tipcal.notices import Code
from tipcal.records import netcdf
from tipcal.records.base import Record
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.forcing import Forcing
from tipcal.simulation.progress_log import ProgressLog
from tipcal.stages.iteration import first_equilibrium
from tipcal.study.labels import label

PROGRAM = """
import math, os, sys
source, rate, H, rows, first, last = sys.argv[1:]
source, rate = float(source), float(rate)
forcing = [float(H) + source] * int(rows)
if os.path.exists("inputs.csv"):
    table = [line.split(",") for line in open("inputs.csv").readlines()[1:]]
    forcing = [float(row[1]) + float((row[2:] or [source])[0]) for row in table]
    assert (table[0][0][:-3], table[-1][0][:-3]) == (first, last)
x, month = 0.0, 2000 * 12
if os.path.exists("{restart}.in"):
    x, month = map(float, open("{restart}.in").read().split())
assert first == "%04d-%02d" % (month // 12, month % 12 + 1), "the dates do not follow on"
with open("output.csv", "w") as output:
    output.write("x\\n")
    for value in forcing:
        level, decay = value / rate, math.exp(-rate / 12)
        output.write(repr(level + (x - level) * (1 - decay) * 12 / rate) + "\\n")
        x = level + (x - level) * decay
for name in ("{restart}.out", "second.out"):
    open(name, "w").write(f"{{x!r}} {{month + len(forcing)}}")
"""
FORCED = {"forcing_file": "inputs.csv", "forcings": ["H"]}
KINDS = {
    "forcing file": FORCED,
    "restart on disk": FORCED
    | {"restart_in": ["restart.in", "second.in"], "restart_out": ["restart.out", "second.out"]},
    "no restart": FORCED | {"spin_up": 150},
    "staircase": {},
}
RAMP = {"parameter": "H", "times": [0, 100], "values": [0, 0.5]}
COLLAPSE = {"method": "auto", "collapse": {"x": {"above": 2}}}


@pytest.fixture
def pool(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def make(**options):
        restart = "unused" if "spin_up" in options else "restart"
        (tmp_path / "pool.py").write_text(PROGRAM.format(restart=restart))
        placeholders = ["source", "rate", "H", "rows", "first_time:%Y-%m", "last_time:%Y-%m"]
        return tipcal.Executable(
            [
                sys.executable,
                "-I",
                "-S",
                tmp_path / "pool.py",
                *(f"${{{p}}}" for p in placeholders),
            ],
            parameters={"source": 0.1, "rate": 0.1, "H": 0.0},
            observables=["x"],
            **{"dt": 1, "time_unit": "year", "start_time": "2000-01-01", "rows_per_step": 12}
            | options,
        )

    return make


def on_ramp(time):
    return 0.05 * (time + 10 * np.expm1(-0.1 * time))


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k == "staircase")) for k in KINDS]
)
def test_a_scenario_gives_the_exact_year(pool, kind):
    model = pool(**KINDS[kind])
    summary = toys.calibrate(model, ["rate"], iterations=0, scenario=RAMP, **COLLAPSE)[1]
    before = summary["before"]
    exact = optimize.brentq(lambda time: on_ramp(time) - 1, 1, 100)
    allowed = 0.05 + before.get("tipping_time_stair_error", 0)
    assert before["tipping_time"] == pytest.approx(exact, abs=allowed) and allowed < 1
    assert before["critical_scale"] == pytest.approx(1 / on_ramp(99.5), rel=0.01)
    assert (Code.STAIRCASE in toys.codes(summary)) == (kind == "staircase")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["forcing file", "no restart", "staircase"])
def test_two_forcings_commit_a_program_that_can_still_be_rescued(pool, kind):
    options = KINDS[kind] | {"forcings": ["H", "source"]} if KINDS[kind] else {}
    forcings = {
        "H": {"times": [0, 0, 4], "values": [0, 0.15, 0.15]},
        "source": {"times": [0, 0, 4], "values": [0.1, 0.15, 0.15]},
    }
    scenario = {"forcings": forcings, "rescue": {"over": 0}}
    before = toys.calibrate(pool(**options), [], scenario=scenario, **COLLAPSE)[1]["before"]
    assert (before["fate"], before["tipping_time"]) == ("committed", None)
    assert before["committed_time"] == pytest.approx(10 * np.log(2), abs=0.05)
    assert before["last_safe_time"] == pytest.approx(10 * np.log(2), abs=1)


@pytest.mark.slow
def test_a_program_that_settles_short_of_the_level_is_safe(pool):
    scenario = {"parameter": "H", "times": [0, 20], "values": [0, 0.098]}
    assert (
        toys.calibrate(pool(**FORCED), [], scenario=scenario, **COLLAPSE)[1]["before"]["fate"]
        == "safe"
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["no restart", "staircase"])
def test_the_range_of_a_sudden_forcing(pool, kind):
    summary = toys.calibrate(
        pool(**KINDS[kind]),
        {"source": {"min": 0.01, "max": 1}, "rate": {"min": 0.05, "max": 0.2}},
        threshold={"parameter": "H", "limit": 1, "within": 100},
        hold={"x": 0.1},
        goal="range",
        **COLLAPSE,
    )[1]
    assert summary["method"] == "ensemble"
    assert summary["threshold_range"] == pytest.approx([0.05 * 0.9, 0.2 * 1.1], rel=0.03)
    for end in (summary["earliest"], summary["latest"]):
        assert abs(end["parameters"]["source"] / end["parameters"]["rate"] - 1) < 0.1
        assert end["threshold_confirmed"]


def test_the_pulse_method_serves_a_program_without_restarts(pool):
    settings = {"method": "auto", "pulse": {"parameter": "H"}, "iterations": 0}
    before = toys.calibrate(pool(**KINDS["no restart"]), ["rate"], **settings)[1]["before"]
    assert before["slowest_mode"]["decay_time"] == pytest.approx(10, rel=0.01)


def test_a_function_may_write_the_forcing_file(pool):
    tables = []

    def write(path, table):
        tables.append(table)
        rows = zip(table["time"], table["H"], strict=True)
        path.write_text("\n" + "".join(f"{date:%Y-%m-%d},{value}\n" for date, value in rows))

    study = make_study(
        pool(**FORCED, write_forcing=write), ["rate"], iterations=0, scenario=RAMP, **COLLAPSE
    )
    forcing = Forcing(np.array([2]), np.array([[0.1, 0.3]]))
    simulator_for(study.setup).run(study.state, study.values, 2, np.arange(1), forcing=forcing)
    assert tables[0]["H"].tolist() == [0.1] * 12 + [0.3] * 12


@pytest.mark.parametrize(
    ("start", "length", "unit", "row", "time"),
    [
        (1850, 1 / 12, "year", 1200, "1950"),
        (0.5, 0.25, "1", 3, "1.25"),
        ("1999-11-01", 1 / 12, "year", 12 * 20_000 + 2, "22000-01-01 00:00:00"),
        ("2000-02-28", 0.5, "day", 3, "2000-02-29 12:00:00"),
    ],
)
def test_the_time_of_a_row(start, length, unit, row, time):
    assert str(Clock(start, length, unit).time_of(row)) == time


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forcing_file": "inputs.csv"}, "give both"),
        (FORCED | {"forcings": ["h"]}, "'h' is not"),
        (FORCED | {"forcing_file": "../inputs.csv"}, "within the run's folder"),
        ({"spin_up": -1}, "positive time"),
        ({"spin_up": 100}, "must read it from a `forcing_file`"),
        ({"rows_per_step": 0.5}, "whole number"),
        ({"rows_per_step": 365}, "has no date"),
        ({"start_time": "January"}, "a number or a date"),
        ({"start_time": 2000}, "no format that Python knows"),
    ],
)
def test_mistakes_are_named(pool, options, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        make_study(pool(**options), ["rate"], iterations=0, scenario=RAMP, **COLLAPSE)


def test_a_busy_job_says_what_it_knows_but_not_too_often(monkeypatch, capsys, pool):
    model = pool()
    monkeypatch.setattr("time.monotonic", iter([0, 1, 11, 11, 12]).__next__)
    log = ProgressLog("ocean forced", model)
    log.knowledge = "no collapse at 0.2"
    for launch in (1, 2, 3):
        log.note_work(100, launch)
    monkeypatch.undo()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("ocean forced: launch 2,") and line.endswith("no collapse at 0.2")


def test_the_state_of_a_program_without_restarts_can_be_stored(pool, tmp_path):
    study = make_study(pool(**KINDS["no restart"]), [], scenario=RAMP, **COLLAPSE)
    record = first_equilibrium(study, simulator_for(study.setup), method_of(study))
    netcdf.write(label(record, study, "equilibrium", 1, {}), tmp_path / "equilibrium.nc")
    stored = Record.from_dataset(tipcal.open_result(tmp_path / "equilibrium.nc")).equilibrium
    assert stored.state.tolist() == record.equilibrium.state.tolist()


def test_a_sweep_uses_the_forcing_file(pool):
    sweep = {"parameter": "H", "turns": [0.5], "rate": 0.005, "level": 2}
    history, _ = toys.calibrate(pool(**FORCED), [], pulse={"parameter": "H"}, sweep=sweep)
    exact = 0.005 * optimize.brentq(lambda time: on_ramp(time) - 1, 1, 100)
    assert history.collapse[0] == pytest.approx(exact, abs=1e-4)
    assert history.sweep_launches <= 2
