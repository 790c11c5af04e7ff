"""Where each job's result is stored, and the wildcard patterns by which Snakemake knows it.

A study has the folder studies/NAME, and a cost study has costs/NAME. That folder is the `owner` of
its jobs. Within a study's folder:

    iterations/0003/STAGE.nc            the result of one stage of an iteration
    iterations/0003/STAGE/PART.nc       one part of a stage that runs as several jobs
    final/STAGE.nc                      the closing iteration, which only measures the last step
    starts/002/iterations/...           a further start
    history.nc, calibrated.yaml, ...    the results of the whole study
"""

import os
import re
from collections.abc import Iterable, Mapping

from tipcal.stages.graph import Job

_CLOSING_FOLDER = "final"
_FURTHER_START_PATTERN = r"starts/\d+"
_ITERATION_PATTERN = r"iterations/(?!0000)\d{4}"

_FILE_NAMES = {
    "scatter": "update.nc",
    "summary": "calibrated.yaml",
    "figures": "figures",
    "cost_figures": "figures",
    "report": "report.html",
}
"""The stages whose result is not called STAGE.nc."""


def path_of(job: Job) -> str:
    """Return the path of a job's result, relative to the folder of all results."""
    folders = [job.owner] if job.owner else []
    if job.start > 1:
        folders.append(f"starts/{job.start:03d}")
    if job.number:
        folders.append(_CLOSING_FOLDER if job.closing else f"iterations/{job.number:04d}")
    if job.part:
        folders.append("subsets" if job.stage == "subset" else job.stage)
    file = _FILE_NAMES.get(job.stage, f"{job.part or job.stage}.nc")
    return "/".join([*folders, file])


def owner_of(wildcards: Mapping[str, str]) -> str:
    """Return the folder of the study or cost study that a rule's wildcards name."""
    return f"costs/{wildcards['cost']}" if "cost" in wildcards else f"studies/{wildcards['study']}"


def iteration_job_of(stage: str, wildcards: Mapping[str, str], iteration_limit: int) -> Job:
    """Return the job that a rule's wildcards name, in a `folder` such as "iterations/0003"."""
    names = wildcards["folder"].split("/")
    start = int(names[1]) if names[0] == "starts" else 1
    closing = names[-1] == _CLOSING_FOLDER
    number = iteration_limit + 1 if closing else int(names[-1])
    part = wildcards.get("part", "").lstrip("/")
    return Job(owner_of(wildcards), stage, start, number, closing, part)


def _wildcard(name: str, pattern: str) -> str:
    """Return a Snakemake wildcard that is constrained by a regular expression."""
    return "{" + name + "," + pattern + "}"


def _one_of(choices: Iterable[str]) -> str:
    """Return a regular expression that matches any of `choices`, or nothing if there are none."""
    return "|".join(map(re.escape, choices)) or "(?!)"


class Layout:
    """The output patterns of the rules. Where two overlap, `ruleorder` prefers the narrower one."""

    def __init__(self, results: str, studies: Iterable[str], costs: Iterable[str]) -> None:
        self.root = os.path.normpath(os.path.expanduser(results))
        self._study_names = list(studies)
        self._cost_study_names = list(costs)

    def report(self) -> str:
        """Return the path of the one report on all studies."""
        return f"{self.root}/report.html"

    def study(self, file: str, among: Iterable[str] | None = None) -> str:
        """Return the pattern for a file in the folder of any study, or of one `among` these."""
        study = _wildcard("study", _one_of(self._study_names if among is None else among))
        return f"{self.root}/studies/{study}/{file}"

    def stage(self, stage: str, among: Iterable[str] | None = None) -> str:
        """Return the pattern for a stage's result in any iteration."""
        pattern = f"({_FURTHER_START_PATTERN}/)?({_ITERATION_PATTERN}|{_CLOSING_FOLDER})"
        return self.study(f"{_wildcard('folder', pattern)}/{stage}.nc", among)

    def run(self, stage: str) -> str:
        """Return the pattern for a stage that runs the model, either whole or as one part."""
        return self.stage(stage + _wildcard("part", "(/[^/]+)?"))

    def scatter(self) -> str:
        """Return the pattern for the first update of a further start, which sets its parameters."""
        folder = _wildcard("folder", f"{_FURTHER_START_PATTERN}/iterations/0001")
        return self.study(f"{folder}/update.nc")

    def cost(self, file: str) -> str:
        """Return the pattern for a file in the folder of any cost study."""
        return f"{self.root}/costs/{_wildcard('cost', _one_of(self._cost_study_names))}/{file}"

    def subset(self) -> str:
        """Return the pattern for a cost study's result on one subset of the parameters."""
        return self.cost(f"subsets/{_wildcard('subset', '[^/]+')}.nc")
