"""The dependency graph of a study's jobs, which both the Snakemake workflow and `calibrate` follow.

A study repeats an iteration of seven stages, from one or more starts, and then runs the final
stages that check and summarise the result.

A job halts if its result leaves later jobs nothing to do: the search has stopped, a step was
rejected, or a run has failed. The graph is told of this, and then skips those jobs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

from tipcal.methods.registry import method_of
from tipcal.search.scales import lacks_scale
from tipcal.stages.wiring import MEASURING_STAGES, SKIPPED_IF_HALTED, STAGE_INPUTS
from tipcal.study.comparison import Comparison
from tipcal.study.experiment import Experiment
from tipcal.study.study import CostStudy, Study
from tipcal.study.subsets import choose_subsets
from tipcal.tipping.question import Question


class Job(NamedTuple):
    """The identity of one job, which has one result."""

    owner: str
    """The folder of the job's study, which identifies that study."""
    stage: str
    start: int = 1
    """The number of the start, from 1."""
    number: int = 0
    """The number of the iteration, from 1. It is 0 for a job outside the iterations."""
    closing: bool = False
    """Whether it belongs to the extra, last iteration, which only measures the last proposal."""
    part: str = ""
    """The name of a part of a split stage. The job without a part pools the parts' results."""


Needs = dict[str, list[Job]]
"""The jobs whose results a job needs, under the names by which `perform` looks them up."""


class Graph(ABC):
    """The jobs of a study or a cost study, and their dependencies."""

    reported_stages: ClassVar = ("summary", "figures")
    """The stages whose results the report reads."""

    def __init__(self, study: Experiment[Any]) -> None:
        self.study = study
        self._halted_jobs: set[Job] = set()
        """The jobs whose halt cancels later stages of the same iteration."""
        self._final_updates: dict[int, Job] = {}
        """For each start that has stopped, the update at which it did."""

    @abstractmethod
    def all_jobs(self) -> Iterator[Job]:
        """Yield every job that would run if none halted, each after all those that it needs."""

    def count(self) -> int:
        """Return the number of `all_jobs`, which a large graph may only estimate."""
        return len(list(self.all_jobs()))

    @abstractmethod
    def simulates(self, job: Job) -> bool:
        """Return whether a job runs the model."""

    @abstractmethod
    def _all_needs(self, job: Job) -> Needs:
        """Return the jobs that `job` needs, including any that are skipped."""

    def job(self, stage: str, **fields: Any) -> Job:
        """Return this study's job for a stage, with any other `fields` of `Job`."""
        return Job(self.study.folder, stage, **fields)

    def jobs(self) -> Iterator[Job]:
        """Yield the jobs that are not skipped, by what is known when each one's turn comes."""
        return (job for job in self.all_jobs() if not self.skipped_because_of(job))

    def needs(self, job: Job) -> Needs:
        """Return the jobs whose results `job` needs, without those that are skipped.

        A job that is itself skipped needs only the job that halted, under the name "cause".
        """
        if halted_job := self.skipped_because_of(job):
            return {"cause": [halted_job]}
        needs = {}
        for name, needed_jobs in self._all_needs(job).items():
            if remaining := [
                needed for needed in needed_jobs if not self.skipped_because_of(needed)
            ]:
                needs[name] = remaining
        return needs

    def skipped_because_of(self, job: Job) -> Job | None:
        """Return the job whose halt causes `job` to be skipped, or None if it is not skipped."""
        final_update = self._final_updates.get(job.start)
        if final_update and job.number > final_update.number:
            return final_update
        if not self._halted_jobs:  # This saves time in a large graph of which nothing has run.
            return None
        for stage in SKIPPED_IF_HALTED.get(job.stage, ()):
            earlier_job = job._replace(stage=stage, part="")
            if earlier_job in self._halted_jobs:
                return earlier_job
        return None

    def record_outcome(self, job: Job, halts: bool) -> None:
        """Note whether a job's result halts, in place of whatever was noted of it before."""
        if job.stage in ("update", "scatter"):
            if halts and not self.skipped_because_of(job):
                self._final_updates[job.start] = job
            elif self._final_updates.get(job.start) == job:
                del self._final_updates[job.start]
        elif halts:
            self._halted_jobs.add(job)
        else:
            self._halted_jobs.discard(job)


def questions_asked(study: Study) -> list[Question]:
    """Return those of a study's questions that suit the ways in which its method may measure."""
    method = method_of(study)
    at_rest = not method.measures_threshold
    by_time_means = not at_rest or method.fallback_without_equilibrium(study) is not None
    return [question for question in study.questions if question.suits(at_rest, by_time_means)]


class StudyGraph(Graph):
    """The jobs of one calibration."""

    study: Study

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        method = method_of(study)
        self.parts = {stage: method.parts(stage, study) for stage in ("fixed_run", "varied_run")}
        """The names of the parts of each stage that can be split; none if it is not split."""
        self._iterations = study.settings.iterations
        start_count = study.settings.starts if self._iterations else 1
        self._starts = range(1, start_count + 1)
        self._simulating_stages = method.stages_that_run_model(study) | {
            "check",
            "sweep",
            "threshold",
            "forced",
        }
        self._must_find_scales = bool(
            lacks_scale(study.values[study.free_indices], study.bounds).any()
        )
        self._final_stages = ["check", "history"]
        if study.settings.sweep:
            self._final_stages.append("sweep")
        self._final_stages += dict.fromkeys(question.stage for question in questions_asked(study))
        self._final_stages.append("summary")

    def all_jobs(self) -> Iterator[Job]:
        for start in self._starts:
            for number in range(1, self._iterations + 2):
                yield from self.iteration(start, number, closing=number > self._iterations)
        yield from map(self.job, [*self._final_stages, "figures"])

    def iteration(self, start: int, number: int, closing: bool = False) -> Iterator[Job]:
        """Yield the jobs of one iteration of one start, in order."""
        if start > 1 and number == 1:
            yield self.iteration_job("update", start, 1)
            return
        for stage in MEASURING_STAGES if closing else STAGE_INPUTS:
            for part in [*self.parts.get(stage, ()), ""]:
                yield self.job(stage, start=start, number=number, closing=closing, part=part)

    def iteration_job(self, stage: str, start: int, number: int, closing: bool = False) -> Job:
        """Return the job that provides a stage's result in iteration `number` of a start.

        All starts share the first iteration of start 1. Only its update differs: a further start
        has the job `scatter` instead, which proposes a random point.
        """
        if start > 1 and number == 1:
            if stage == "update":
                stage = "scatter"
            else:
                start = 1
        return self.job(stage, start=start, number=number, closing=closing)

    def count(self) -> int:
        jobs_per_iteration = len(list(self.iteration(1, 1)))
        other_jobs = 7  # This is a rough allowance for the closing iteration and the final stages.
        return jobs_per_iteration * self._iterations * len(self._starts) + other_jobs

    def simulates(self, job: Job) -> bool:
        if self._pools_parts(job) or self.skipped_because_of(job):
            return False
        finds_scales = job.stage == "noise" and job.number == 1 and self._must_find_scales
        return job.stage in self._simulating_stages or finds_scales

    def _pools_parts(self, job: Job) -> bool:
        """Return whether a job only joins the results of the parts of its stage."""
        return bool(self.parts.get(job.stage)) and not job.part

    def _all_needs(self, job: Job) -> Needs:
        if job.stage == "scatter":
            return {"first": [self.iteration_job("update", start=1, number=1)]}
        if self._pools_parts(job):
            return {"parts": [job._replace(part=part) for part in self.parts[job.stage]]}
        if job.stage in STAGE_INPUTS:
            return self._needs_within_iteration(job)
        if job.stage == "check":
            return {"first": [self._var_fit(start=1, number=1)], "ends": self._last_jobs()}
        if job.stage == "history":
            return self._needs_of_history()
        return self._needs_after_check(job.stage)

    def _needs_within_iteration(self, job: Job) -> Needs:
        """Return the needs of one of an iteration's seven stages."""
        needs = {}
        for stage in STAGE_INPUTS[job.stage]:
            if stage != "update":
                needs[stage] = [job._replace(stage=stage, part="")]
            elif job.number > 1:
                needs[stage] = [self.iteration_job("update", job.start, job.number - 1)]
        latest = self.study.latest_study
        makes_first_members = job.stage in ("fixed_run", "varied_run") and job.number == 1
        if latest and makes_first_members and method_of(self.study).measures_threshold:
            # Both ends of a range begin with the same members, so these are run only once.
            source = "update" if job.stage == "varied_run" else "var_fit"
            same_job = self.iteration_job(source, 1, 1, job.closing)
            needs["latest"] = [same_job._replace(owner=latest.folder)]
        return needs

    def _needs_of_history(self) -> Needs:
        """Return every measurement of every start, how each start ended, and the final check."""
        numbers = range(1, self._iterations + 2)
        needs = {
            f"fits_{start}": [self._var_fit(start, number) for number in numbers]
            for start in self._starts
        }
        return needs | {"ends": self._last_jobs(), "check": [self.job("check")]}

    def _needs_after_check(self, stage: str) -> Needs:
        """Return the needs of the stage `sweep`, `threshold`, `forced`, `summary` or `figures`.

        A study of the range of thresholds finds the earliest one. A second study finds the latest,
        and its result is needed under the name "latest". The figures need several of its results.
        """
        if stage in ("sweep", "threshold"):
            needs = {"check": [self.job("check")]}
        elif stage == "forced":
            needs = {"check": [self.job("check")], "first": [self._var_fit(start=1, number=1)]}
        else:
            needs = {other: [self.job(other)] for other in self._final_stages if other != stage}
        latest = self.study.latest_study
        if latest is not None and stage in ("threshold", "forced", "summary"):
            needs["latest"] = [Job(latest.folder, stage)]
        elif latest is not None and stage == "figures":
            for other in ("check", "history", "threshold", "forced"):
                if other in self._final_stages:
                    needs[f"latest_{other}"] = [Job(latest.folder, other)]
        return needs

    def _var_fit(self, start: int, number: int) -> Job:
        """Return the job that measures the stability in one iteration of a start."""
        return self.iteration_job("var_fit", start, number, closing=number > self._iterations)

    def _last_jobs(self) -> list[Job]:
        """Return for each start the update at which it stopped, or else its last measurement."""
        last_fits = [self._var_fit(start, self._iterations + 1) for start in self._starts]
        return [self.skipped_because_of(fit) or fit for fit in last_fits]


class ComparisonGraph(Graph):
    """The two jobs that gather the studies of several scenarios: a summary, and figures."""

    study: Comparison

    def all_jobs(self) -> Iterator[Job]:
        return map(self.job, self.reported_stages)

    def simulates(self, job: Job) -> bool:
        return False

    def _all_needs(self, job: Job) -> Needs:
        """Return each scenario's summary under its name, or its forced runs under NAME/forced."""
        studies = self.study.studies
        if job.stage == "summary":
            return {name: [Job(study.folder, "summary")] for name, study in studies.items()}
        needs = {"summary": [self.job("summary")]}
        for name, study in studies.items():
            needs[f"{name}/forced"] = [Job(study.folder, "forced")]
            if study.latest_study is not None:
                needs[f"{name}/latest_forced"] = [Job(study.latest_study.folder, "forced")]
        return needs


class CostGraph(Graph):
    """The jobs of a cost study: a baseline, one for each subset of parameters, and a summary."""

    study: CostStudy
    reported_stages: ClassVar = ("cost", "cost_figures")

    def all_jobs(self) -> Iterator[Job]:
        yield self.job("baseline")
        yield from self._subset_jobs()
        yield self.job("cost")
        yield self.job("cost_figures")

    def simulates(self, job: Job) -> bool:
        return job.stage in ("baseline", "subset")

    def _all_needs(self, job: Job) -> Needs:
        if job.stage == "baseline":
            return {}
        if job.stage == "cost_figures":
            return {"cost": [self.job("cost")]}
        needs = {"baseline": [self.job("baseline")]}
        if job.stage == "cost":
            needs["subsets"] = self._subset_jobs()
        return needs

    def _subset_jobs(self) -> list[Job]:
        return [self.job("subset", part=name) for name in choose_subsets(self.study)]


def graph_of(study: Experiment[Any]) -> Graph:
    """Return the graph of a study, of a comparison or of a cost study."""
    if isinstance(study, Comparison):
        return ComparisonGraph(study)
    return StudyGraph(study) if isinstance(study, Study) else CostGraph(study)
