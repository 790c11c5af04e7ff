import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CONDA_NAMES = {"matplotlib-base": "matplotlib", "snakemake-minimal": "snakemake"}


@pytest.fixture(scope="module")
def project(root):
    return tomllib.loads((root / "pyproject.toml").read_text())["project"]


def by_name(lines):
    parsed = (Requirement(line) for line in lines if not line.startswith("#"))
    return {canonicalize_name(CONDA_NAMES.get(r.name, r.name)): r.specifier for r in parsed}


def test_the_conda_file_is_in_step_with_pyproject(root, project):
    conda = by_name(
        yaml.safe_load((root / "envs" / "environment.yaml").read_text())["dependencies"]
    )
    wanted = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
    assert conda == by_name([*wanted, "pip", "python" + project["requires-python"]])


def test_the_pins_satisfy_pyproject(root, project):
    pins = by_name(line for f in root.glob("envs/*.txt") for line in f.read_text().splitlines())
    extras = [line for extra in project["optional-dependencies"].values() for line in extra]
    for name, allowed in by_name([*project["dependencies"], *extras]).items():
        assert next(iter(pins[name])).version in allowed


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_package_runs_in_an_empty_folder(root, tmp_path, source):
    """The new environment borrows this one's dependencies, so no network is needed."""
    if source == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    environment = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    hidden = shutil.ignore_patterns(".*", "__pycache__", "results", "tests")
    copy = shutil.copytree(root, tmp_path / "source", ignore=hidden)
    offline = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    run(sys.executable, "-m", "venv", "--without-pip", "new")
    (packages,) = tmp_path.glob("new/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_paths()["purelib"])
    python = tmp_path / "new" / "bin" / "python"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", *offline, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=tipcal", "-c", "user.email=tipcal@example.invalid"]
        for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
            run("git", *arguments, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(python, "-m", "pip", "install", *offline, "--ignore-installed", package)
    shutil.rmtree(copy)

    empty = tmp_path / "empty folder"
    empty.mkdir()
    assert run(python, "-c", "import tipcal; print(tipcal.snakefile())").startswith(str(packages))
    if source == "wheel":
        run(python.with_name("tipcal"), "init", "--model", cwd=empty)
        run(python, "-m", "snakemake", "--cores", "2", cwd=empty)
        assert "The model tips at monsoon" in (empty / "results" / "report.html").read_text("utf-8")
    else:
        run(python.with_name("tipcal"), "init", cwd=empty)
        history = "results/studies/amoc/iterations/0001/update.nc"
        run(python, "-m", "snakemake", "--cores", "2", history, cwd=empty)
        assert (empty / history).is_file()
    assert {path.name for path in empty.glob("profiles/*")} == {"default", "generic", "slurm"}
