"""The jobs of a whole project, and which of their results on disk are current.

Each study has a graph of jobs, and its folder is the `owner` of those jobs. Each result carries a
stamp: the settings that it depends on, and digests (hashes) of its inputs. It is stale if these
differ from the present ones. A result halts if it leaves later jobs nothing to do, because the
search has stopped, a step was rejected or a run has failed.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from tipcal.errors import TipcalError
from tipcal.model.executable import Executable
from tipcal.stages.graph import Job, Needs, StudyGraph, graph_of
from tipcal.stages.wiring import describe_stage
from tipcal.study.comparison import Comparison
from tipcal.study.experiment import Experiment
from tipcal.study.project import Project
from tipcal.workflow.layout import Layout, iteration_job_of, owner_of, path_of
from tipcal.workflow.stamps import InputDigests, Stamp, digest_of, read_stamp

REPORT = Job("", "report")
"""The job that writes report.html. It alone belongs to no study."""


class Plan:
    """The graphs of all studies, shortened according to the current results on disk.

    Only a current result can halt a graph, so a study that is to be redone is planned in full.
    """

    def __init__(self, project: Project) -> None:
        self.project = project
        studies: list[Experiment[Any]] = [*project.searches, *project.comparisons.values()]
        self.layout = Layout(project.config.results, [each.name for each in studies], project.costs)
        experiments = [*studies, *project.costs.values()]
        self.graphs = {study.folder: graph_of(study) for study in experiments}
        self.root = self.layout.root
        """The folder of the results on disk, with any prefix from a Snakemake `module`."""
        self.is_forced: Callable[[str], bool] = lambda path: False
        """Tells whether the user has asked Snakemake to make a path again in any case."""
        self._cached_settings = cache(self._settings_of_stage)
        self._stamps: dict[Job, Stamp | None] = {}
        self._staleness: dict[Job, bool] = {}
        self._finished: set[Job] = set()
        self._to_redo: set[Job] = set()
        """The jobs that are stale or forced, or that depend on one which is."""
        self._assessed_owners: set[str] = set()

    def path(self, job: Job) -> str:
        """Return the path of a job's result on disk."""
        return f"{self.root}/{path_of(job)}"

    def job(self, stage: str, wildcards: Mapping[str, str]) -> Job:
        """Return the job that a rule's wildcards name, after assessing all that it depends on."""
        if stage == "report":
            self.assess_all()
            return REPORT
        owner = owner_of(wildcards)
        self._assess_study(owner)
        graph = self.graphs[owner]
        if "folder" not in wildcards:
            return graph.job(stage, part=wildcards.get("subset", ""))
        assert isinstance(graph, StudyGraph)
        return self._iteration_job(graph, stage, wildcards)

    def _iteration_job(self, graph: StudyGraph, stage: str, wildcards: Mapping[str, str]) -> Job:
        """Return the job of an iteration that the wildcards `folder` and `part` name."""
        iteration_limit = graph.study.settings.iterations
        named = iteration_job_of(stage, wildcards, iteration_limit)
        whole = graph.iteration_job(stage, named.start, named.number, named.closing)
        job = whole._replace(part=named.part)
        if job.start != named.start or job.part not in ["", *graph.parts.get(stage, ())]:
            path = f"{wildcards['folder']}/{stage}/{job.part}".rstrip("/")
            raise TipcalError(f"{job.owner} has no {path}")
        if job not in self._staleness:
            # The user may name a file of an iteration beyond the limit, which the graph omits.
            for number in range(iteration_limit + 1, job.number + 1):
                for earlier_job in graph.iteration(job.start, number):
                    self._assess(earlier_job)
        return job

    def assess_all(self) -> None:
        """Find out which results of the whole project are stale."""
        for owner in self.graphs:
            self._assess_study(owner)

    def _assess_study(self, owner: str) -> None:
        """Assess each job of one study, after those that it needs."""
        if owner in self._assessed_owners:
            return
        self._assessed_owners.add(owner)
        # A study needs those in its subfolders: its scenarios, or the latest end of its range.
        for other_owner in self.graphs:
            if other_owner.startswith(f"{owner}/"):
                self._assess_study(other_owner)
        for job in self.graphs[owner].jobs():
            self._assess(job)

    def _assess(self, job: Job) -> None:
        """Note whether a job's result is stale. If it will stand, tell its graph if it halts."""
        if job in self._staleness:
            return
        stamp = self.stamp(job)
        is_stale = stamp is not None and not self.is_current(job, stamp)
        self._staleness[job] = is_stale
        if is_stale or self._has_input_to_redo(job) or self.is_forced(self.path(job)):
            self._to_redo.add(job)
        elif stamp is not None and job != REPORT:
            self.graphs[job.owner].record_outcome(job, stamp.halts)

    def _has_input_to_redo(self, job: Job) -> bool:
        return bool(self._to_redo) and not self._to_redo.isdisjoint(self.input_jobs(job))

    def is_stale(self, job: Job) -> bool:
        """Return whether a job's result exists and must be made again."""
        self._assess(job)
        return self._staleness[job]

    def is_finished(self, job: Job) -> bool:
        """Return whether this run has made a job's result, or has done other work and kept it."""
        is_kept = job not in self._to_redo and self.stamp(job) is not None
        return job in self._finished or (
            bool(self._finished) and is_kept and not self.is_stale(job)
        )

    def needs(self, job: Job) -> Needs:
        """Return the jobs whose results `job` reads, grouped under the names of its inputs."""
        if job != REPORT:
            return self.graphs[job.owner].needs(job)
        needs = {}
        for owner, graph in self.graphs.items():
            for stage in graph.reported_stages:
                needs[f"{owner}/{stage}"] = [graph.job(stage)]
        return needs

    def input_jobs(self, job: Job) -> list[Job]:
        """Return the jobs whose results `job` reads, as one list."""
        return [input_job for group in self.needs(job).values() for input_job in group]

    def is_unnecessary(self, job: Job) -> bool:
        """Return whether an earlier result has halted, and left `job` nothing to do."""
        return job != REPORT and self.graphs[job.owner].skipped_because_of(job) is not None

    def register_result(self, job: Job) -> bool:
        """Return whether the result that `job` has just written halts, and tell its graph."""
        stamp = read_stamp(self.path(job))
        self._stamps[job] = stamp
        self._finished.add(job)
        halts = stamp is not None and stamp.halts
        if job != REPORT:
            self.graphs[job.owner].record_outcome(job, halts)
        return halts

    def stamp(self, job: Job) -> Stamp | None:
        """Return the stamp of a job's result, or None if there is no result. It is read once."""
        if job not in self._stamps:
            self._stamps[job] = read_stamp(self.path(job))
        return self._stamps[job]

    def input_digests(self, job: Job) -> InputDigests:
        """Return a digest for each named input of `job` whose files all exist.

        It is "" if those files carry no digests themselves, as in the results of version 0.1.
        """
        by_name = {}
        for name, input_jobs in self.needs(job).items():
            digests = [stamp.digest for stamp in map(self.stamp, input_jobs) if stamp]
            if len(digests) == len(input_jobs):
                by_name[name] = digest_of({"all": " ".join(digests)}) if any(digests) else ""
        return by_name

    def is_current(self, job: Job, stamp: Stamp) -> bool:
        """Return whether a result with this stamp may be kept.

        An external program that failed at its very start is always tried again, because the cause
        may lie outside the project, as with a missing licence.
        """
        if stamp.failed_at_start and isinstance(self.graphs[job.owner].study.model, Executable):
            return False
        return self.matches(job, stamp)

    def matches(self, job: Job, stamp: Stamp) -> bool:
        """Return whether a stamp shows the present settings and inputs of `job`."""
        if not self._has_present_settings(job, stamp):
            return False
        digests = self.input_digests(job)
        if stamp.made_from is None:  # A result of version 0.1 stands until an input is made again.
            return not any(digests.values())
        return all(stamp.made_from.get(name, digest) == digest for name, digest in digests.items())

    def _has_present_settings(self, job: Job, stamp: Stamp) -> bool:
        """Return whether a stamp's model, settings and iteration number are those of `job`."""
        if stamp.settings is None:
            return True
        stored = dict(stamp.settings)
        present = self.settings(job)
        if "derived" in present:  # Releases up to 0.2 did not store these facts.
            stored.setdefault("derived", present["derived"])
        if job != REPORT:
            source = self.graphs[job.owner].study.source
            # The same model may have had another fingerprint in version 0.1.
            if source.is_source_of(stored.get("model_hash", ""), self.path(job)):
                stored["model_hash"] = source.fingerprint
        # Dictionaries are equal in any order, but these two fix the order of stored arrays.
        has_same_order = all(
            list(stored.get(key) or ()) == list(present.get(key) or ())
            for key in ("parameters", "hold")
        )
        return stored == present and has_same_order and stamp.number == job.number

    def obsolete_files(self, owner: str) -> Iterator[str]:
        """Yield the paths of stale results whose jobs are unnecessary, and will not run again."""
        for job in filter(self.is_unnecessary, self.graphs[owner].all_jobs()):
            stamp = read_stamp(self.path(job))
            if stamp is not None and not self.is_current(job, stamp):
                yield self.path(job)

    def settings(self, job: Job) -> dict[str, Any]:
        """Return the settings that a job depends on, as its stamp must show them."""
        # All iterations after the first depend on the same settings.
        return self._cached_settings(job.owner, job.stage, min(job.number, 2))

    def _settings_of_stage(self, owner: str, stage: str, iteration: int) -> dict[str, Any]:
        """Return the settings of a stage. The report and the summary depend on all of theirs."""
        if owner == REPORT.owner:
            config = self.project.config.model_dump(mode="json", exclude_defaults=True)
            return config | {"results": None}  # Moving the results does not make them stale.
        study = self.graphs[owner].study
        if stage == "summary" or isinstance(study, Comparison):
            settings = study.settings.model_dump(mode="json", exclude_defaults=True)
            return settings | {"model_hash": study.source.fingerprint}
        return describe_stage(study, stage, iteration)
