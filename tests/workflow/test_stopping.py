"""A study that has stopped, or whose step was rejected, runs no jobs that have nothing to do."""

import shutil

import pytest
import toys

import tipcal

MODEL = """\
import tipcal
def step(x, p):
    return (x[0] + (0.02 + 0.05 * (p.a - 3) ** 2) * (1 - x[0]),)
model = tipcal.Model(step, dt=1, state=[1], parameters={"a": 2.5}, noise=1e-4)
"""
STUDY = {"model": "model.py", "parameters": {"a": {"min": 1, "max": 5}}, "starts": 2}
TARGET = "results/studies/a/calibrated.yaml"

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("stopping")]


@pytest.fixture(scope="module")
def finished(new_workspace):
    workspace = new_workspace()
    (workspace.folder / "model.py").write_text(MODEL)
    workspace.configure({"a": {**STUDY, "iterations": 60}})
    workspace.run(TARGET)
    return workspace


@pytest.fixture
def project(finished, workspace):
    shutil.copytree(finished.folder, workspace.folder, dirs_exist_ok=True)
    return workspace


def test_no_placeholder_is_written(finished):
    history = tipcal.open_result(finished.study("a", "history.nc"))
    assert history.status == "converged" and not history.accepted.all()
    for name in finished.stamps():
        assert tipcal.open_result(finished.folder / "results" / name).record != "Skipped"
    for folder in ("iterations", "starts/002/iterations"):
        updates = sorted(finished.study("a", folder).glob("*/update.nc"))
        stopped = [tipcal.open_result(path).status != "running" for path in updates]
        assert stopped == [False] * (len(updates) - 1) + [True]
    assert not list(finished.study("a", "").rglob("final"))
    alone, _ = toys.calibrate(**STUDY | {"model": finished.folder / "model.py"}, iterations=60)
    assert (alone.parameter_value == history.parameter_value).all()


def test_a_late_file_is_made_alone_when_it_is_asked_for(project):
    late = [f"studies/a/iterations/0050/{stage}.nc" for stage in ("update", "fixed_run")]
    assert project.remade(TARGET, *(f"results/{name}" for name in late)) == set(late)
    assert tipcal.open_result(project.folder / "results" / late[0]).status == "converged"


def test_a_forced_run_is_planned_whole_and_stops_again(project):
    late = "studies/a/iterations/0050/var_fit.nc"
    before = project.stamps()
    assert project.run(TARGET, "-F", "--dag", "dot").count('label = "update') == 60 + 59
    assert project.remade(TARGET, f"results/{late}", "-F") == {*before, late}


def test_a_study_that_now_stops_sooner_leaves_no_files_of_the_old_search(project):
    project.configure({"a": {**STUDY, "starts": 1, "target": {"eigenvalue": 0.5}}})
    project.run(TARGET)
    assert [folder.name for folder in project.study("a", "iterations").iterdir()] == ["0001"]
