"""Results that an earlier release stored must open, and be extended without being redone."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import tipcal
import tipcal.workflow.pipeline  # It reads the records, and so defines every kind.
from tipcal.records.base import Record

FORMATS = ["format_1"]


@pytest.mark.parametrize("name", FORMATS)
def test_every_stored_file_opens_whole(root, name):
    paths = sorted((root / "tests" / "data" / name).rglob("*.nc"))
    assert len(paths) > 20
    for path in paths:
        stored = tipcal.open_result(path)
        read = Record.from_dataset(stored).contents
        for variable in stored.data_vars:
            np.testing.assert_array_equal(read[variable], stored[variable])


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.slow
def test_a_stored_study_is_extended(root, name, workspace):
    shutil.copytree(root / "tests" / "data" / name, workspace.folder, dirs_exist_ok=True)
    for path in workspace.folder.rglob("*"):
        os.utime(path, (1e9, 1e9))  # git does not keep times
    config = workspace.folder / "config.yaml"
    config.write_text(config.read_text().replace("iterations: 1", "iterations: 6"))
    studies = ("paired", "paper")
    before = [tipcal.open_result(workspace.study(study, "history.nc")) for study in studies]

    remade = workspace.remade(*(f"results/studies/{study}/calibrated.yaml" for study in studies))
    assert not [file for file in remade if "/0001/" in file]
    for study, stored in zip(studies, before, strict=True):
        extended = tipcal.open_result(workspace.study(study, "history.nc"))
        np.testing.assert_allclose(extended.parameter_value[:2], stored.parameter_value)
        assert workspace.summary(study)["parameters"] == {"rate": 0.01}


def test_a_file_of_a_newer_format_or_of_none_is_refused(root, tmp_path):
    stored = tipcal.open_result(next((root / "tests" / "data").rglob("history.nc")))
    stored.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc")
    stored.drop_attrs().to_netcdf(tmp_path / "foreign.nc")
    with pytest.raises(tipcal.FormatError, match=r"format version 2.*Upgrade tipcal"):
        tipcal.open_result(tmp_path / "newer.nc")
    with pytest.raises(tipcal.FormatError, match="not a tipcal result"):
        tipcal.open_result(tmp_path / "foreign.nc")


@pytest.mark.slow
def test_a_whole_project_of_the_first_release_stays_current_and_extends(root, workspace):
    """It has built-in models, a stopped study's placeholders, figures and Snakemake's records."""
    subprocess.run(
        ["tar", "xf", root / "tests/data/format_1_project.tar.xz"], cwd=workspace.folder, check=True
    )
    for path in (workspace.folder / "results").rglob("*.nc"):
        stored = tipcal.open_result(path)
        assert set(stored.data_vars) <= Record.from_dataset(stored).contents.keys()
    assert "Nothing to be done" in workspace.run()

    stored = tipcal.open_result(workspace.study("box", "history.nc"))
    config = workspace.folder / "config.yaml"
    config.write_text(re.sub(r"iterations: \d", "iterations: 9", config.read_text()))
    remade = workspace.remade()
    assert not [file for file in remade if "/0001/" in file]
    assert {file for file in remade if "stopped" in file} == {
        "studies/stopped/check.nc",
        "studies/stopped/history.nc",
    }
    extended = tipcal.open_result(workspace.study("box", "history.nc"))
    np.testing.assert_array_equal(extended.parameter_value[:2], stored.parameter_value)
    assert workspace.summary("box")["parameters"] == {"K_N": 1}
    assert "Nothing to be done" in workspace.run()


@pytest.mark.slow
def test_a_threshold_that_was_stored_before_they_were_checked_is_unconfirmed(root, workspace):
    archive = root / "tests/data/format_1_threshold.tar.xz"
    subprocess.run(["tar", "xf", archive], cwd=workspace.folder, check=True)
    summary = workspace.study("well", "calibrated.yaml")
    stored = workspace.summary("well")["before"]
    assert not workspace.remade(str(summary.relative_to(workspace.folder)))
    summary.unlink()
    assert not workspace.remade()
    assert workspace.summary("well")["before"] == stored | dict.fromkeys(
        ["threshold_confirmed", "threshold_abrupt"]
    )
    assert "No plain runs were made" in (workspace.folder / "results/report.html").read_text()

    workspace.run("--forcerun", "find_threshold")
    assert workspace.summary("well")["before"]["threshold_confirmed"]


@pytest.mark.slow
def test_a_project_with_every_kind_of_study_opens_stays_current_and_extends(root, workspace):
    """The release at 90167cb made it: a direct study, a range, a kicked program and a record."""
    archive = root / "tests/data/format_1_methods.tar.xz"
    subprocess.run(["tar", "xf", archive], cwd=workspace.folder, check=True)
    for path in (workspace.folder / "results").rglob("*.nc"):
        stored = tipcal.open_result(path)
        assert stored.tipcal_version != tipcal.__version__
        read = Record.from_dataset(stored).contents
        for variable in stored.data_vars:
            np.testing.assert_array_equal(read[variable], stored[variable])
    assert "Nothing to be done" in workspace.run()

    studies = ("direct", "range", "range/latest", "pulse", "record")
    before = {name: tipcal.open_result(workspace.study(name, "history.nc")) for name in studies}
    config = workspace.folder / "config.yaml"
    config.write_text(config.read_text().replace("iterations: 1", "iterations: 12"))
    remade = workspace.remade(*(f"results/studies/{name}/calibrated.yaml" for name in studies))
    assert not [file for file in remade if "/0001/" in file]
    for name, stored in before.items():
        extended = tipcal.open_result(workspace.study(name, "history.nc"))
        np.testing.assert_allclose(extended.parameter_value[:2], stored.parameter_value)
    # Each ends where a study from scratch would. The lake is the tutorial's.
    assert workspace.summary("range")["threshold_range"] == pytest.approx([0.0475, 0.21], rel=0.01)
    assert workspace.summary("range")["before"]["threshold_confirmed"]
    assert workspace.summary("direct")["parameters"]["flushing"] == 0.1
    assert workspace.summary("pulse")["parameters"]["flushing"] == 0.1
    assert workspace.summary("record")["status"] == "target_reached"


@pytest.mark.slow
def test_a_project_with_forced_runs_opens_stays_current_and_extends(root, workspace):
    """The release at b1b1ec4 made it: a scenario, an ensemble and a forced record."""
    archive = root / "tests/data/format_1_forced.tar.xz"
    subprocess.run(["tar", "xf", archive], cwd=workspace.folder, check=True)
    for path in (workspace.folder / "results").rglob("*.nc"):
        stored = tipcal.open_result(path)
        read = Record.from_dataset(stored).contents
        for variable in stored.data_vars:
            np.testing.assert_array_equal(read[variable], stored[variable])
    assert "Nothing to be done" in workspace.run()

    # New files for the earliest end build on the stored ones for the latest, to the same result.
    names = "scenario", "ensemble", "record"
    summaries = {name: workspace.summary(name) for name in names}
    for name in ("forced.nc", "threshold.nc"):
        workspace.study("scenario", name).unlink()
    workspace.run(
        "--forcerun", "summarise", *(f"results/studies/{n}/calibrated.yaml" for n in names)
    )
    for name, stored in summaries.items():
        assert set(stored.pop("warnings")) <= set(workspace.summary(name)["warnings"])
        for key in stored.keys() - {
            "made_from",
            "tipcal_version",
            "model_steps",
            "confirmation_steps",
        }:
            assert_agree(workspace.summary(name)[key], stored[key])

    before = {name: tipcal.open_result(workspace.study(name, "history.nc")) for name in names}
    config = workspace.folder / "config.yaml"
    config.write_text(config.read_text().replace("iterations: 1", "iterations: 12"))
    assert not [file for file in workspace.remade() if "/0001/" in file]
    for name, stored in before.items():
        extended = tipcal.open_result(workspace.study(name, "history.nc"))
        np.testing.assert_allclose(extended.parameter_value[:2], stored.parameter_value)
        assert extended.sizes["iteration"] > 2
    # Each ends where a study from scratch does.
    assert workspace.summary("scenario")["tipping_time_range"] == pytest.approx([2055, 2186], abs=1)
    assert workspace.summary("ensemble")["threshold_range"] == pytest.approx(
        [0.043, 0.178], rel=0.06
    )
    assert workspace.summary("record")["best_fit"]["parameters"]["flushing"] == pytest.approx(
        0.4, rel=0.05
    )


ADDED_KEYS = "threshold_abrupt", "fate", "committed_time", "collapse_times", "noise_matters"


def assert_agree(new, old):
    if isinstance(old, dict):
        assert {key for key in new if key not in ADDED_KEYS} == set(old)
        new, old = [new[key] for key in old], list(old.values())
    if isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_agree(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-6) if isinstance(old, float) else old)
