"""An external program's templates, and the layout of its run folder."""

import programs
import pytest

import tipcal
from tipcal.api.studies import make_study
from tipcal.model.templates import fill
from tipcal.simulation.factory import simulator_for

PULSE = {"method": "pulse", "pulse": {"parameter": "F"}}


def test_values_are_written_as_their_placeholders_say():
    text = "${a} ${a:10.3f} ${n} ${n:3d} ${on} ${n:logical} $${HOME} $a"
    written = fill(text, {"a": 0.5, "n": 2, "on": False})
    assert written == "0.5      0.500 2   2 .false. .true. ${HOME} $a"


@pytest.mark.parametrize(
    ("number_format", "message"),
    [(":.2f", "rounds"), (":5d", "rounds"), (":5.8f", "wider than its 5"), (":q", "no format")],
)
def test_a_format_that_would_spoil_a_value_is_refused(tmp_path, number_format, message):
    with pytest.raises(tipcal.ConfigError, match=message):
        model = programs.program(
            tmp_path, {"x": "a + F - x"}, [0], {"a": 0.5, "F": 0.0}, formats={"a": number_format}
        )
        make_study(model, ["a"], **PULSE)


def test_a_runs_folder_has_the_layout_of_its_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "INPUT" / "grid").mkdir(parents=True)
    (tmp_path / "INPUT" / "grid" / "large").write_bytes(bytes(5 << 20))
    (tmp_path / "INPUT" / "small").write_text("1")
    (tmp_path / "spun_up").write_text("7")
    (tmp_path / "physics.in").write_text("${a} ${F} ${levels} ${ice}")
    (tmp_path / "control.in").write_text("${steps} ${restart:logical}")
    contents = {}

    def read(folder):
        names = ("INPUT/physics.nml", "control.nml", "INPUT/small", "RESTART")
        contents.update({name: (folder / name).read_text() for name in names})
        contents["linked"] = [path.name for path in folder.rglob("*") if path.is_symlink()]
        return {"x": [1.0, 2.0]}

    model = tipcal.Executable(
        ["cp", "INPUT/RESTART", "RESTART"],
        template={"INPUT/physics.nml": "physics.in", "control.nml": "control.in"},
        dt=1,
        parameters={"a": 2, "F": 0, "levels": 30, "ice": True},
        observables=["x"],
        files=["INPUT"],
        restart_in="INPUT/RESTART",
        restart_out="RESTART",
        initial_restart="spun_up",
        read=read,
    )
    study = make_study(model, ["a"], **PULSE)
    assert simulator_for(study.setup).advance(study.state, study.values, 2)[1] == [2]
    assert contents == {
        "INPUT/physics.nml": "2.0 0.0 30 .true.",
        "control.nml": "2 .true.",
        "INPUT/small": "1",
        "RESTART": "7",
        "linked": ["large"],
    }
