"""Reading a config file, and the messages about mistakes in it."""

import pytest

from tipcal.config.reading import read_config, validate
from tipcal.errors import ConfigError
from tipcal.methods.registry import Config
from tipcal.workflow.startup import open_pipeline

VALID_CONFIG = """\
# Température de l'océan
studies:
  amoc:
    model: five_box
    parameters:
      K_N: {min: 0.5, max: 50}
    hold: {q: 0.005}
    iterations: 10
    fixed_run: {steps: 1000000}
"""


def load(tmp_path, data):
    path = tmp_path / "config.yaml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return open_pipeline(read_config(path)).project.config


@pytest.mark.parametrize(
    "data",
    [
        VALID_CONFIG.encode("utf-8-sig"),
        VALID_CONFIG.encode("utf-16"),
        VALID_CONFIG.encode("utf-16-be"),
        VALID_CONFIG.encode("cp1252"),
        VALID_CONFIG.replace("\n", "\r\n"),
        VALID_CONFIG.replace("\n", "\r"),
        VALID_CONFIG.replace("1000000", "1e6").replace("0.005", "5e-3"),
        VALID_CONFIG.replace("1000000", "1_000_000").replace("0.005", "5d-3"),
        VALID_CONFIG.replace("10\n", "010\n"),
        VALID_CONFIG.replace("\n", "\t# note\n\t\n").replace(": ", ":\t"),
        VALID_CONFIG.replace("0.005", "{tolerance: '0.005'}") + "costs:\n",
    ],
)
def test_encodings_line_ends_and_notations_all_read_the_same(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, VALID_CONFIG)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "iterations",
            "iteratons",
            r"studies.amoc.iteratons: unknown key. Did you mean 'iterations'",
        ),
        ("min:", "mni:", r"studies.amoc.parameters.K_N.mni: unknown key. Did you mean 'min'"),
        ("studies", "study", r"study: unknown key. Did you mean 'studies'"),
        ("steps:", "step:", r"fixed_run.step: unknown key. Did you mean 'steps'"),
        ("{q: 0.005}", "{q: {tol: 1}}", r"hold.q.tol: unknown key"),
        (
            "K_N",
            "KN",
            r"studies.amoc.parameters.KN: five_box has no parameter 'KN'. Did you mean 'K_N'",
        ),
        ("{q:", "{Q:", r"studies.amoc.hold.Q: .* no observable 'Q'. Did you mean 'q'"),
        ("iterations: 10", "observables: [SN]", r"observables: .* Did you mean 'S_N'"),
        ("iterations: 10", "preset: famous", r"studies.amoc.preset: .* Did you mean 'famous_"),
        ("iterations: 10", "set: {gama: 1}", r"set.gama: .* Did you mean 'gamma'"),
        ("iterations: 10", "goal: destabilise", r"goal: .* Did you mean 'destabilize'"),
        ("five_box", "fivebox", r"studies.amoc.model: .* Did you mean 'five_box'"),
        ("five_box", "nowhere/model.py", r"studies.amoc.model: there is no file nowhere/model.py"),
        ("max: 50", "max: 0.1", r"parameters.K_N: min \(0.5\) must be below max \(0.1\)"),
        ("max: 50", "max: 2", r"parameters.K_N: it starts at 5.439, outside its bounds"),
        ("max: 50", "max: .nan", r"parameters.K_N.max: expected a number"),
        ("{min: 0.5, max: 50}", "[0.5, 50]", r"parameters.K_N: expected a section with .*min, max"),
        ("iterations: 10", "hold: {}", r"studies.amoc.hold: duplicate key, on lines 7 and 8"),
        ("amoc", "../amoc", r"studies.\.\./amoc: .* not a safe folder name.* 'amoc'"),
        ("iterations: 10", "iterations: 1e9", r"iterations: .* past the limit of 5000"),
        ("iterations: 10", "iterations: 2.5", r"iterations: expected a valid integer"),
        ("iterations: 10", "iterations: yes", r"iterations: expected a number, got true"),
        ("iterations: 10", "iterations: 5000\n    starts: 200", r"jobs, past the limit"),
        ("0.005", "'0,005'", r"hold.q.tolerance: expected a number"),
        ("0.5,", "0.5_8,", r"K_N.min: '0.5_8' is ambiguous.* kind suffix"),
        ("50}", "10_8}", r"K_N.max: '10_8' is ambiguous"),
        ("0.005", "5e-3_dp", r"hold.q.tolerance: '5e-3_dp' is ambiguous"),
        ("0.005", "-1", r"hold.q.tolerance: expected greater than 0"),
        ("iterations: 10", "target: {eigenvalue: 1.2}", r"target.eigenvalue: expected less than 1"),
        ("iterations: 10", "target: {}", r"target: give either"),
        ("iterations: 10", "noise: {mode: joint}", r"noise.mode: only `method: paper` uses this"),
        ("iterations: 10", "sweep: {parameter: h, turns: [1], rate: 1}", r"sweep.parameter: .*'H'"),
        ("iterations: 10", "sweep: {parameter: H, turns: [1], rate: 1e-20}", r"sweep: .* limits"),
        (", max: 50}", "}\n    starts: 3", r"`starts` needs both min and max"),
        ("    iterations", "\titerations", r"not valid YAML.*line 8"),
        ("iterations: 10", "set: &a {x: *a}", r"without end"),
    ],
)
def test_a_mistake_is_refused_with_its_path_and_a_suggestion(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, VALID_CONFIG.replace(old, new))


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(ConfigError, match=r"line 3 .* not UTF-8"):
        load(tmp_path, VALID_CONFIG.replace("amoc", "océan").encode("cp1252"))


def test_too_many_parameters_or_subsets_are_refused():
    names = [f"p{i}" for i in range(501)]
    with pytest.raises(ConfigError, match="parameters: 501 entries are past the limit of 500"):
        validate(Config, {"studies": {"a": {"model": "double_well", "parameters": names}}})
    cost = {"model": "double_well", "parameters": names[:30], "subsets": 2**30}
    with pytest.raises(ConfigError, match=r"costs.a.subsets: .* past the limit of 5000"):
        validate(Config, {"costs": {"a": cost}})


def test_the_shipped_configs_are_valid(root):
    default = open_pipeline(read_config(root / "config.yaml")).project
    paper = open_pipeline(read_config(root / "examples" / "paper.yaml")).project
    assert default.studies["amoc"].tracked == ["q", "S_N", "S_T", "S_S", "S_IP", "S_B"]
    assert [study.settings.iterations for study in paper.studies.values()] == [18, 500]
    assert list(paper.costs) == ["double_well", "five_box", "five_box_tuned"]


def test_names_that_yaml_would_take_for_something_else_stay_names(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "studies: {a: {model: m.py, parameters: [on, N, no], observables: NO, preset: 2020,\n"
        "  sweep: {parameter: off, turns: [1], rate: 1}, fixed_run: {linearise: no}}}"
    )
    study = validate(Config, read_config(tmp_path / "c.yaml")).studies["a"]
    assert (list(study.parameters), study.observables) == (["on", "N", "no"], ["NO"])
    assert (study.preset, study.sweep.parameter, study.fixed_run.linearise) == (
        "2020",
        "off",
        False,
    )
