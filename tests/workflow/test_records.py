"""The workflow with a record, which is here an observed time series in a file."""

import numpy as np
import pytest
from scipy.signal import lfilter

import tipcal

# numba cannot compile it, so each job has a process of its own, which must read the record too.
MODEL = """\
import functools, tipcal
step = functools.partial(lambda x, p: (x[0] + p.rate * (1 - x[0]),))
model = tipcal.Model(step, dt=1, state={"x": 1}, parameters={"rate": 0.2}, noise=1e-4)
"""
STUDY = {
    "model": "model.py",
    "method": "direct",
    "parameters": {"rate": {"min": 0.01, "max": 0.5}},
    "observations": [{"file": "<b>.csv", "columns": {"x": "level"}}],
    "target": "observed",
}


@pytest.mark.slow
def test_a_changed_record_redoes_what_depends_on_it(workspace):
    def write(factor):
        x = lfilter([1], [1, -factor], np.random.default_rng(0).normal(size=3000))
        rows = np.c_[np.arange(3000), x]
        np.savetxt(workspace.folder / "<b>.csv", rows, delimiter=",", header="time,level")

    (workspace.folder / "model.py").write_text(MODEL)
    workspace.configure({"a": STUDY})
    write(0.95)
    workspace.run()
    page = (workspace.folder / "results" / "report.html").read_text("utf-8")
    assert "so is too stable" in page and "<b>" not in page
    assert workspace.study("a", "figures/observed.png").exists()
    check = tipcal.open_result(workspace.study("a", "check.nc")).isel(observed=0, lag_number=10)
    before, after = check.checked_record_band.values
    assert before[2] < after[0] < check.checked_record_autocorrelation < after[2]

    write(0.6)
    remade = workspace.remade("results/studies/a/calibrated.yaml")
    first = {name.rpartition("/")[2] for name in remade if "/0001/" in name}
    assert "var_fit.nc" in first and not {"equilibrium.nc", "fixed_run.nc"} & first
    assert workspace.summary("a")["observed"]["recovery_time(x)"]["verdict"] == "too unstable"
