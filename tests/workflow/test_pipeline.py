"""One run of the real Snakemake with a little of everything, and what it leaves behind."""

import base64
import re
import shutil
import subprocess
import sys
import warnings
from html.parser import HTMLParser

import netCDF4
import numpy as np
import pytest
import toys
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import tipcal

PLAIN = """\
import os, tipcal
UNIT = "<b>$m$"
calls = []
def step(x, p):
    if not calls:
        with open("pids", "a") as file:
            print(os.getpid(), file=file)
    calls.append(1)
    if p.rate < 0.1:
        raise ValueError("too slow")
    return (x[0] + p.source - p.rate * x[0],)
model = tipcal.Model(
    step, dt=1, state={"x": 1}, parameters={"source": 0.2, "rate": 0.2}, noise=1e-4,
    units={"x": UNIT, "rate": UNIT},
)
"""
WELL = {"model": "double_well", "parameters": {p: {"min": -2, "max": 2} for p in ("p3", "p4")}}
SWEEP = {"parameter": "p4", "turns": [-2, 2], "rate": 0.01, "level": 0}
STUDIES = {
    "well": {**WELL, "iterations": 2, "members": 2, "starts": 2, "sweep": SWEEP, "seed": 7},
    "well.paper": {**WELL, "iterations": 1, "members": 2, "method": "paper"},
    "plain": {"model": "plain.py", "parameters": ["source", "rate"], "iterations": 4},
    "box": {
        "model": "five_box",
        "method": "auto",
        "parameters": ["gamma", "K_N", "K_S"],
        "iterations": 1,
        "sweep": {"parameter": "H", "turns": [1], "rate": 0.01, "level": 0},
    },
    "span": {
        **WELL,
        "parameters": {"p1": {"min": -2, "max": -0.5}, "p3": {"min": 0.5, "max": 2}},
        "method": "direct",
        "goal": "range",
        "threshold": {"parameter": "p4", "limit": -2},
    },
    "broken": {**WELL, "set": {"p1": 1, "x": 2}, "iterations": 2},
}
COST = {
    "model": "double_well",
    "parameters": ["p2", "p3", "p4"],
    "baseline_repeats": 3,
    "repeats": 2,
}

pytestmark = pytest.mark.xdist_group("pipeline")


@pytest.fixture(scope="module")
def run(new_workspace):
    workspace = new_workspace()
    (workspace.folder / "plain.py").write_text(PLAIN)
    workspace.configure(STUDIES, costs={"small": COST})
    workspace.output = workspace.run()
    return workspace


@pytest.mark.parametrize("name", ["well", "well.paper", "plain", "box", "span"])
def test_calibrate_gives_the_same_numbers(run, name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shutil.copy(run.folder / "plain.py", tmp_path)
    history, _ = toys.calibrate(**STUDIES[name])
    stored = tipcal.open_result(run.study(name, "history.nc"))
    xr.testing.assert_equal(history[list(stored.data_vars)], stored)
    assert {file.name for file in tmp_path.iterdir()} <= {"plain.py", "pids"}


def test_the_terminal_shows_a_line_for_each_iteration_and_no_banners(run):
    assert (
        len(
            re.findall(
                r"^well.paper \d/1  timescale \S+  eigenvalue 0\.99\d+ ± \S+  x 1 ",
                run.output,
                re.M,
            )
        )
        == 2
    )
    assert run.output.count("box: the direct method is used, as the model shows its state") == 1
    assert "localrule" not in run.output
    assert run.output.count("runs as plain Python") == 1


def test_a_failed_study_keeps_its_parameters_and_says_why(run):
    summary = run.summary("broken")
    assert (summary["status"], summary["parameters"]) == ("failed", {"p3": 1, "p4": 0})
    assert re.search("broken: failed. .* gave (NaN|a huge value)", run.output)


def test_plain_python_jobs_have_processes_of_their_own_and_show_the_users_line(run):
    assert len(set((run.folder / "pids").read_text().split())) > 8
    summary = run.summary("plain")
    assert summary["parameters"]["rate"] == pytest.approx(0.1, rel=1e-3)
    assert 'plain.py, line 10: `raise ValueError("too slow")`' in summary["reason"]


def test_runs_fan_out_into_a_folder_beside_the_pooled_file(run):
    first = run.study("well", "iterations/0001")
    assert len(list(first.glob("*.nc"))) == 7
    assert len(list(first.glob("fixed_run/*.nc"))) == 2
    assert len(list(first.glob("varied_run/*.nc"))) == 4
    members = xr.load_dataset(first / "fixed_run.nc").state_moments
    assert not np.allclose(members[0], members[1], rtol=1e-3, atol=0)


def test_every_file_explains_itself_and_opens_without_warnings(run):
    for path in (run.folder / "results").rglob("*.nc"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            xr.load_dataset(path)
        with netCDF4.Dataset(path) as file:
            needed = {
                "Conventions",
                "title",
                "format_version",
                "tipcal_version",
                "seed",
                "settings",
            }
            assert needed <= set(file.ncattrs()), path
            for name, variable in file.variables.items():
                assert variable.long_name and not variable.units.startswith("@"), (path, name)


@pytest.mark.slow
def test_every_kind_of_file_passes_the_cf_checker(run):
    CheckSuite.load_all_available_checkers()
    for study in ("box", "plain", "well.paper", "../costs/small"):
        for path in {file.name: file for file in run.study(study, "").rglob("*.nc")}.values():
            report = run.folder / "cf.txt"
            passed, crashed = ComplianceChecker.run_checker(
                str(path), ["cf:1.11"], 0, "strict", output_filename=str(report)
            )
            assert passed and not crashed, report.read_text()
    sweep = xr.load_dataset(run.study("box", "sweep.nc"))
    assert (sweep.forcing.units, sweep.forcing.units_label) == ("1000000 m3 s-1", "Sv")


def test_the_shares_of_the_gain_add_up(run):
    assert sum(run.summary("box")["influence"].values()) == pytest.approx(1, abs=1e-3)
    page = (run.folder / "results/report.html").read_text("utf-8")
    columns = [re.findall(r"<td>(-?\d+) %", part) for part in page.split("<section")]
    assert [sum(map(int, column)) for column in columns if column] == [100] * 4  # A range has none.


@pytest.mark.slow
def test_snakemakes_own_report_can_be_made(run):
    run.run("--report", "provenance.html")
    assert "fit_second_order" in (run.folder / "provenance.html").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_every_file(run):
    for path in (run.folder / "results").rglob("*.nc"):
        done = subprocess.run(["ncdump", "-h", path], capture_output=True, text=True, check=True)
        assert not done.stderr and ":format_version = 1" in done.stdout


def test_the_files_have_the_promised_variables(run):
    history, sweep = (xr.load_dataset(run.study("well", f"{n}.nc")) for n in ("history", "sweep"))
    cost = xr.load_dataset(run.folder / "results/costs/small/cost.nc")
    assert history.parameter_value.dims == ("iteration", "parameter")
    assert history.observable_mean.sel(observable="x", iteration=0) == 1
    assert history.model_steps.dims == history.eigenvalue_error.dims == ("iteration",)
    assert sweep.collapse.sel(version="initial") == pytest.approx(-0.385, abs=0.1)
    assert cost.n_parameters.values.tolist() == [2, 2, 2, 3]
    assert cost.trajectory_length.dims == ("subset",) and np.isfinite(cost.exponent)


def test_the_report_is_one_file_in_which_users_text_stays_text(run):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    page = (run.folder / "results/report.html").read_text("utf-8")
    parser.feed(page)
    pictures = [attrs["src"] for tag, attrs in tags if tag == "img"]
    drawn = [f for f in (run.folder / "results").rglob("*.png") if "latest" not in f.parts]
    assert len(pictures) == len(drawn) > 10
    assert all(figure.with_suffix(".pdf").exists() for figure in drawn)
    assert all(base64.b64decode(src.split(",")[1]).startswith(b"\x89PNG") for src in pictures)
    assert all(attrs.get("href", "#").startswith("#") for _, attrs in tags)
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert "The model tips at p4 =" in page
    assert "so the model is less stable; x ended within its tolerance." in page
    assert "raise ValueError(&#34;too slow&#34;)" in page


def test_a_config_mistake_stops_snakemake_before_any_job(workspace):
    path = workspace.folder / "mine.yaml"
    path.write_text("studies:\n  a: {model: double_well, parameters: [p1], seed: 1, seed: 2}")
    output = workspace.run("--configfile", path, succeeds=False)
    assert "studies.a.seed: duplicate key" in output and "Traceback" not in output
    assert not (workspace.folder / "results").exists()


@pytest.mark.slow
def test_an_error_in_one_study_lets_the_others_finish(workspace):
    box = {"model": "five_box", "parameters": ["gamma"], "iterations": 0}
    workspace.configure({"bad": {**box, "observables": ["q", "S_N", "S_S"]}, "good": box})
    targets = [f"results/studies/{name}/calibrated.yaml" for name in ("bad", "good")]
    output = workspace.run(*targets, succeeds=False)
    assert "studies.bad.observables: q, S_N, S_S are collinear" in output
    assert workspace.summary("good")["before"]["eigenvalue"] == pytest.approx(0.998773, abs=2e-6)


@pytest.mark.slow
def test_the_workflow_can_be_imported_as_a_module(workspace, root):
    shutil.copytree(root / "profiles", workspace.folder / "profiles")
    (workspace.folder / "Snakefile").write_text(
        "import tipcal\n"
        "module calibration:\n"
        "    snakefile: tipcal.snakefile()\n"
        "    prefix: 'in'\n"
        f"    config: {{'results': 'out', 'studies': {{'a': {STUDIES['well.paper']}}}}}\n"
        "use rule * from calibration as tipcal_*\n"
        "rule mine:\n"
        "    input: 'in/out/studies/a/calibrated.yaml'\n"
        "    output: 'copy.yaml'\n"
        "    shell: 'cp {input} {output}'\n"
    )
    workspace.run("mine")
    assert "status: iteration_limit" in (workspace.folder / "copy.yaml").read_text()


@pytest.mark.slow
def test_a_program_that_failed_at_its_start_is_tried_again(workspace, noisy_fortran):
    (workspace.folder / "wrapper").write_text(
        f'#!/bin/sh\ntest -e "{workspace.folder}/licence" && exec "{noisy_fortran}/stommel" "$@"\n'
    )
    (workspace.folder / "wrapper").chmod(0o755)
    shutil.copy(noisy_fortran / "stommel.nml.in", workspace.folder)
    model = (noisy_fortran / "model.py").read_text().replace("./stommel", "./wrapper")
    (workspace.folder / "model.py").write_text(model)
    workspace.configure({"a": {"model": "model.py", "parameters": ["mixing"], "iterations": 1}})
    for status in ("failed", "converged|iteration_limit"):
        workspace.run("results/studies/a/calibrated.yaml")
        assert re.fullmatch(status, workspace.summary("a")["status"])
        (workspace.folder / "licence").touch()
        assert len(list(workspace.study("a", "runs").rglob("run.log"))) == (status == "failed")


@pytest.mark.slow
def test_a_dry_run_compiles_nothing(workspace):
    script = (
        "import sys, numba.core.dispatcher as d, snakemake.cli\n"
        "d.Dispatcher.compile = lambda *a: print('COMPILED')\n"
        "try: snakemake.cli.main()\n"
        "finally: print('matplotlib' in sys.modules)"
    )
    command = [sys.executable, "-c", script, *workspace.command("-n")[3:]]
    done = subprocess.run(command, cwd=workspace.folder, capture_output=True, text=True, check=True)
    assert "run_varied" in done.stdout and "COMPILED" not in done.stdout
    assert done.stdout.endswith("False\n")


def test_a_range_leads_its_report(run):
    """With x held at 1, the fold is at p4 = −2 p3 / √27."""
    expected = -2 * np.array([0.5, 2]) / 27**0.5
    assert run.summary("span")["threshold_range"] == pytest.approx(expected, 5e-3)
    assert "&id" not in run.study("span", "calibrated.yaml").read_text("utf-8")
    page = (run.folder / "results" / "report.html").read_text("utf-8")
    assert "x tips between p4 = -0.77 and -0.192; the model as given tips at -0.385." in page
    assert "No search tries every" in page and run.study("span", "figures/threshold.png").exists()
