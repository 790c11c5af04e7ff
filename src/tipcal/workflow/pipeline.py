"""What the rules call: each job's inputs and settings, and the running of it."""

import contextlib
import json
import math
import os
import threading
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

from tipcal.config.project import Project
from tipcal.config.study import Study
from tipcal.errors import FormatError, TipcalError
from tipcal.records import netcdf
from tipcal.records.base import Record
from tipcal.records.iteration import VarFit
from tipcal.records.labels import label
from tipcal.records.results import Cost
from tipcal.report.page import write_report
from tipcal.report.sentences import describe_range
from tipcal.report.terminal import describe_iteration
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.interrupt import Interrupted
from tipcal.stages.graph import Job, Needs, StudyGraph
from tipcal.stages.perform import perform
from tipcal.workflow.layout import owner_of, path_of
from tipcal.workflow.plan import REPORT, Plan
from tipcal.workflow.processes import in_new_process, prepare_server, simulate
from tipcal.workflow.sites import (
    allocation,
    keep_restarts,
    prune_restarts,
    store_of,
    uses_mpi,
    working,
)
from tipcal.workflow.stamps import FIGURES_STAMP, digest_of

_KEPT_FILES, _KEPT_BYTES = 64, 2**22  # Several jobs need each file, so the latest small ones stay.


class Pipeline(Plan):
    def __init__(self, project: Project, alone: bool = False, remote: bool = False) -> None:
        """A job that is `alone` has its process to itself. One that is `remote` is on a cluster."""
        super().__init__(project)
        self.jobs: dict[str, Job] = {}
        """Those that Snakemake has asked about, by their paths."""
        self._alone, self._remote, self._noticed = alone, remote, set[str]()
        self._kept: dict[Job, Record] = {}
        self._lock = threading.Lock()
        self._studies = [graph for graph in self.graphs.values() if isinstance(graph, StudyGraph)]

    def targets(self) -> list[str]:
        histories = [graph.job("history") for graph in self._studies]
        shown = [jobs[0] for jobs in self.needs(REPORT).values()]
        return [self._declared(job) for job in (REPORT, *histories, *shown)]

    def fanning_out(self, stage: str) -> list[str]:
        """The studies in which a run comes in parts."""
        return [graph.study.name for graph in self._studies if graph.parts[stage]]

    def noise_calibration_simulates(self) -> bool:
        return any(graph.simulates(graph.at("noise", 1, 1)) for graph in self._studies)

    def begin(self, jobs: Iterable[Job]) -> None:
        """Before these are run."""
        prepare_server(self.project, any(job.stage.endswith("figures") for job in jobs))

    def inputs(self, stage: str) -> Callable[[Any], list[str]]:
        def input_function(wildcards: Any) -> list[str]:
            job = self.job(stage, dict(wildcards.items()))
            self.jobs[self.path(job)] = job
            return list(map(self._declared, _shallow_first(self.needs(job))))

        return input_function

    def threads(self) -> Callable[[Any], int]:
        return lambda wildcards: self._study(wildcards).resources.cores

    def resources(self) -> dict[str, Callable[[Any], Any]]:
        """Of a job that runs the model."""
        return {
            key: lambda wildcards, key=key: allocation(self._study(wildcards)).get(key)  # type: ignore[misc]
            for key in ("mem_mb", "mem_mb_per_cpu", "runtime", "mpi", "tasks", "cpus_per_task")
        }

    def _study(self, wildcards: Any) -> Any:
        return self.graphs[owner_of(dict(wildcards.items()))].study

    def params(self, stage: str) -> Callable[[Any], str]:
        """A job's settings, for Snakemake's own report."""
        return lambda wildcards: json.dumps(self.settings(self.job(stage, dict(wildcards.items()))))

    def run(self, stage: str, wildcards: Any, threads: int | None = None) -> None:
        """Do a rule's job, with the `threads` that Snakemake has granted it."""
        try:
            job = self.job(stage, dict(wildcards.items()))
            for need in (need for jobs in self.needs(job).values() for need in jobs):
                stamp = self.stamp(need)
                if stamp is None or not self.fits(need, stamp, strictly=False):
                    raise FormatError(
                        f"{self.path(need)} is missing or stale. Run Snakemake again."
                    )
            if stage.endswith(("figures", "report")):
                self._present(job)
            else:
                self._compute(job, threads)
        except (TipcalError, Interrupted) as error:
            raise WorkflowError(str(error)) from None

    def _declared(self, job: Job) -> str:
        return f"{self.layout.root}/{path_of(job)}"

    def _compute(self, job: Job, threads: int | None) -> None:
        graph, path = self.graphs[job.owner], Path(self.path(job))
        given = {name: list(map(self._read, jobs)) for name, jobs in self.needs(job).items()}
        study, task = graph.study, partial(perform, job, given)
        if graph.simulates(job):
            # Snakemake counts only the threads of one node, and MPI tasks may lie on several.
            cores = None if self._remote and uses_mpi(study) else threads
            with working(self.root, job, cores) as site:
                result = simulate(task, study, site, self._alone)
                keep_restarts(site, result)
        else:
            result = task(study, partial(simulator_for, study))
        if job.stage == "summary":
            with netcdf.replacing(path) as temporary:
                stamped = result | {"made_from": self.lineage(job)}
                text = yaml.safe_dump(stamped, sort_keys=False, allow_unicode=True, width=100)
                temporary.write_text(text, "utf-8")
        else:
            self._write(job, result)
        store = store_of(self.root, job)
        if job.stage in ("update", "history") and store.folder.exists():
            first = (graph.job(stage, number=1) for stage in ("equilibrium", "var_fit"))
            prune_restarts(store, job, given, result, map(self._read, filter(self.stamp, first)))
        if job.stage == "history":
            for leftover in self.leftovers(job.owner):
                os.remove(leftover)
                with contextlib.suppress(OSError):  # Only empty folders go.
                    os.removedirs(os.path.dirname(leftover))
        self._tell(job, study, result)

    def _write(self, job: Job, record: Record) -> None:
        contents = record.contents
        dataset = label(
            record, self.graphs[job.owner].study, job.stage, job.number, self.settings(job)
        )
        dataset.attrs |= {"digest": digest_of(contents), "made_from": json.dumps(self.lineage(job))}
        netcdf.write(dataset, Path(self.path(job)))
        self._keep(job, dataset)

    def _read(self, job: Job) -> Any:
        if job.stage == "summary":
            return yaml.safe_load(Path(self.path(job)).read_text("utf-8"))
        return self._kept.get(job) or self._keep(job, netcdf.open_result(self.path(job)))

    def _keep(self, job: Job, dataset: Any) -> Record:
        """Once a job has read or written a file, it does not change again in this run."""
        try:
            record = Record.from_dataset(dataset)
        except FormatError as error:
            raise FormatError(f"{self.path(job)}: {error}") from None
        if os.path.getsize(self.path(job)) < _KEPT_BYTES:
            with self._lock:
                self._kept[job] = record
                if len(self._kept) > _KEPT_FILES:
                    del self._kept[next(iter(self._kept))]
        return record

    def _tell(self, job: Job, study: Any, result: Any) -> None:
        warnings = []
        if isinstance(result, VarFit):
            for notice in set(result.notice.splitlines()) - self._noticed:
                self._noticed.add(notice)
                logger.warning(notice)
            method, reason = result.progress.method, result.progress.method_reason
            choice = f"{study.name}: the {method} method is used, as {reason}."
            if method and choice not in self._noticed:
                self._noticed.add(choice)
                logger.info(choice)
            logger.info(describe_iteration(study, job, result))
        elif isinstance(result, Cost):
            (low, high), warnings = result.exponent_interval, result.warnings.splitlines()
            if math.isfinite(result.exponent):
                found = f"exponent {result.exponent:.2f} ({low:.2f} to {high:.2f})"
                logger.info(f"cost {study.name}: {found}")
        elif job.stage == "summary" and study.name in self.project.studies:
            say = logger.warning if result["status"] in ("failed", "infeasible") else logger.info
            say(f"{study.name}: {result['status']}. {result['reason']}")
            if "threshold_range" in result:
                logger.info(f"{study.name}: {describe_range(study, result)}")
            said = [e["in_words"] for e in result.get("observed", {}).values() if "in_words" in e]
            for text in (text for text in said if text not in result["warnings"]):
                logger.info(f"{study.name}: {text}")
            warnings = [text for text in result["warnings"] if text not in self._noticed]
        for text in warnings:
            logger.warning(
                f"{'' if isinstance(study, Study) else 'cost '}{study.name}: warning: {text}"
            )

    def _present(self, job: Job) -> None:
        files = {name: Path(self.path(jobs[0])) for name, jobs in self.needs(job).items()}
        output, lineage = Path(self.path(job)), json.dumps(self.lineage(job))
        if job == REPORT:
            write_report(self.project, files, lineage, output)
        else:
            in_new_process(partial(_draw, files, output), self.graphs[job.owner].study)
            (output / FIGURES_STAMP).write_text(lineage)


def _draw(files: dict[str, Path], folder: Path, study: Any, _: Any) -> None:
    from tipcal.report.figures import draw  # Only the server pays for importing matplotlib.

    draw(study, files, folder)


def _shallow_first(needs: Needs) -> list[Job]:
    """Snakemake resolves inputs by recursion, in order, which a long chain would overflow.

    So the last update comes after the other inputs; and where it is the only one, after earlier
    updates at halving distances. That keeps the depth logarithmic.
    """
    jobs = [job for name in sorted(needs, key=lambda name: name == "update") for job in needs[name]]
    if list(needs) == ["update"]:
        last = jobs[0].number
        marks = sorted({last >> bit << bit for bit in range(last.bit_length())} - {1})
        jobs = [*(jobs[0]._replace(number=number) for number in marks), *jobs]
    return list(dict.fromkeys(jobs))
