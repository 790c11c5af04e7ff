"""The jobs of a whole project, and which of their results on disk are current."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.config.project import Project
from tipcal.errors import TipcalError
from tipcal.model.executable import Executable
from tipcal.stages.graph import Job, Needs, StudyGraph, graph_of
from tipcal.stages.wiring import settings_keys
from tipcal.workflow.layout import Layout, owner_of, parse_folder, path_of
from tipcal.workflow.stamps import Lineage, Stamp, digest_of, read_stamp

REPORT = Job("", "report")


class Plan:
    """A result is stale unless its stamp shows today's settings and today's inputs.

    Only a current result can halt a graph, so the plan of a study that is to be redone is whole.
    """

    def __init__(self, project: Project) -> None:
        self.project = project
        names = [study.name for study in project.searches]
        self.layout = Layout(project.config.results, names, project.costs)
        everything: list[Experiment[Any]] = [*project.searches, *project.costs.values()]
        self.graphs = {study.folder: graph_of(study) for study in everything}
        self.root = self.layout.root
        """Where the results really are: a Snakemake module may have a prefix."""
        self.is_forced: Callable[[str], bool] = lambda path: False
        self._settings = cache(self._describe)
        self._stamps: dict[Job, Stamp | None] = {}
        self._stale: dict[Job, bool] = {}
        self._due: set[Job] = set()
        """Those that are stale or forced, or that follow from one which is."""
        self._surveyed: set[str] = set()

    def path(self, job: Job) -> str:
        return f"{self.root}/{path_of(job)}"

    def job(self, stage: str, wildcards: Mapping[str, str]) -> Job:
        """The job that a rule's wildcards mean. All that it follows from has been assessed."""
        if stage == "report":
            self.survey()
            return REPORT
        owner = owner_of(wildcards)
        self.survey(owner)
        graph = self.graphs[owner]
        if "folder" not in wildcards:
            return graph.job(stage, part=wildcards.get("subset", ""))
        assert isinstance(graph, StudyGraph)
        last, part = graph.study.settings.iterations, wildcards.get("part", "").lstrip("/")
        start, number, closing = parse_folder(wildcards["folder"], last)
        job = graph.at(stage, start, number, closing)._replace(part=part)
        if job.start != start or part not in ["", *graph.parts.get(stage, ())]:
            raise TipcalError(f"{owner} has no {wildcards['folder']}/{stage}/{part}".rstrip("/"))
        for beyond in range(last + 1, number + 1) if job not in self._stale else ():
            for earlier in graph.iteration(start, beyond):
                self.is_stale(earlier)
        return job

    def survey(self, owner: str = "") -> None:
        """Assess each job of one study, or of all, after those that it needs."""
        if owner not in self._surveyed:
            self._surveyed.add(owner)
            for other in self.graphs:
                if not owner or other.startswith(f"{owner}/"):  # its companion
                    self.survey(other)
            for job in self.graphs[owner].jobs() if owner else ():
                self.is_stale(job)

    def needs(self, job: Job) -> Needs:
        if job != REPORT:
            return self.graphs[job.owner].needs(job)
        shown = {"studies": ("summary", "figures"), "costs": ("cost", "cost_figures")}
        return {
            f"{owner}/{stage}": [graph.job(stage)]
            for owner, graph in self.graphs.items()
            for stage in shown[owner.partition("/")[0]]
        }

    def is_pointless(self, job: Job) -> bool:
        return job != REPORT and self.graphs[job.owner].cause(job) is not None

    def is_stale(self, job: Job) -> bool:
        """Whether its result exists and must be made again."""
        if job not in self._stale:
            stamp = self.stamp(job)
            self._stale[job] = stamp is not None and not self.fits(job, stamp)
            upstream = self._due and any(
                j in self._due for js in self.needs(job).values() for j in js
            )
            if self._stale[job] or upstream or self.is_forced(self.path(job)):
                self._due.add(job)
            elif stamp is not None and job != REPORT:
                self.graphs[job.owner].learn(job, stamp.halts)
        return self._stale[job]

    def finish(self, job: Job) -> bool:
        """Take note of a new result. Returns whether it halts."""
        self._stamps[job] = stamp = read_stamp(self.path(job))
        halts = stamp is not None and stamp.halts
        if job != REPORT:
            self.graphs[job.owner].learn(job, halts)
        return halts

    def stamp(self, job: Job) -> Stamp | None:
        if job not in self._stamps:
            self._stamps[job] = read_stamp(self.path(job))
        return self._stamps[job]

    def lineage(self, job: Job) -> Lineage:
        """Of its needs, those that are all there; with nothing for results that bear no digest."""
        found = {}
        for name, jobs in self.needs(job).items():
            digests = [stamp.digest for stamp in map(self.stamp, jobs) if stamp]
            if len(digests) == len(jobs):
                found[name] = digest_of({"all": " ".join(digests)}) if any(digests) else ""
        return found

    def fits(self, job: Job, stamp: Stamp, strictly: bool = True) -> bool:
        """`strictly`, a program that never ran is tried again: the cause may lie outside it."""
        if stamp.settings is not None:
            stored, wanted = dict(stamp.settings), dict(self.settings(job))
            if job != REPORT:
                source = self.graphs[job.owner].study.source
                if source.has_made(stored.get("model_hash", ""), self.path(job)):
                    stored["model_hash"] = source.fingerprint
                if strictly and stamp.never_ran and isinstance(source.model, Executable):
                    return False
            in_order = all(
                list(stored.get(k) or ()) == list(wanted.get(k) or ())
                for k in ("parameters", "hold")
            )
            if stored != wanted or not in_order or stamp.number != job.number:
                return False
        lineage = self.lineage(job)
        if stamp.made_from is None:
            return not any(lineage.values())
        return all(stamp.made_from.get(name, digest) == digest for name, digest in lineage.items())

    def leftovers(self, owner: str) -> Iterator[str]:
        """Stale results of jobs that now have nothing to do, and so will not overwrite them."""
        for job in filter(self.is_pointless, self.graphs[owner].all_jobs()):
            stamp = read_stamp(self.path(job))
            if stamp is not None and not self.fits(job, stamp):
                yield self.path(job)

    def settings(self, job: Job) -> dict[str, Any]:
        """What its stamp must show."""
        return self._settings(job.owner, job.stage, min(job.number, 2))

    def _describe(self, owner: str, stage: str, number: int) -> dict[str, Any]:
        if not owner:
            whole = self.project.config.model_dump(mode="json", exclude_defaults=True)
            return whole | {"results": None}
        study = self.graphs[owner].study
        if stage != "summary":
            return study.describe(settings_keys(study, stage, number))
        whole = study.settings.model_dump(mode="json", exclude_defaults=True)
        return whole | {"model_hash": study.source.fingerprint}
