"""What the Snakefile's rules call: each job's inputs, settings and resources, and its execution.

Each result is written with its settings and with digests (hashes) of its inputs, from which `Plan`
later tells whether it is stale.
"""

import contextlib
import json
import os
import threading
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import yaml
from snakemake.exceptions import WorkflowError

from tipcal.errors import FormatError, TipcalError
from tipcal.records import netcdf
from tipcal.records.base import Record
from tipcal.records.fits import VarFit
from tipcal.records.results import Cost
from tipcal.report.page import write_report
from tipcal.report.terminal import closing_lines, say_at_once
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.interrupt import Interrupted
from tipcal.stages.graph import Job, Needs, StudyGraph
from tipcal.stages.perform import perform
from tipcal.study.experiment import Experiment
from tipcal.study.labels import label
from tipcal.study.project import Project
from tipcal.workflow.announcer import Announcer
from tipcal.workflow.layout import owner_of, path_of
from tipcal.workflow.plan import REPORT, Plan
from tipcal.workflow.processes import in_new_process, prepare_fork_server, simulate
from tipcal.workflow.sites import (
    RESOURCE_NAMES,
    keep_restarts,
    prune_restarts,
    requested_resources,
    restart_store,
    uses_mpi,
    working_site,
)
from tipcal.workflow.stamps import FIGURES_STAMP, digest_of

_MAX_CACHED_RECORDS = 64
"""Several jobs read each record, so this many of the latest stay in memory. Fewer would mean more
reading from disk, and more would take more memory."""

_MAX_CACHED_BYTES = 2**22
"""A record whose file is larger than this (4 MiB) is not cached, which bounds the cache's size."""


class Pipeline(Plan):
    """The plan of a project, with the means to carry it out."""

    def __init__(
        self, project: Project, is_single_job: bool = False, is_on_cluster: bool = False
    ) -> None:
        """`is_single_job` says that Snakemake started this process to run just one job."""
        super().__init__(project)
        self.jobs_by_path: dict[str, Job] = {}
        """The jobs that Snakemake has asked about, by the paths of their results."""
        self._is_single_job = is_single_job
        self._is_on_cluster = is_on_cluster
        self._announcer = Announcer()
        self._cached_records: dict[Job, Record] = {}
        self._cache_lock = threading.Lock()
        self._study_graphs = [
            graph for graph in self.graphs.values() if isinstance(graph, StudyGraph)
        ]

    def targets(self) -> list[str]:
        """Return the paths that the default rule asks for."""
        histories = [graph.job("history") for graph in self._study_graphs]
        return [self._rule_path(job) for job in (REPORT, *histories, *self.input_jobs(REPORT))]

    def studies_with_parts(self, stage: str) -> list[str]:
        """Return the names of the studies in which `stage` is split into several jobs."""
        return [graph.study.name for graph in self._study_graphs if graph.parts[stage]]

    def noise_calibration_simulates(self) -> bool:
        """Return whether any study runs its model in the stage `noise`."""
        return any(
            graph.simulates(graph.iteration_job("noise", 1, 1)) for graph in self._study_graphs
        )

    def prepare_for(self, jobs: Iterable[Job]) -> None:
        """Set up the server that forks processes, and start it if any of `jobs` draws figures."""
        draws_figures = any(job.stage.endswith("figures") for job in jobs)
        prepare_fork_server(self.project, start_now=draws_figures)

    def inputs(self, stage: str) -> Callable[[Any], list[str]]:
        """Return a rule's input function, which gives the input paths for its wildcards."""

        def input_function(wildcards: Any) -> list[str]:
            job = self._job_of_rule(stage, wildcards)
            self.jobs_by_path[self.path(job)] = job
            return [self._rule_path(need) for need in _ordered_to_limit_recursion(self.needs(job))]

        return input_function

    def params(self, stage: str) -> Callable[[Any], str]:
        """Return a function that gives a job's settings as JSON, for Snakemake's own report."""
        return lambda wildcards: json.dumps(self.settings(self._job_of_rule(stage, wildcards)))

    def threads(self) -> Callable[[Any], int]:
        """Return a function that gives the number of cores for a job that runs the model."""
        return lambda wildcards: self._study_of_rule(wildcards).resources.cores

    def resources(self) -> dict[str, Callable[[Any], Any]]:
        """Return, for each of Snakemake's resources, a function that gives a model run's amount."""

        def resource_function(name: str) -> Callable[[Any], Any]:
            return lambda wildcards: requested_resources(self._study_of_rule(wildcards)).get(name)

        return {name: resource_function(name) for name in RESOURCE_NAMES}

    def run(self, stage: str, wildcards: Any, threads: int | None = None) -> None:
        """Run a rule's job with the `threads` that Snakemake has granted, and write its result."""
        try:
            job = self._job_of_rule(stage, wildcards)
            self._require_current_inputs(job)
            if stage.endswith(("figures", "report")):
                self._write_figures_or_report(job)
            else:
                self._compute_and_store(job, threads)
        except (TipcalError, Interrupted) as error:
            raise WorkflowError(str(error)) from None

    def print_answers(self) -> None:
        """Print a few lines for each study whose summary is current. This ends a run."""
        for study in self.project.studies.values():
            job = self.graphs[study.folder].job("summary")
            if self.is_finished(job):
                lines = "\n  ".join(closing_lines(study, self._read(job)))
                say_at_once(f"\n{study.name}: {lines}")
        if self.is_finished(REPORT):
            say_at_once(f"\nThe report is {self.path(REPORT)}")

    def _job_of_rule(self, stage: str, wildcards: Any) -> Job:
        return self.job(stage, dict(wildcards.items()))

    def _study_of_rule(self, wildcards: Any) -> Experiment[Any]:
        return self.graphs[owner_of(dict(wildcards.items()))].study

    def _rule_path(self, job: Job) -> str:
        """Return a result's path as rules declare it, before any prefix from a `module`."""
        return f"{self.layout.root}/{path_of(job)}"

    def _require_current_inputs(self, job: Job) -> None:
        """Refuse to run `job` on inputs that were made with other settings or other inputs."""
        for input_job in self.input_jobs(job):
            stamp = self.stamp(input_job)
            if stamp is None or not self.matches(input_job, stamp):
                path = self.path(input_job)
                raise FormatError(f"{path} is missing or stale. Run Snakemake again.")

    def _compute_and_store(self, job: Job, threads: int | None) -> None:
        """Read a job's inputs, perform it, write its result, and tidy up after it."""
        inputs = {
            name: [self._read(input_job) for input_job in input_jobs]
            for name, input_jobs in self.needs(job).items()
        }
        result = self._compute(job, inputs, threads)
        if job.stage == "summary":
            self._write_summary(job, result)
        else:
            self._write_record(job, result)
        if job.stage in ("update", "history"):
            self._prune_restarts(job, inputs, result)
        if job.stage == "history":
            self._remove_obsolete_files(job.owner)
        self._announce(job, result)

    def _compute(self, job: Job, inputs: dict[str, list[Any]], threads: int | None) -> Any:
        """Return a job's result. A job that runs the model gets a working folder of its own."""
        graph = self.graphs[job.owner]
        study = graph.study
        task = partial(perform, job, inputs, say=say_at_once)
        if not graph.simulates(job):
            return task(study, partial(simulator_for, study.setup))
        # Snakemake counts only the threads of one node, and MPI tasks may lie on several.
        cores = None if self._is_on_cluster and uses_mpi(study) else threads
        with working_site(self.root, job, cores) as site:
            result = simulate(task, study, site, self._is_single_job)
            keep_restarts(site, result)
        return result

    def _write_summary(self, job: Job, summary: dict[str, Any]) -> None:
        """Write calibrated.yaml, with the digests of its inputs."""
        stamped = summary | {"made_from": self.input_digests(job)}
        text = yaml.safe_dump(stamped, sort_keys=False, allow_unicode=True, width=100)
        with netcdf.replacing(Path(self.path(job))) as temporary:
            temporary.write_text(text, "utf-8")

    def _write_record(self, job: Job, record: Record) -> None:
        """Write a netCDF file, with its settings, its own digest and those of its inputs."""
        study = self.graphs[job.owner].study
        dataset = label(record, study, job.stage, job.number, self.settings(job))
        dataset.attrs["digest"] = digest_of(record.contents)
        dataset.attrs["made_from"] = json.dumps(self.input_digests(job))
        netcdf.write(dataset, Path(self.path(job)))
        self._decode_and_cache(job, dataset)

    def _read(self, job: Job) -> Any:
        """Return a job's stored result: a record, or the contents of calibrated.yaml."""
        path = self.path(job)
        if job.stage == "summary":
            return yaml.safe_load(Path(path).read_text("utf-8"))
        return self._cached_records.get(job) or self._decode_and_cache(
            job, netcdf.open_result(path)
        )

    def _decode_and_cache(self, job: Job, dataset: xr.Dataset) -> Record:
        """Return the record in a job's dataset, and cache it if it is small.

        That is safe because a file does not change again in a run once it has been read or written.
        """
        try:
            record = Record.from_dataset(dataset)
        except FormatError as error:
            raise FormatError(f"{self.path(job)}: {error}") from None
        if os.path.getsize(self.path(job)) < _MAX_CACHED_BYTES:
            with self._cache_lock:
                self._cached_records[job] = record
                if len(self._cached_records) > _MAX_CACHED_RECORDS:
                    oldest = next(iter(self._cached_records))
                    del self._cached_records[oldest]
        return record

    def _prune_restarts(self, job: Job, inputs: dict[str, list[Any]], result: Record) -> None:
        """Delete those restart files of an external program that the study no longer needs."""
        store = restart_store(self.root, job)
        if not store.folder.exists():
            return
        graph = self.graphs[job.owner]
        first_jobs = [graph.job(stage, number=1) for stage in ("equilibrium", "var_fit")]
        first_iteration = [self._read(first) for first in first_jobs if self.stamp(first)]
        prune_restarts(store, job, inputs, keep=[*first_iteration, result])

    def _remove_obsolete_files(self, owner: str) -> None:
        """Delete a study's stale results that no job will replace, and folders left empty."""
        for path in self.obsolete_files(owner):
            os.remove(path)
            with contextlib.suppress(OSError):  # This is raised if the folder is not empty.
                os.removedirs(os.path.dirname(path))

    def _announce(self, job: Job, result: Any) -> None:
        """Print a result in the terminal, if it is of a kind that the user follows."""
        study: Any = self.graphs[job.owner].study
        if isinstance(result, VarFit):
            self._announcer.announce_iteration(study, job, result)
        elif isinstance(result, Cost):
            self._announcer.announce_cost(study, result)
        elif job.stage == "summary" and study.name in self.project.studies:
            # The second search of a range is not among those, and is announced with the first.
            self._announcer.announce_summary(study, result)

    def _write_figures_or_report(self, job: Job) -> None:
        """Write a study's folder of figures or report.html, with the digests of the inputs."""
        files = {name: Path(self.path(jobs[0])) for name, jobs in self.needs(job).items()}
        output = Path(self.path(job))
        made_from = json.dumps(self.input_digests(job))
        if job == REPORT:
            write_report(self.project, files, made_from, output)
        else:
            in_new_process(partial(_draw, files, output), self.graphs[job.owner].study)
            (output / FIGURES_STAMP).write_text(made_from)


def _draw(files: dict[str, Path], folder: Path, study: Any, _new_simulator: Any) -> None:
    """Draw a study's figures. With its first two arguments bound, this is a `Task`."""
    from tipcal.report.figures import draw  # The main process is spared importing matplotlib.

    draw(study, files, folder)


def _ordered_to_limit_recursion(needs: Needs) -> list[Job]:
    """Return a job's inputs in an order that keeps Snakemake's recursion shallow.

    Snakemake resolves inputs depth first and in order, so a long chain of iterations would overflow
    the stack. The previous iteration's `update` therefore comes after the other inputs. Where it is
    the only input, earlier updates are listed before it: for update 13, these are 8 and 12. Each is
    then resolved from one not far before it, and the depth grows only logarithmically.
    """
    jobs = [job for name, group in needs.items() if name != "update" for job in group]
    updates = needs.get("update", [])
    if list(needs) == ["update"]:
        last = updates[0].number
        rounded_down = {last - last % 2**power for power in range(last.bit_length())}
        jobs = [updates[0]._replace(number=number) for number in sorted(rounded_down - {1})]
    return list(dict.fromkeys([*jobs, *updates]))
