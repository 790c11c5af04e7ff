import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


class Workspace:
    """A folder in which the real Snakemake runs."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def configure(self, studies=None, **more):
        text = yaml.safe_dump({"studies": studies, **more}, sort_keys=False)
        (self.folder / "config.yaml").write_text(text)

    def command(self, *arguments, cores=2):
        snakefile = ["-s", ROOT / "Snakefile"] * (not (self.folder / "Snakefile").exists())
        return [sys.executable, "-m", "snakemake", *snakefile, "--cores", str(cores), *arguments]

    def run(self, *arguments, cores=2, succeeds=True):
        done = subprocess.run(
            self.command(*arguments, cores=cores),
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        assert (done.returncode == 0) == succeeds, done.stdout[-5000:]
        return done.stdout

    def stamps(self):
        files = (self.folder / "results").rglob("*.nc")
        return {str(f.relative_to(self.folder / "results")): f.stat().st_mtime_ns for f in files}

    def remade(self, *arguments):
        """The netCDF files that a run writes."""
        before = self.stamps()
        self.run(*arguments)
        return {name for name, stamp in self.stamps().items() if before.get(name) != stamp}

    def summary(self, study):
        return yaml.safe_load(self.study(study, "calibrated.yaml").read_text("utf-8"))

    def study(self, name, file):
        return self.folder / "results" / "studies" / name / file


@pytest.fixture
def workspace(tmp_path):
    return Workspace(tmp_path / "my project")


@pytest.fixture(scope="session")
def new_workspace(tmp_path_factory):
    return lambda: Workspace(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def fortran_example(tmp_path_factory):
    return built("fortran", "five_box", tmp_path_factory.mktemp("f"))


@pytest.fixture(scope="session")
def noisy_fortran(tmp_path_factory):
    return built("noisy_fortran", "stommel", tmp_path_factory.mktemp("f"))


def built(example, program, parent):
    """A copy of an example's folder, with its program compiled."""
    if shutil.which("gfortran") is None:
        assert not os.environ.get("CI"), "CI must install gfortran"
        pytest.skip("gfortran is not installed")
    folder = shutil.copytree(ROOT / "examples" / example, parent / "a b")
    subprocess.run(["gfortran", "-O2", "-o", program, f"{program}.f90"], cwd=folder, check=True)
    return folder
