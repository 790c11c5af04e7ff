"""Where each job's result lives, and the patterns by which Snakemake knows it."""

import os
import re
from collections.abc import Iterable, Mapping

from tipcal.stages.graph import Job

FINAL = "final"
_FILES = {
    "scatter": "update.nc",
    "summary": "calibrated.yaml",
    "figures": "figures",
    "cost_figures": "figures",
    "report": "report.html",
}
_FURTHER_START = r"starts/\d+"
_ITERATION = r"iterations/(?!0000)\d{4}"


def path_of(job: Job) -> str:
    """From the results folder."""
    folders = [job.owner, f"starts/{job.start:03d}" * (job.start > 1)]
    if job.number:
        folders.append(FINAL if job.closing else f"iterations/{job.number:04d}")
    if job.part:
        folders.append("subsets" if job.stage == "subset" else job.stage)
    file = _FILES.get(job.stage, f"{job.part or job.stage}.nc")
    return "/".join(filter(None, [*folders, file]))


def owner_of(wildcards: Mapping[str, str]) -> str:
    return f"costs/{wildcards['cost']}" if "cost" in wildcards else f"studies/{wildcards['study']}"


def parse_folder(folder: str, iterations: int) -> tuple[int, int, bool]:
    """The start and the iteration that a folder holds, and whether it is the closing one."""
    words = folder.split("/")
    start, closing = int(words[1]) if words[0] == "starts" else 1, words[-1] == FINAL
    return start, iterations + 1 if closing else int(words[-1]), closing


def _one_of(wildcard: str, names: Iterable[str]) -> str:
    """It matches nothing if there are no names."""
    return f"{{{wildcard},{'|'.join(map(re.escape, names)) or '(?!)'}}}"


class Layout:
    """Where two rules' patterns overlap, `ruleorder` prefers the narrower one."""

    def __init__(self, results: str, studies: Iterable[str], costs: Iterable[str]) -> None:
        self.root = os.path.normpath(os.path.expanduser(results))
        self._studies, self._costs = list(studies), list(costs)

    def report(self) -> str:
        return f"{self.root}/report.html"

    def study(self, file: str, among: Iterable[str] | None = None) -> str:
        study = _one_of("study", self._studies if among is None else among)
        return f"{self.root}/studies/{study}/{file}"

    def stage(self, stage: str, among: Iterable[str] | None = None) -> str:
        folder = f"{{folder,({_FURTHER_START}/)?({_ITERATION}|{FINAL})}}"
        return self.study(f"{folder}/{stage}.nc", among)

    def run(self, stage: str) -> str:
        """A whole run, or one of its parts."""
        return self.stage(stage + "{part,(/[^/]+)?}")

    def scatter(self) -> str:
        return self.study(f"{{folder,{_FURTHER_START}/iterations/0001}}/update.nc")

    def cost(self, file: str) -> str:
        return f"{self.root}/costs/{_one_of('cost', self._costs)}/{file}"

    def subset(self) -> str:
        return self.cost("subsets/{subset,[^/]+}.nc")
