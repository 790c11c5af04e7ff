"""Which files of an external program are watched, so that a change in them redoes its results."""

import os
import sys

import pytest

from tipcal.cli import main
from tipcal.config.loading import ModelSource
from tipcal.errors import ConfigError

MODEL = """\
import tipcal
model = tipcal.Executable({command}, template="run.in", dt=1, parameters={{"a": 1}},
                          observables=["x"], {more_arguments})
"""
FILES = {
    "run.in": "${a} ${steps} ${seed} ${noise}",
    "go.sh": '#!/bin/sh\n# unused.txt\nhere=$(dirname "$0")\nLOG="$here/launches.txt"\n'
    'echo 1 >> "$LOG"\n. "$here/my setup.sh"\nmpirun -n 2 "$here"/bin/core run output.csv\n',
    "my setup.sh": "cp ${here}/grid.dat .",
    "go.py": "import helper\nopen(HERE / 'launches.txt', 'a')\nrun(HERE / 'bin/core')",
    **dict.fromkeys(["bin/core", "bin/mpirun", "helper.py", "grid.dat", "data/a/b.nc"], "1"),
    **dict.fromkeys(["unused.txt", "launches.txt", "output.csv", "run"], "1"),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that loads a model with a given command, from a folder with `FILES`."""
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def load(command, more_arguments=""):
        (tmp_path / "model.py").write_text(
            MODEL.format(command=command, more_arguments=more_arguments)
        )
        return ModelSource("model.py")

    return load


@pytest.mark.parametrize(
    ("command", "more_arguments", "watched"),
    [
        (["./go.sh"], "", {"go.sh", "my setup.sh", "bin/core", "grid.dat"}),
        ([sys.executable, "go.py"], "", {"go.py", "helper.py", "bin/core"}),
        (["mpirun", "-n", "2", "core"], "watch=['data']", {"bin/core", "data/a/b.nc"}),
        (["sh", "-c", "cd . && bin/core"], "watch='grid.dat'", {"bin/core", "grid.dat"}),
    ],
)
def test_just_the_files_that_decide_the_results_are_watched(
    load, tmp_path, command, more_arguments, watched
):
    first = load(command, more_arguments)
    watched = watched | {"run.in"}
    assert {str(file.relative_to(tmp_path)) for file in first.watched} == watched | {"model.py"}
    previous = first.fingerprint
    for name, text in FILES.items():
        (tmp_path / name).write_text(f"{text}\n")
        current = load(command, more_arguments).fingerprint
        assert (current != previous) == (name in watched), name
        previous = current


@pytest.mark.parametrize(
    ("script", "line", "is_watched"),
    [
        ("go.sh", 'sed "s/A/$1/" "$here/grid.dat" > grid.dat', True),
        ("go.sh", 'sed "s/A/$1/" <$here/grid.dat >./grid.dat', True),
        ("go.sh", "echo 1 > grid.dat; cat grid.dat ./grid.dat", False),
        ("go.sh", 'echo 1 > "$here/grid.dat"', False),
        ("go.py", 'open("grid.dat", "w").write((HERE / "grid.dat").read_text())', True),
        ("go.py", 'Path("grid.dat").write_text(open(join(HERE, "grid.dat")).read())', True),
        ("go.py", 'open("grid.dat", "w").write("1")\nprint(open("grid.dat").read())', False),
    ],
)
def test_an_input_is_watched_although_the_run_writes_a_namesake(
    load, tmp_path, script, line, is_watched
):
    (tmp_path / script).write_text(f'#!/bin/sh\nhere=$(dirname "$0")\n{line}\n')
    assert (tmp_path / "grid.dat" in load([f"./{script}"]).watched) == is_watched


def test_check_lists_what_is_watched(load, tmp_path, capsys):
    load(["./go.sh"])
    (tmp_path / "config.yaml").write_text("studies: {a: {model: model.py, parameters: [a]}}")
    main(["check"])
    assert "watching:    model.py, run.in, go.sh, bin/core, grid.dat" in capsys.readouterr().out


def test_a_missing_file_cannot_be_watched(load):
    with pytest.raises(ConfigError, match=r"watch: there is no file or folder .*nowhere"):
        load(["./go.sh"], "watch=['nowhere']")


def test_results_fingerprinted_by_named_files_alone_stand_until_the_program_is_rebuilt(
    load, tmp_path
):
    source = load(["./go.sh"])
    result = tmp_path / "result.nc"
    result.touch()
    assert source.is_source_of("9915967687d6e17f", result)
    assert not source.is_source_of("0" * 16, result)
    os.utime(tmp_path / "bin/core", (result.stat().st_mtime + 1,) * 2)
    assert not source.is_source_of("9915967687d6e17f", result)
