"""Running an external program, and what is reported when it misbehaves."""

import re
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import toys

import tipcal
from tipcal.api.studies import make_study
from tipcal.series.netcdf_series import read_series
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.random import Stream

PROGRAM = """
import json, os, random, sys, time
p = json.load(open("run.json"))
random.seed(p["seed"])
x = float(open("restart.in").read()) if p["restart"] else 1.0
given = [float(line) for line in open("noise.txt")] if os.path.exists("noise.txt") else None
{fault}
series = []
for i in range(p["steps"]):
    x += p["source"] - p["rate"] * x
    x += 1e-4 * (given[i] if given else p["noise"] * random.gauss(0, 1))
    series.append(x)
open("output.csv", "w").write("x\\n" + "".join(f"{{value!r}}\\n" for value in series))
open("restart.out", "w").write(repr(x))
{after}
"""
TEMPLATE = ", ".join(
    f'"{key}": ${{{key}}}' for key in ("source", "rate", "steps", "seed", "noise", "restart")
)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Return a function that makes the model, with code to run before (`fault`) and `after` it."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def make(fault="", after="", arguments=(), flags=("-I", "-S"), template=TEMPLATE, **options):
        (tmp_path / "program.py").write_text(PROGRAM.format(fault=fault, after=after))
        (tmp_path / "run.json.in").write_text(f"{{{template}}}")
        return tipcal.Executable(
            [sys.executable, *flags, tmp_path / "program.py", *arguments],
            template=tmp_path / "run.json.in",
            dt=1,
            parameters={"source": 0.1, "rate": 0.05},
            observables=["x"],
            **options,
        )

    return make


def first_steps(model, steps=5, stream=None):
    """Return the series of x from one launch of the program."""
    study = make_study(model, ["rate"])
    return (
        simulator_for(study.setup)
        .run(study.state, study.values, steps, np.arange(1), stream)
        .series[0]
    )


def test_a_program_with_a_noise_file_reaches_the_closed_form_optimum(program, tmp_path):
    _, summary = toys.calibrate(program(noise_file="noise.txt"), toys.RELAXATION_BOUNDS)
    assert summary["parameters"] == pytest.approx({"source": 0.02, "rate": 0.01}, rel=1e-3)
    assert summary["after"]["eigenvalue"] == pytest.approx(0.99, abs=1e-6)
    assert not list(tmp_path.glob("run_*"))


def test_seeded_runs_of_different_lengths_share_their_noise(program):
    short, long = (first_steps(program(), steps, Stream(1)) for steps in (512, 2048))
    np.testing.assert_array_equal(short, long[:512])
    shocks = long[1:] - 0.95 * long[:-1] - 0.1
    assert len(np.unique(shocks.round(13))) == len(shocks)


def test_netcdf_output_is_read(program):
    after = "import xarray; xarray.Dataset({'x': ('t', series)}).to_netcdf('out.nc')"
    from_netcdf = first_steps(program(after=after, flags=(), output="out.nc"))
    np.testing.assert_allclose(from_netcdf, 2 - 0.95 ** np.arange(1, 6))


def test_arguments_reach_the_program_as_they_are(program):
    word = "$(touch hacked); `a` 'b' * ${rate}"
    fault = f"assert sys.argv[1] == {word.replace('${rate}', '0.05')!r}"
    assert len(first_steps(program(fault, arguments=[word]))) == 5


def test_a_run_that_fails_once_is_retried(program, tmp_path):
    marker_file = repr(str(tmp_path / "tried"))
    fault = f"if not os.path.exists({marker_file}): open({marker_file}, 'w'); sys.exit(3)"
    assert len(first_steps(program(fault))) == 5
    assert (tmp_path / "tried").exists()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("sys.exit('grid too coarse')", "exit status 1, saying 'grid too coarse'"),
        ("time.sleep(60)", "timeout of 1.5 s"),
        ("sys.exit(0)", "wrote no output.csv"),
        ("p['steps'] -= 3", "29 rows for 32 steps"),
        ("x = float('nan')", "NaN for x"),
    ],
)
def test_a_failed_run_is_kept_and_pointed_to(program, fault, message):
    _, summary = toys.calibrate(program(fault, timeout=1.5, retries=0), ["rate"])
    assert summary["status"] == "failed"
    assert message in summary["reason"]
    kept = Path(re.search(r"kept in (.*)\)", summary["reason"])[1])
    assert {"run.json", "run.log"} <= {file.name for file in kept.iterdir()}


def test_a_run_that_is_killed_from_outside_is_an_error_and_not_a_result(program):
    with pytest.raises(tipcal.TipcalError, match="stopped by signal 15"):
        toys.calibrate(program("os.kill(os.getpid(), 15)"), ["rate"])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("random.seed()", "same seed gave different series"),
        ("random.seed(1)", "another seed did not change"),
        ("x = 1.0", "continue from restart.in"),
    ],
)
def test_a_program_that_cannot_be_paired_is_told_why(program, fault, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        toys.calibrate(program(fault), ["rate"])


def test_the_papers_method_is_refused_with_the_reason(program):
    with pytest.raises(tipcal.ConfigError, match="changes the parameters at every time step"):
        toys.calibrate(program(), ["rate"], method="paper")


def test_mistakes_in_the_template_are_refused(program):
    with pytest.raises(tipcal.ConfigError, match=r"unknown \$\{rat\}. Did you mean 'rate'"):
        program(template=TEMPLATE.replace("{rate}", "{rat}"))
    with pytest.raises(
        tipcal.ConfigError, match=r"parameters.rate: the template has no \$\{rate\}"
    ):
        toys.calibrate(program(template=TEMPLATE.replace("${rate}", "0.05")), ["rate"])


def test_an_outage_in_mid_search_is_not_blamed_on_the_parameters(program, tmp_path):
    marker_file = repr(str(tmp_path / "down"))
    fault = (
        f"if p['rate'] < 0.04: open({marker_file}, 'w')\n"
        f"if os.path.exists({marker_file}): sys.exit('licence')"
    )
    with pytest.raises(tipcal.TipcalError, match=r"licence.*outside the model"):
        toys.calibrate(program(fault), ["source", "rate"])


def test_output_that_is_rounded_too_coarsely_is_refused(program):
    after = 'open("output.csv", "w").write("".join(f"{value:.4f}\\n" for value in series))'
    with pytest.raises(tipcal.ConfigError, match=r"x is rounded to about 0.0001.*more digits"):
        toys.calibrate(program(after=after), ["rate"])


def code_to_write_output(rows):
    return f'open("output.csv", "w").write("x\\n" + "".join(f"{{v!r}}\\n" for v in {rows}))'


def test_a_missing_value_is_refused_by_file_and_row(program):
    after = code_to_write_output("[-9999 if i == 99 else v for i, v in enumerate(series)]")
    _, summary = toys.calibrate(program(after=after, retries=0), ["rate"])
    assert summary["status"] == "failed"
    assert re.search(r"output.csv has -9999, .* for x in row 100 \(line 101\)", summary["reason"])


@pytest.mark.parametrize(
    ("kind", "attributes", "last"),
    [
        ("f8", {}, None),
        ("f4", {}, None),
        ("i2", {"scale_factor": 1e-4}, None),
        ("f8", {"missing_value": 1.25}, 1.25),
        ("f8", {"valid_range": [0, 1.3]}, 1.31),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_values_that_are_missing_are_not_data(tmp_path, form, kind, attributes, last):
    with netCDF4.Dataset(tmp_path / "out.nc", "w", format=form) as file:
        file.createDimension("t", 3)
        variable = file.createVariable("x", kind, ["t"])
        variable.setncatts(attributes)
        variable[:2] = [1.1, 1.2]
        if last is not None:
            variable[2] = last
    np.testing.assert_allclose(read_series(tmp_path / "out.nc", ["x"]), [[1.1, 1.2, np.nan]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("series + series[-1:]", "row 33 repeats the one before it"),
        ("[*series, sum(series) / len(series)]", "row 1 is not the starting state"),
    ],
)
def test_an_extra_row_that_would_shift_the_series_is_refused(program, rows, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        toys.calibrate(program(after=code_to_write_output(rows), noise_file="noise.txt"), ["rate"])


def test_a_first_row_with_the_starting_state_is_passed_over(program):
    model = program("start = x", code_to_write_output("[start, *series]"), noise_file="noise.txt")
    _, summary = toys.calibrate(model, ["rate"], iterations=0)
    assert summary["before"]["eigenvalue"] == pytest.approx(0.95, abs=1e-6)
