"""Collecting, storing and pruning a program's restarts. No program runs: the tests write them."""

import dataclasses
import gc
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tipcal.errors import ModelFailure, TipcalError
from tipcal.simulation import restarts
from tipcal.simulation.restarts import MAX_BYTES_IN_MEMORY, Launch, RestartStore

SMALL_FILE = bytes(range(256)) + b"\r\n\0"
LARGE_FILE = np.random.default_rng(0).bytes(MAX_BYTES_IN_MEMORY + 1)
FOLDER = {"out/ocean": SMALL_FILE, "out/ice/thickness": b"1"}
FIRST_RUN = Launch(np.empty(0), values=np.array([0.5, 2.0]), steps=16)


def model_writing(files):
    """Return a stand-in for an `Executable` whose restart consists of `files`."""
    names = sorted({Path(path).parts[0] for path in files})
    return SimpleNamespace(
        restart_out=names, restart_in=[f"next_{name}" for name in names], is_told_the_time=False
    )


def write_files(folder, files):
    for name, contents in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)


def read_files(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture
def store(tmp_path):
    return RestartStore(tmp_path / "restarts")


@pytest.fixture
def collect(tmp_path):
    """Return a function that gives the state after a run that wrote `files`, and any `links`."""

    def collect(files=FOLDER, links=None, fingerprint="0123456789abcdef", **changes):
        links = links or {}
        run_folder = Path(tempfile.mkdtemp(dir=tmp_path))
        write_files(run_folder, files)
        for name, target in links.items():
            (run_folder / name).symlink_to(target)
        launch = dataclasses.replace(FIRST_RUN, **changes)
        state = restarts.collect_restart(
            model_writing(files | links), run_folder, launch, fingerprint
        )
        shutil.rmtree(run_folder)
        return state

    return collect


@pytest.fixture
def place(tmp_path):
    """Return a function that gives the folder of a new run, which starts from `state`."""

    def place(state, files=FOLDER):
        model = model_writing(files)
        run_folder = Path(tempfile.mkdtemp(dir=tmp_path))
        paths = restarts.paths_in(state[0].folder, model) if restarts.is_on_disk(state) else []
        restarts.place_restart(state, paths, model, run_folder)
        return run_folder

    return place


@pytest.mark.parametrize(
    ("files", "is_on_disk"),
    [
        ({"out": SMALL_FILE}, False),
        ({"out": LARGE_FILE[:-1]}, False),
        ({"out": LARGE_FILE}, True),
        (FOLDER, True),
        ({"atmosphere": SMALL_FILE, "ocean/deep": LARGE_FILE}, True),
    ],
)
def test_a_restart_comes_back_byte_for_byte(collect, place, store, files, is_on_disk):
    expected = {f"next_{name}": contents for name, contents in files.items()}
    state = collect(files)
    assert restarts.is_on_disk(state) == is_on_disk
    assert read_files(place(state, files)) == expected
    if is_on_disk:
        store.keep(state[0])
        assert read_files(place(state, files)) == expected


def test_a_run_that_overwrites_its_restart_does_not_change_the_state(collect, place):
    state = collect()
    (place(state) / "next_out/ocean").write_bytes(b"overwritten")
    assert (place(state) / "next_out/ocean").read_bytes() == SMALL_FILE


@pytest.mark.parametrize("files", [{"out": b""}, {"other": SMALL_FILE, "out/empty": b""}])
def test_an_empty_restart_is_a_failure_of_the_model(collect, files):
    with pytest.raises(ModelFailure, match="the program wrote no out"):
        collect(files)


def test_equal_runs_give_equal_states(collect):
    assert collect()[0] == collect()[0]
    np.testing.assert_array_equal(collect({"out": SMALL_FILE}), collect({"out": SMALL_FILE}))


def test_a_restart_keeps_the_name_that_stored_results_have_for_it(collect):
    assert collect()[0] == "2760f973d6a9b7ac"


@pytest.mark.parametrize(
    "change",
    [
        {"state": np.array(["another"], object)},
        {"state": np.frombuffer(SMALL_FILE, np.int8)},
        {"values": np.array([0.5, 2.0000000001])},
        {"steps": 32},
        {"seed": 2},
        {"noise_factor": 1.0},
        {"fingerprint": "fedcba9876543210"},
    ],
)
def test_any_difference_between_runs_gives_another_name(collect, change):
    assert collect(**change)[0] != collect()[0]


def test_a_restart_is_deleted_with_its_last_use_unless_it_is_stored(collect, store):
    temporary, stored = collect(steps=1), collect(steps=2)
    store.keep(stored[0])
    temporary_folder, stored_folder = temporary[0].folder, stored[0].folder
    del temporary, stored
    gc.collect()
    assert not temporary_folder.exists()
    assert stored_folder.exists()


def test_a_recipe_lists_the_runs_since_the_last_stored_restart(collect, store):
    values = FIRST_RUN.values.tolist()
    second = collect(state=collect(steps=1), steps=2)
    store.keep(second[0])
    third = collect(state=second, steps=3)
    store.keep(third[0])
    assert store.recipe(second[0]) == {"from": "", "runs": [[values, 1], [values, 2]]}
    assert store.recipe(third[0]) == {"from": second[0], "runs": [[values, 3]]}


@pytest.mark.parametrize(("replace", "expected"), [(True, b"new"), (False, b"old")])
def test_a_stored_restart_is_replaced_only_on_request(collect, store, replace, expected):
    store.keep(collect({"out/file": b"old"})[0])
    restart = collect({"out/file": b"new"})[0]
    store.keep(restart, replace=replace)
    assert list(read_files(restart.folder).values()) == [expected]


def test_pruning_keeps_exactly_what_is_needed_and_all_recipes(collect, store):
    names = [collect(steps=steps)[0] for steps in (1, 2, 3, 4)]
    for name in names:
        store.keep(name)
    store.prune(names[:2], needed={names[0]})
    assert [store.has(name) for name in names] == [True, False, True, True]
    store.prune(None, needed={names[2]})
    remaining = {path.name for path in store.folder.iterdir()}
    assert remaining == {names[2], *(f"{name}.json" for name in names)}


def test_a_restart_that_cannot_be_made_again_is_never_pruned(collect, store):
    noisy = collect(noise_factor=1.0)
    after_noisy = collect(state=noisy)
    after_bytes = collect(state=collect({"out": SMALL_FILE}))
    for state in (noisy, after_noisy, after_bytes):
        name = state[0]
        store.keep(name)
        store.prune([name], needed=())
        assert store.has(name)
        with pytest.raises(TipcalError, match="cannot be made again"):
            store.recipe(name)


def test_links_in_a_restart_become_copies_and_their_targets_stay(collect, place, store, tmp_path):
    users_files = {"grid": b"grid", "tables/depth": b"depth"}
    write_files(tmp_path / "user", users_files)
    links = {
        "out/grid": tmp_path / "user/grid",
        "out/tables": tmp_path / "user/tables",
        "out/latest": "ocean",
    }
    state = collect({"out/ocean": SMALL_FILE}, links)
    store.keep(state[0])
    assert not any(path.is_symlink() for path in store.folder.rglob("*"))
    assert read_files(place(state) / "next_out") == users_files | {
        "ocean": SMALL_FILE,
        "latest": SMALL_FILE,
    }
    store.prune(None, needed=())
    assert read_files(tmp_path / "user") == users_files


@pytest.mark.parametrize("contents", [SMALL_FILE, LARGE_FILE], ids=["in memory", "on disk"])
def test_a_restart_is_not_written_through_a_link(collect, tmp_path, contents):
    model = model_writing({"out": contents})
    state = collect({"out": contents})
    paths = restarts.paths_in(state[0].folder, model) if restarts.is_on_disk(state) else []
    (tmp_path / "spun_up").write_bytes(b"the user's")
    (tmp_path / "next_out").symlink_to(tmp_path / "spun_up")
    restarts.place_restart(state, paths, model, tmp_path)
    assert (tmp_path / "next_out").read_bytes() == contents
    assert (tmp_path / "spun_up").read_bytes() == b"the user's"


def test_pruning_leaves_the_users_files_in_the_store_alone(collect, store):
    users_files = {"notes.txt": b"notes", "spun_up/ocean": SMALL_FILE, "settings.json": b"{}"}
    restart = collect()[0]
    store.keep(restart)
    write_files(store.folder, users_files)
    store.prune(None, needed=())
    assert not store.has(restart)
    assert users_files.items() <= read_files(store.folder).items()


def test_pruning_a_restart_that_was_moved_and_linked_removes_only_the_link(
    collect, store, tmp_path
):
    restart = collect()[0]
    store.keep(restart)
    archive = restart.folder.rename(tmp_path / "archive")
    restart.folder.symlink_to(archive)
    store.prune(None, needed=())
    assert not restart.folder.is_symlink()
    assert sorted(read_files(archive).values()) == sorted(FOLDER.values())
