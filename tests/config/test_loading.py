"""Loading model files and the modules beside them, and the fingerprints of models."""

import numpy as np
import pytest
import toys

import tipcal
from tipcal.config.loading import ModelSource
from tipcal.models import BUILT_IN
from tipcal.models.ocean_boxes import overturning
from tipcal.notices import Code
from tipcal.simulation.compiler import compiled_loops

MODEL = """\
import tipcal
import physics

def step(x, p):
    return (x[0] + physics.tendency(x[0], p),)

model = tipcal.Model(step, dt=1, state=[2], parameters={"source": 0.1, "rate": 0.05}, noise=1e-4)
"""


def write_model(folder, strength=1, model=MODEL):
    """Return the path of a new model file, which imports `strength` by way of a second module."""
    folder.mkdir(exist_ok=True)
    (folder / "constants.py").write_text(f"STRENGTH = {strength}\n")
    (folder / "physics.py").write_text(
        "from constants import STRENGTH\n"
        "def tendency(x, p): return p.source - STRENGTH * p.rate * x"
    )
    (folder / "model.py").write_text(model)
    return folder / "model.py"


def first_step(source):
    """Return the state after one step from 1, with no source and a rate of 0.25."""
    return source.model.step(np.ones(1), source.model.pack(np.array([0.0, 0.25])))[0]


def test_an_edit_to_a_module_two_imports_away_is_seen_at_once(tmp_path):
    first, same, edited = (ModelSource(write_model(tmp_path, strength)) for strength in (1, 1, 2))
    assert first.fingerprint == same.fingerprint != edited.fingerprint
    assert (first_step(first), first_step(edited)) == (0.75, 0.5)


def test_a_module_that_is_imported_inside_a_function_counts_too(tmp_path):
    importing_in_step = MODEL.replace("import physics\n", "").replace(
        "    return", "    import physics\n    return"
    )
    assert (
        len({ModelSource(write_model(tmp_path, k, importing_in_step)).fingerprint for k in (1, 2)})
        == 2
    )
    _, summary = toys.calibrate(tmp_path / "model.py", ["rate"], iterations=0)
    assert summary["before"]["eigenvalue"] == pytest.approx(0.9)


def test_models_with_modules_of_the_same_name_do_not_mix_and_are_compiled(tmp_path):
    one, two = (
        ModelSource(write_model(tmp_path / "a", 1)),
        ModelSource(write_model(tmp_path / "b", 2)),
    )
    assert (first_step(one), first_step(two)) == (0.75, 0.5)
    assert not isinstance(compiled_loops(one), str)


def _step_with_memory():
    memory = {}

    def step(x, p):
        memory.setdefault("rate", p.rate)  # Shared between runs, it would never change.
        memory["calls"] = memory.get("calls", 0) + 1
        return (x[0] + p.source - memory["rate"] * x[0] + 1e-3 * (memory["calls"] == 1),)

    return step


@pytest.mark.parametrize("from_file", [True, False])
@pytest.mark.slow
def test_a_model_that_holds_state_is_fresh_for_each_run(tmp_path, from_file):
    if from_file:
        with_memory = "def step(x, p, memory={}):\n    p = memory.setdefault('p', p)"
        model = write_model(tmp_path, model=MODEL.replace("def step(x, p):", with_memory))
    else:
        parameters = {"source": 0.1, "rate": 0.05}
        model = tipcal.Model(
            _step_with_memory(), dt=1, state=[2], parameters=parameters, noise=1e-4
        )
    _, summary = toys.calibrate(model, {"source": None, "rate": {"min": 0.025}})
    assert summary["parameters"]["rate"] == 0.025
    assert toys.codes(summary).count(Code.NOT_COMPILED) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import physics", "1 / 0", r"ZeroDivisionError.*model.py, line 2: `1 / 0`"),
        ("def step(x, p):", "def step(x, p)", r"SyntaxError.*line 4"),
        ("model =", "thing =", r"must define `model"),
        ("noise=1e-4", "noise=[1, 2]", r"noise has shape \(2,\).*line 7"),
        ("noise=1e-4", "noise=0", r"not all zero"),
        ("dt=1", "dt=-1", r"dt must be positive"),
        ('"rate"', '"lambda"', r"cannot be written as p.lambda"),
        ("dt=1", "dt=1, observe=step", r"observe and observables go together"),
        ("p),)", "p), 0.0)", r"step must return one number for each state variable, 1 in all"),
        ("    return (", "    (", r"returned None"),
    ],
)
def test_a_faulty_model_file_is_explained(tmp_path, old, new, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        toys.calibrate(write_model(tmp_path, model=MODEL.replace(old, new)), ["source"])


def test_an_index_past_the_end_is_caught_although_compiled_code_would_not_notice(tmp_path):
    path = write_model(tmp_path, model=MODEL.replace("tendency(x[0]", "tendency(x[1]"))
    _, summary = toys.calibrate(path, ["source"])
    assert summary["status"] == "failed"
    assert "IndexError" in summary["reason"]


STRENGTH = 1.0


def _restoring_force(value, p):
    return STRENGTH * p.rate * value


def test_a_global_that_changes_between_calls_is_not_frozen(monkeypatch):
    def step(x, p):
        return (x[0] - _restoring_force(x[0], p),)

    model = tipcal.Model(step, dt=1, state=[0], parameters={"rate": 0.1}, noise=1e-4)
    for strength in (1.0, 3.0):
        monkeypatch.setitem(globals(), "STRENGTH", strength)
        _, summary = toys.calibrate(model, ["rate"], iterations=0)
        assert summary["before"]["eigenvalue"] == pytest.approx(1 - 0.1 * strength)
        assert summary["warnings"] == []


@pytest.mark.parametrize("in_model", ["\u00b5", "\u03bc"])
def test_the_micro_sign_and_mu_are_one_name(tmp_path, in_model):
    text = MODEL.replace('"rate"', f'"{in_model}"').replace(
        "physics.tendency(x[0], p)", "-p.\u00b5 * x[0]"
    )
    path = write_model(tmp_path, model=text)
    _, summary = toys.calibrate(path, {"\u00b5": {"min": 0.01}}, set={"\u03bc": 0.2})
    assert summary["parameters"] == {in_model: 0.01} and summary["warnings"] == []
    assert summary["before"]["eigenvalue"] == pytest.approx(0.8)


def test_built_in_models_keep_the_fingerprints_that_stored_results_bear():
    assert [ModelSource(name).fingerprint for name in BUILT_IN] == [
        "60fd294945ae295d",
        "ca723a39eb085119",
        "9b5dd36f67609a57",
    ]


def test_a_built_in_model_changes_its_fingerprint_with_its_numbers_alone(monkeypatch):
    def fingerprints():
        return np.array([ModelSource(name).fingerprint for name in BUILT_IN])

    before = fingerprints()
    step = BUILT_IN["five_box"].step
    monkeypatch.setattr(BUILT_IN["five_box"], "step", lambda x, p: step(x, p))
    assert (fingerprints() == before).all()

    def other_when_reversed(x, p):
        return np.array(step(x, p)) + 1e-9 * p.H * (overturning(x, p) < 0)

    monkeypatch.setattr(BUILT_IN["five_box"], "step", other_when_reversed)
    assert (fingerprints() == before).tolist() == [True, False, True]
