"""The jobs of a study, and what each needs. The workflow and `calibrate` both walk this graph."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

from tipcal.config.experiment import Experiment
from tipcal.config.study import CostStudy, Study
from tipcal.config.subsets import choose_subsets
from tipcal.methods.registry import method_of
from tipcal.search.scales import lacks_scale
from tipcal.stages.wiring import CUT_BY, MEASURING, NEEDS


class Job(NamedTuple):
    owner: str
    """The folder of its study."""
    stage: str
    start: int = 1
    number: int = 0
    """The iteration, from 1; 0 outside the iterations."""
    closing: bool = False
    """It only measures the last proposal."""
    part: str = ""
    """Which job of a stage that fans out. The job without a part pools them."""


Needs = dict[str, list[Job]]


class Graph(ABC):
    """It shrinks as it is told of jobs that halted: these leave later ones nothing to do."""

    def __init__(self, study: Experiment[Any]) -> None:
        self.study = study
        self._halted: set[Job] = set()
        self._stops: dict[int, Job] = {}

    @abstractmethod
    def all_jobs(self) -> Iterator[Job]:
        """Those of a study that never halts, each after all that it needs."""

    @abstractmethod
    def count(self) -> int:
        """Near enough for a limit or an estimate."""

    @abstractmethod
    def simulates(self, job: Job) -> bool:
        """Whether it runs the model."""

    @abstractmethod
    def _needs(self, job: Job) -> Needs: ...

    def job(self, stage: str, **more: Any) -> Job:
        return Job(self.study.folder, stage, **more)

    def jobs(self) -> Iterator[Job]:
        """Those that have work to do, by what is known when their turn comes."""
        return (job for job in self.all_jobs() if not self.cause(job))

    def needs(self, job: Job) -> Needs:
        """A job with nothing to do needs only the reason for that."""
        if cause := self.cause(job):
            return {"cause": [cause]}
        needs = {k: [j for j in jobs if not self.cause(j)] for k, jobs in self._needs(job).items()}
        return {name: jobs for name, jobs in needs.items() if jobs}

    def cause(self, job: Job) -> Job | None:
        """The job whose halt left this one nothing to do."""
        stop = self._stops.get(job.start)
        if stop and job.number > stop.number:
            return stop
        earlier = (job._replace(stage=stage, part="") for stage in CUT_BY.get(job.stage, ()))
        return (
            next((other for other in earlier if other in self._halted), None)
            if self._halted
            else None
        )

    def learn(self, job: Job, halts: bool) -> None:
        if job.stage not in ("update", "scatter"):
            (self._halted.add if halts else self._halted.discard)(job)
        elif halts and not self.cause(job):
            self._stops[job.start] = job
        elif self._stops.get(job.start) == job:
            del self._stops[job.start]


class StudyGraph(Graph):
    study: Study

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        method, self._last = method_of(study), study.settings.iterations
        self.parts = {stage: method.parts(stage, study) for stage in ("fixed_run", "varied_run")}
        self._starts = range(1, (study.settings.starts if self._last else 1) + 1)
        self._simulating = method.simulating(study) | {"check", "sweep", "threshold"}
        extras = {"sweep": study.settings.sweep, "threshold": study.threshold}
        self._closers = ["check", "history", *(name for name in extras if extras[name]), "summary"]
        self._finds_scales = bool(lacks_scale(study.values[study.free], study.bounds).any())

    def all_jobs(self) -> Iterator[Job]:
        for start in self._starts:
            for number in range(1, self._last + 2):
                yield from self.iteration(start, number, closing=number > self._last)
        yield from map(self.job, [*self._closers, "figures"])

    def iteration(self, start: int, number: int, closing: bool = False) -> Iterator[Job]:
        if start > 1 and number == 1:
            yield self.at("update", start, 1)
            return
        for stage in MEASURING if closing else NEEDS:
            for part in [*self.parts.get(stage, ()), ""]:
                yield Job(self.study.folder, stage, start, number, closing, part)

    def at(self, stage: str, start: int, number: int, closing: bool = False) -> Job:
        """All starts share the first iteration, but for its update."""
        if start > 1 and number == 1:
            stage, start = ("scatter", start) if stage == "update" else (stage, 1)
        return Job(self.study.folder, stage, start, number, closing)

    def count(self) -> int:
        return len(list(self.iteration(1, 1))) * self._last * len(self._starts) + 7

    def simulates(self, job: Job) -> bool:
        pools = self.parts.get(job.stage) and not job.part
        scales = job.stage == "noise" and job.number == 1 and self._finds_scales
        return (job.stage in self._simulating or scales) and not pools and not self.cause(job)

    def _needs(self, job: Job) -> Needs:
        if job.stage == "scatter":
            return {"first": [self.at("update", 1, 1)]}
        if self.parts.get(job.stage) and not job.part:
            return {"parts": [job._replace(part=part) for part in self.parts[job.stage]]}
        if job.stage in NEEDS:
            needs = {stage: [job._replace(stage=stage, part="")] for stage in NEEDS[job.stage]}
            if "update" in needs:
                needs["update"] = [self.at("update", job.start, job.number - 1)] * (job.number > 1)
            return needs
        if job.stage == "check":
            return {"first": [self._fit(1, 1)], "ends": self._ends()}
        if job.stage == "history":
            numbers = range(1, self._last + 2)
            chains = {f"fits_{s}": [self._fit(s, n) for n in numbers] for s in self._starts}
            return {**chains, "ends": self._ends(), "check": [self.job("check")]}
        if job.stage in ("sweep", "threshold"):
            needs = {"check": [self.job("check")]}
        else:
            needs = {stage: [self.job(stage)] for stage in self._closers if stage != job.stage}
        if self.study.latest_study is not None and job.stage != "sweep":
            stage = "summary" if job.stage == "summary" else "threshold"
            needs["latest"] = [Job(self.study.latest_study.folder, stage)]
        return needs

    def _fit(self, start: int, number: int) -> Job:
        return self.at("var_fit", start, number, closing=number > self._last)

    def _ends(self) -> list[Job]:
        """For each start, the update at which it stopped, or else the closing fit."""
        closing = [self._fit(start, self._last + 1) for start in self._starts]
        return [self.cause(fit) or fit for fit in closing]


class CostGraph(Graph):
    study: CostStudy

    def all_jobs(self) -> Iterator[Job]:
        yield self.job("baseline")
        yield from (self.job("subset", part=name) for name in choose_subsets(self.study))
        yield from map(self.job, ("cost", "cost_figures"))

    def count(self) -> int:
        return len(list(self.all_jobs()))

    def simulates(self, job: Job) -> bool:
        return job.stage in ("baseline", "subset")

    def _needs(self, job: Job) -> Needs:
        if job.stage == "cost_figures":
            return {"cost": [self.job("cost")]}
        needs = {"baseline": [self.job("baseline")] * (job.stage != "baseline")}
        if job.stage == "cost":
            needs["subsets"] = [other for other in self.all_jobs() if other.part]
        return needs


def graph_of(study: Experiment[Any]) -> Graph:
    return StudyGraph(study) if isinstance(study, Study) else CostGraph(study)
