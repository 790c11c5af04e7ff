"""Ctrl-C ends a running job, whatever kind of model it runs."""

import os
import signal
import subprocess
import time

import pytest

# Each would run for hours, once it has said that it has begun.
PYTHON = """\
import math, tipcal
def step(x, p):
    pull = 0.0
    for i in range(int(p.work)):
        pull += math.sin(x[0] + i) * 1e-30
    return (x[0] + p.rate * (1 - x[0]) + pull,)
def noise(p):
    open("begun", "a").write("!")
    return 1e-4
model = tipcal.Model(step, dt=1, state=[1], parameters={"rate": 0.1, "work": 1}, noise=noise)
"""
PROGRAM = """\
import os, tipcal
command = ["sh", "-c", f"trap '' INT; echo !!! > '{os.getcwd()}/begun'; sleep 9999"]
parameters = {"rate": 0.1, "work": 1}
model = tipcal.Executable(command, template="t.in", dt=1, parameters=parameters, observables=["x"])
"""
MODELS = {
    "compiled": PYTHON,
    "plain": PYTHON.replace("Model(step", "Model(__import__('functools').partial(step)"),
    "program": PROGRAM,
}
TARGET = "results/studies/a/iterations/0001/equilibrium.nc"


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_one_ctrl_c_ends_a_job_that_would_take_hours(workspace, kind):
    (workspace.folder / "model.py").write_text(MODELS[kind])
    (workspace.folder / "t.in").write_text("${rate} ${steps} ${seed} ${noise}")
    study = {"model": "model.py", "parameters": ["rate"]}
    workspace.configure({"a": {**study, "set": {"work": 1e5}, "equilibration": {"steps": 1e9}}})
    process = subprocess.Popen(
        workspace.command(TARGET),
        cwd=workspace.folder,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        begun = workspace.folder / "begun"
        while not begun.exists() or len(begun.read_text()) < 2:
            assert process.poll() is None
            time.sleep(0.05)
        if kind != "program":
            time.sleep(5)  # The job has yet to compile the model, or to fork.
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(120) != 0
    finally:
        process.kill()
    assert not workspace.stamps()
    if kind == "compiled":
        workspace.configure({"a": study})
        workspace.run(TARGET)
