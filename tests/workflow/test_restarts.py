"""An external program whose restart (its saved state) is a folder."""

import os
import shutil
import signal
import subprocess
import time
import tracemalloc

import programs
import pytest

from tipcal.api.studies import make_study
from tipcal.simulation.factory import simulator_for

FOLDERS = {
    "restart_in": "INPUT/RESTART",
    "restart_out": "RESTART",
    "reads": "INPUT/RESTART/x",
    "writes": "RESTART/x",
}
RELAXING = {"x": "a + F - b * x"}, [0], {"a": 0.2, "b": 0.2, "F": 0.0}
# With a file called `trap`, a run of the second iteration stops halfway.
MODEL = f"""\
import os, pathlib, sys
sys.path.append({os.path.dirname(programs.__file__)!r})
import programs
here = pathlib.Path.cwd()
before = f'''
if b < 0.15 and F and os.path.exists("{{here}}/trap"):
    os.rename("{{here}}/trap", "{{here}}/caught")
    os.system("sleep 300")
'''
model = programs.program(here / "program", *{RELAXING}, before=before, **{FOLDERS})
"""
STUDY = {
    "model": "model.py",
    "method": "auto",
    "pulse": {"parameter": "F"},
    "parameters": {"a": None, "b": {"min": 0.02}},
    "iterations": 2,
}
TARGET = "results/studies/a/calibrated.yaml"


def numbers(workspace):
    return {key: workspace.summary("a")[key] for key in ("before", "after", "launches", "status")}


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_numbers(workspace):
    (workspace.folder / "model.py").write_text(MODEL)
    workspace.configure({"a": STUDY})
    workspace.run(TARGET)
    uninterrupted = numbers(workspace)
    restarts = workspace.study("a", "restarts")
    kept = [path for path in restarts.iterdir() if path.is_dir()]
    assert 0 < len(kept) < len(list(restarts.glob("*.json")))

    shutil.rmtree(workspace.folder / "results")
    (workspace.folder / "trap").touch()
    process = subprocess.Popen(
        workspace.command(TARGET),
        cwd=workspace.folder,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    while not (workspace.folder / "caught").exists():
        assert process.poll() is None
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    for path in restarts.iterdir():  # Even these can be made again.
        if path.is_dir():
            shutil.rmtree(path)
    workspace.run(TARGET, "--nolock")
    resumed = numbers(workspace)
    assert resumed.pop("launches") > uninterrupted.pop("launches") and resumed == uninterrupted
    assert not list(workspace.study("a", "runs").iterdir())


@pytest.mark.parametrize("megabytes", [1, 64])
def test_a_restart_is_never_read_into_memory(tmp_path, monkeypatch, megabytes):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    field = f"open('RESTART/field', 'w').truncate({megabytes << 20})"
    model = programs.program(tmp_path, *RELAXING, after=field, **FOLDERS)
    study = make_study(model, ["a"], method="pulse", pulse={"parameter": "F"})
    simulator = simulator_for(study.setup)
    state = study.state
    tracemalloc.start()
    for _ in range(3):
        state, outputs = simulator.advance(state, study.values, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outputs[0] == pytest.approx(1 - 0.8**3) and peak < 2**20
    assert len(list(tmp_path.glob("restart_*"))) == 1
