"""Whatever a program does with the files that it is handed, the user's own stay as they are."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import tipcal
from tipcal.api.studies import make_study
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.folders import LARGE_FILE_BYTES
from tipcal.simulation.launch import execute
from tipcal.simulation.restarts import Restart, RestartStore

PROGRAM = """
import sys
from beside import FACTOR
steps, file = int(sys.argv[1]), sys.argv[-1]
value = FACTOR * float(open(file).read().split()[0])
open(file, "w").write("999")
open("output.csv", "w").write("x\\n" + f"{value}\\n" * steps)
open("restart.out", "w").write("1")
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Return a maker of programs that read the file in their last argument, and overwrite it."""
    folder = tmp_path / "model"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (folder / "program.py").write_text(PROGRAM)
    (folder / "beside.py").write_text("FACTOR = 2")

    def make(*arguments, **options):
        command = [sys.executable, "-S", "program.py", "${steps}", "${a}", *arguments]
        return tipcal.Executable(command, dt=1, parameters={"a": 1.0}, observables=["x"], **options)

    return make


def outputs_of_two_runs(model):
    study = make_study(model, ["a"], method="pulse", pulse={"parameter": "a"})
    simulator = simulator_for(study.setup)
    return [simulator.advance(study.state, study.values, 2)[1][0] for _ in range(2)]


@pytest.mark.parametrize("padding", [0, LARGE_FILE_BYTES])
@pytest.mark.parametrize("name", ["mine.txt", "./data/mine.txt", "../mine.txt", "{tmp}/mine.txt"])
def test_a_file_that_an_argument_names_is_read_and_left_alone(program, tmp_path, name, padding):
    name = name.format(tmp=tmp_path)
    text = "21" + " " * padding
    file = tmp_path / "model" / name
    file.parent.mkdir(exist_ok=True)
    file.write_text(text)
    assert outputs_of_two_runs(program(name)) == [42, 42]
    assert file.read_text() == text


def test_two_files_of_one_name_are_kept_apart(program, tmp_path):
    (tmp_path / "mine.txt").write_text("21")
    (tmp_path / "model" / "mine.txt").write_text("4")
    assert outputs_of_two_runs(program("mine.txt", "../mine.txt")) == [42, 42]
    assert outputs_of_two_runs(program("../mine.txt", "mine.txt")) == [8, 8]


def test_a_script_that_is_overwritten_is_noticed_at_once(program, tmp_path):
    (tmp_path / "model" / "other.py").write_text("21")
    with pytest.raises(tipcal.TipcalError, match=r"other\.py changed during a run"):
        outputs_of_two_runs(program("other.py"))


@pytest.mark.parametrize("name", ["/somewhere/spun_up", "../spun_up", "a/../../spun_up"])
@pytest.mark.parametrize("key", ["restart_in", "restart_out", "output", "noise_file", "template"])
def test_nothing_may_be_written_outside_the_runs_folder(program, key, name):
    advice = "initial_restart" if key.startswith("restart") else "relative path"
    with pytest.raises(tipcal.ConfigError, match=f"within the run's folder.*{advice}"):
        program(**{key: {name: "beside.py"} if key == "template" else name})


@pytest.mark.parametrize("number", [9, 15])
@pytest.mark.parametrize(
    "wrapper",
    [
        ["sh", "-ec", "./killed; echo done"],
        [sys.executable, "-c", "import subprocess, sys; sys.exit(subprocess.call('./killed'))"],
    ],
)
def test_a_signal_behind_a_wrapper_is_not_blamed_on_the_parameters(tmp_path, wrapper, number):
    (tmp_path / "killed").write_text(f"#!/bin/sh\nkill -{number} $$\n")
    (tmp_path / "killed").chmod(0o755)
    with pytest.raises(tipcal.TipcalError, match=f"stopped by signal {number}"):
        execute(wrapper, tmp_path, 10)


def test_two_jobs_may_store_the_same_restart_at_once(tmp_path):
    def keep(store, barrier, folder):
        restart = Restart("name")
        restart.folder = folder
        restart.recipe = {"from": "", "runs": []}
        folder.mkdir()
        (folder / "state").write_text("1")
        barrier.wait()
        store.keep(restart, replace=False)

    with ThreadPoolExecutor(2) as pool:
        for trial in range(300):
            store = RestartStore(tmp_path / f"store{trial}")
            barrier = threading.Barrier(2)
            for job in [pool.submit(keep, store, barrier, tmp_path / f"{trial}{k}") for k in "ab"]:
                job.result()
            assert store.recipe("name") == {"from": "", "runs": []}


@pytest.mark.parametrize(
    ("command", "is_copied"),
    [
        ([sys.executable, "-u", "runner"], False),
        (["env", "A=1", "sh", "-e", "runner"], False),
        (["cat", "--against", "time", "runner"], True),
        (["cat", "--language", "R", "runner"], True),
        ([sys.executable, "-m", "package", "runner"], True),
    ],
)
def test_only_what_an_interpreter_runs_stays_in_place(program, tmp_path, command, is_copied):
    (tmp_path / "model" / "runner").write_text("1")
    model = tipcal.Executable([*command, "${steps}"], dt=1, parameters={"a": 1}, observables=["x"])
    assert ("runner" in model.files) == ("runner" in model.command) == is_copied


def test_a_read_only_input_that_changes_after_all_is_noticed(program, tmp_path, monkeypatch):
    (tmp_path / "model" / "mine.txt").write_text("21" + " " * LARGE_FILE_BYTES)
    model = program("mine.txt")
    monkeypatch.setattr("os.access", lambda path, mode, **_: mode != 2)  # Root may write anything.
    with pytest.raises(tipcal.TipcalError, match=r"mine\.txt changed during a run"):
        outputs_of_two_runs(model)
