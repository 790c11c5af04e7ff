"""Scenarios and the ensemble method, through the real Snakemake and `tipcal check`."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings

import pytest
import yaml

import tipcal

pytestmark = pytest.mark.slow

# With a file called `trap`, a member of the second iteration stops halfway.
NOISY = """\
import os, time, tipcal
def rhs(x, p):
    if p.rate < 0.06 and p.source < 0.09 and os.path.exists("trap"):
        os.rename("trap", "caught")
        time.sleep(300)
    return (p.source + p.H - p.rate * x[0],)
parameters = {"source": 0.1, "rate": 0.1, "H": 0.0}
model = tipcal.Model(rhs=rhs, dt=1, state={"x": 1.0}, parameters=parameters, noise=0.01)
"""
ENSEMBLE = {
    "model": "model.py",
    "method": "ensemble",
    "goal": "range",
    "iterations": 2,
    "parameters": {"source": {"min": 0.01, "max": 1}, "rate": {"min": 0.05, "max": 0.2}},
    "hold": {"x": 0.1},
    "collapse": {"x": {"above": 2}},
    "threshold": {"parameter": "H", "limit": 1, "within": 100},
}


def test_a_killed_ensemble_resumes_to_the_same_numbers(workspace):
    (workspace.folder / "model.py").write_text(NOISY)
    workspace.configure({"a": ENSEMBLE})
    workspace.run()
    uninterrupted = workspace.summary("a")
    assert "threshold_interval" in uninterrupted["earliest"]
    assert "half of the runs" in (workspace.folder / "results" / "report.html").read_text("utf-8")
    assert not workspace.remade()

    shutil.rmtree(workspace.folder / "results")
    (workspace.folder / "trap").touch()
    process = subprocess.Popen(
        workspace.command(), cwd=workspace.folder, stderr=subprocess.DEVNULL, start_new_session=True
    )
    while not (workspace.folder / "caught").exists():
        assert process.poll() is None
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    workspace.run("--nolock", cores=1)
    assert workspace.summary("a") == uninterrupted


def test_a_scenario_leads_the_report_and_a_changed_file_is_noticed(workspace):
    (workspace.folder / "model.py").write_text(NOISY)
    ramp = workspace.folder / "ramp.csv"
    ramp.write_text("time,H\n0,0\n100,0.5\n")
    scenario = {"method": "auto", "scenario": {"parameter": "H", "file": "ramp.csv"}}
    study = ENSEMBLE | scenario | {"threshold": None}
    workspace.configure({"a": study})
    output = workspace.run()
    opening = r"Under this scenario x collapses between times [\d.]+ and [\d.]+; as given, at"
    assert re.search(opening, output)
    assert re.search(opening, (workspace.folder / "results" / "report.html").read_text("utf-8"))
    assert workspace.study("a", "figures/forced.png").exists()
    assert "threshold_kind" in workspace.summary("a")["latest"]  # The scenario implies it.
    before = tipcal.open_result(workspace.study("a", "forced.nc")).scenario_tipping_time[0]

    ramp.write_text("time,H\n0,0\n100,0.25\n")
    workspace.run()
    assert workspace.summary("a")["before"]["tipping_time"] > before + 10


def test_scenarios_run_side_by_side_and_adding_one_reruns_no_other(workspace):
    (workspace.folder / "model.py").write_text(NOISY.replace(", noise=0.01", ""))
    table = "Scenario,Variable,2000,2020\nlow,H,0,0.02\nhigh,H,0,0.15\n"
    (workspace.folder / "ssp.csv").write_text(table)
    pathways = {
        name: {"parameter": "H", "file": "ssp.csv", "select": {"Scenario": name}}
        for name in ("low", "high")
    }
    study = {key: ENSEMBLE[key] for key in ("model", "goal", "collapse")}
    study |= {"parameters": {"rate": {"min": 0.08, "max": 0.11}}, "hold": {}}
    study |= {"update": {"exploration_steps": 0}}
    workspace.configure({"a": study | {"scenarios": {"low": pathways["low"]}}})
    workspace.run()
    workspace.configure({"a": study | {"scenarios": pathways}})
    assert all("/scenarios/high/" in file for file in workspace.remade())
    summaries = workspace.summary("a")["scenarios"]
    assert [each["before"]["fate"] for each in summaries.values()] == ["safe", "committed"]
    page = (workspace.folder / "results" / "report.html").read_text("utf-8")
    assert page.index("committed, to collapse") < page.index("<img") < page.index("Under this")

    keys = {"scenarios": pathways, "progress": False}
    with contextlib.chdir(workspace.folder), warnings.catch_warnings(action="ignore"):
        in_memory = tipcal.calibrate(**study | keys)
    for name, summary in yaml.safe_load(in_memory.summary)["scenarios"].items():
        assert summary["critical_scale_range"] == pytest.approx(
            summaries[name]["critical_scale_range"]
        )
        assert (
            in_memory.scenario_critical_scale.sel(scenario=name)[1]
            == summary["critical_scale_range"][0]
        )

    pathways["high"] |= {"rescue": {"over": 5}, "stretch": [1, 2]}
    workspace.configure({"a": study | {"scenarios": pathways}})
    folder = "studies/a/scenarios/high"
    assert workspace.remade() == {f"{folder}/forced.nc", f"{folder}/latest/forced.nc"}
    high = workspace.summary("a")["scenarios"]["high"]
    assert (
        high["earliest"]["last_safe_time"]
        < high["before"]["last_safe_time"]
        < high["latest"]["last_safe_time"]
    )
    assert workspace.study("a", "scenarios/high/figures/safe_limits.png").exists()
    command = [sys.executable, "-m", "tipcal", "check"]
    assert "greatest 0.15 at 2020" in subprocess.check_output(
        command, cwd=workspace.folder, text=True
    )


def test_check_finds_the_lengths_of_run_and_estimates_the_cost(workspace):
    (workspace.folder / "model.py").write_text(NOISY)
    workspace.configure({"a": ENSEMBLE})
    command = [sys.executable, "-m", "tipcal", "check"]
    output = subprocess.check_output(command, cwd=workspace.folder, text=True)
    mean, error = map(float, re.search(r"mean state: +x = (\S+) ± (\S+)", output).groups())
    assert mean == pytest.approx(1, abs=4 * error) and "roughly a model time of" in output
