"""Each test runs the real Snakemake, on a copy of one finished project."""

import copy
import os
import shutil
import signal
import subprocess
import time

import pytest
import xarray as xr

MODEL = """\
import tipcal
def step(x, p):
    return (x[0] + 0.01 * (p.a * x[0] - p.b * x[0] ** 3 + p.h),)
model = tipcal.Model(step, dt=0.01, state=[1], parameters={"a": 1, "b": 1, "h": 0}, noise=1e-4)
"""
COMMON = {"model": "model.py", "parameters": ["a", "b"], "iterations": 2}
STUDIES = {
    "paper": {**COMMON, "method": "paper"},
    "paired": {**COMMON, "sweep": {"parameter": "h", "turns": [-1], "rate": 0.01}},
}
TARGETS = [f"results/studies/{name}/calibrated.yaml" for name in STUDIES]
STAGES = [
    "equilibrium",
    "fixed_run",
    "var_fit",
    "noise",
    "varied_run",
    "second_order_fit",
    "update",
]

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("caching")]


def prepare(workspace):
    (workspace.folder / "model.py").write_text(MODEL)
    workspace.configure(STUDIES)
    return workspace


@pytest.fixture(scope="module")
def finished(new_workspace):
    workspace = prepare(new_workspace())
    workspace.run(*TARGETS)
    return workspace


@pytest.fixture
def project(finished, workspace):
    shutil.copytree(finished.folder, workspace.folder, dirs_exist_ok=True)
    return workspace


def changed(name, **changes):
    """Return all studies, with these changes to the settings of one."""
    studies = copy.deepcopy(STUDIES)
    studies[name] |= changes
    return studies


def files(study, folder, stages):
    return {f"studies/{study}/{folder}/{stage}.nc" for stage in stages}


def closing(study):
    """Return the files that follow the last iteration of a study."""
    return files(study, "final", STAGES[:3]) | {
        f"studies/{study}/{n}.nc" for n in ("check", "history")
    }


def test_the_papers_method_writes_seven_files_an_iteration(finished):
    expected = files("paper", "iterations/0001", STAGES) | files("paper", "iterations/0002", STAGES)
    assert {name for name in finished.stamps() if "/paper/" in name} == expected | closing("paper")


def test_a_second_run_does_nothing(project):
    before = project.stamps()
    assert "Nothing to be done" in project.run(*TARGETS)
    assert project.stamps() == before


def test_raising_iterations_runs_only_the_new_ones_and_lowering_them_none(project):
    project.configure(changed("paper", iterations=3))
    assert project.remade(*TARGETS) == files("paper", "iterations/0003", STAGES) | closing("paper")
    longer = xr.load_dataset(project.study("paper", "history.nc"))
    project.configure(changed("paper", iterations=1))
    assert project.remade(*TARGETS) == closing("paper")
    shorter = xr.load_dataset(project.study("paper", "history.nc"))
    xr.testing.assert_equal(shorter.eigenvalue, longer.eigenvalue[:2])


def test_changing_the_sweep_or_adding_a_study_reruns_no_iteration(project):
    studies = changed("paired", sweep={"parameter": "h", "turns": [-2], "rate": 0.01})
    project.configure({"another": COMMON, **studies})
    assert project.remade(*TARGETS) == {"studies/paired/sweep.nc", "studies/paired/threshold.nc"}


def test_changing_a_stages_setting_reruns_it_and_what_follows(project):
    project.configure(changed("paper", varied_run={"steps": 999}))
    later = files("paper", "iterations/0002", STAGES) | closing("paper")
    assert project.remade(*TARGETS) == files("paper", "iterations/0001", STAGES[4:]) | later


def test_editing_the_model_reruns_everything(project):
    (project.folder / "model.py").write_text(MODEL.replace("0.01 * (", "0.02 * ("))
    assert project.remade(*TARGETS) == project.stamps().keys()


def test_fewer_iterations_are_noticed_without_snakemakes_records(project):
    shutil.rmtree(project.folder / ".snakemake")
    longer = xr.load_dataset(project.study("paper", "history.nc"))
    project.configure(changed("paper", iterations=1))
    assert project.remade(*TARGETS) == closing("paper")
    reported = list(project.summary("paper")["parameters"].values())
    assert reported == longer.parameter_value[1].values.tolist()


def test_a_changed_goal_is_noticed_whatever_snakemake_is_told(project):
    project.configure(changed("paper", goal="stabilize"))
    project.run(*TARGETS, "--touch")
    later = files("paper", "iterations/0002", STAGES) | closing("paper")
    remade = project.remade(*TARGETS, "--rerun-triggers", "mtime")
    assert remade == files("paper", "iterations/0001", ["update"]) | later
    summary = project.summary("paper")
    assert summary["after"]["timescale"] < summary["before"]["timescale"]


def test_copied_results_are_not_redone_whatever_their_times(project):
    shutil.rmtree(project.folder / ".snakemake")
    for path in (project.folder / "results").rglob("*"):
        os.utime(path, (2e9 - path.stat().st_mtime % 1e6,) * 2)  # The first becomes the newest.
    assert "Nothing to be done" in project.run(*TARGETS)


def test_what_follows_from_a_replaced_or_damaged_file_is_redone(project):
    """As after a --forceall that was stopped halfway, when a data file had changed."""
    replaced = project.study("paper", "iterations/0002/second_order_fit.nc")
    xr.load_dataset(replaced).assign_attrs(digest="other").to_netcdf(replaced)
    damaged = project.study("paired", "sweep.nc")
    damaged.write_bytes(damaged.read_bytes()[:-999])
    later = files("paper", "iterations/0002", ["update"]) | closing("paper")
    assert project.remade(*TARGETS) == later | {"studies/paired/sweep.nc"}


def test_a_removed_sweep_leaves_the_summary(project):
    project.configure(changed("paired", sweep=None))
    assert project.remade(*TARGETS) == set()
    assert "collapse" not in project.summary("paired")["after"]


def test_a_killed_run_resumes_to_the_same_bits_on_other_cores(finished, workspace):
    prepare(workspace)
    process = subprocess.Popen(
        workspace.command(*TARGETS), cwd=workspace.folder, stderr=subprocess.DEVNULL
    )
    while not workspace.study("paper", "iterations/0001/noise.nc").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    workspace.run("--unlock")
    workspace.run(*TARGETS, cores=1)
    assert workspace.stamps().keys() == finished.stamps().keys()
    for name in finished.stamps():
        ours, theirs = (w.folder / "results" / name for w in (workspace, finished))
        assert ours.read_bytes() == theirs.read_bytes(), name


def test_a_newer_format_is_refused_before_anything_is_overwritten(project):
    path = project.study("paper", "history.nc")
    xr.load_dataset(path).assign_attrs(format_version=99).to_netcdf(path)
    before = project.stamps()
    output = project.run("--forceall", succeeds=False)
    assert "format version 99" in output and "Traceback" not in output
    assert project.stamps() == before


def test_long_chains_can_be_planned(workspace, root):
    paper = ["--configfile", root / "examples" / "paper.yaml"]
    late = "results/studies/five_box/iterations/0499/second_order_fit.nc"
    assert f"{499 * 7 - 1}\n" in workspace.run(late, "-n", "--quiet", "rules", *paper)
    graph = workspace.run("--dag", "dot", *paper)
    assert graph.count('label = "update') == 518
    assert "amoc" not in graph
