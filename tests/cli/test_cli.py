"""The commands `tipcal init` and `tipcal check`."""

from pathlib import Path
from unittest.mock import Mock

import pytest
import yaml

from tipcal.cli import main
from tipcal.dynamics.linear.linearisation import Linearisation

CYCLE = """\
import tipcal
def rhs(x, p):
    return (x[1], p.mu * (1 - x[0] ** 2) * x[1] - x[0])
model = tipcal.Model(rhs=rhs, dt=0.05, state=[1, 0], parameters={"mu": 1}, noise=1e-4)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_init_writes_a_project_that_passes_its_check(capsys):
    assert main(["init", "--model"]) == 0
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert "cover = 0.8761" in printed
    assert "timescale:   7.49" in printed
    assert "model steps" in printed and "method:      direct" in printed
    config = Path("config.yaml")
    config.write_text(config.read_text().replace("method: auto", "method: paired"))
    assert main(["check"]) == 0
    assert "`method: auto` would take roughly" in capsys.readouterr().out


def test_init_never_overwrites(tmp_path, capsys):
    for name in ("config.yaml", "model.py", "Snakefile"):
        (tmp_path / name).write_text("mine")
    assert main(["init", "--model"]) == 0
    assert {(tmp_path / name).read_text() for name in ("config.yaml", "model.py", "Snakefile")} == {
        "mine"
    }
    assert (tmp_path / "profiles" / "default" / "config.yaml").is_file()
    assert capsys.readouterr().out.count("kept") == 3


@pytest.mark.slow
def test_check_tells_an_oscillating_model_so_and_goes_on(tmp_path, capsys):
    (tmp_path / "cycle.py").write_text(CYCLE)
    (tmp_path / "c.yaml").write_text(
        "studies:\n  a: {model: cycle.py, parameters: [mu]}\n"
        "  b: {model: double_well, parameters: [p1]}"
    )
    assert main(["check", "c.yaml"]) == 1
    first, second = capsys.readouterr().out.split("studies.b")
    assert "oscillates or is chaotic" in first and "eigenvalue:" not in first
    assert "eigenvalue:  0.99" in second


def test_a_missing_config_is_one_line(capsys):
    assert main(["check"]) == 1
    assert (
        capsys.readouterr().err
        == "there is no config file config.yaml. `tipcal init` writes one.\n"
    )


def write_study(model, **settings):
    Path("model.py").write_text(model)
    study = {"model": "model.py", "parameters": ["a"], **settings}
    Path("config.yaml").write_text(yaml.safe_dump({"studies": {"only": study}}))


TWO_MODES = """\
import tipcal
def step(x, p):
    return (x[0] + p.F - p.a * x[0], p.factor * x[1])
model = tipcal.Model(
    step, dt=1, state=[0, 0], parameters={"a": 0.1, "factor": 0.5, "F": 0.0}, noise=1e-4
)
"""


def test_check_takes_one_jacobian_under_the_direct_method(monkeypatch, capsys):
    jacobian = Mock(wraps=Linearisation.with_selected_steps)
    monkeypatch.setattr(Linearisation, "with_selected_steps", jacobian)
    write_study(TWO_MODES, method="direct")
    assert main(["check"]) == 0
    assert "slowest mode: decay time 9.491" in capsys.readouterr().out
    assert jacobian.call_count == 1


@pytest.mark.parametrize("method", ["direct", "auto", "paired", "pulse"])
@pytest.mark.slow
def test_check_names_a_growing_mode_that_the_observable_does_not_show(method, capsys):
    kick = {"pulse": {"parameter": "F"}} if method == "pulse" else {}
    write_study(TWO_MODES, method=method, observables=["x0"], set={"factor": 1.01}, **kick)
    assert main(["check"]) == 1
    printed = capsys.readouterr().out
    assert "PROBLEM" in printed and "a mode grows" in printed and "eigenvalue:" not in printed


def test_check_refuses_an_untested_snakemake(monkeypatch, capsys):
    monkeypatch.setattr("tipcal.workflow.internals.version", lambda name: "10.0.0")
    write_study(TWO_MODES)
    assert main(["check"]) == 1
    assert "Snakemake 10.0.0 is installed" in capsys.readouterr().err
