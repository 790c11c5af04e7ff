"""Where a job runs its model: its allocation, its folder, and the restarts that outlast it."""

import contextlib
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.model.executable import Executable
from tipcal.records.base import Record
from tipcal.simulation.external import Site
from tipcal.simulation.restarts import Restart, Store
from tipcal.stages.graph import Job
from tipcal.workflow.layout import path_of

_MPI = re.compile("mpirun|mpiexec|orterun|srun|aprun|jsrun|ibrun")


def uses_mpi(study: Experiment[Any]) -> bool:
    """Return whether the study's cores are MPI tasks, which may lie on several nodes."""
    given, model = study.resources, study.model
    launcher = isinstance(model, Executable) and _MPI.match(Path(model.command[0]).name)
    return given.cores > 1 and (bool(launcher) if given.mpi is None else given.mpi)


def allocation(study: Experiment[Any]) -> dict[str, Any]:
    """What to ask of Snakemake for a job that runs the model. MPI needs tasks, not threads."""
    given = study.resources
    wanted: dict[str, Any] = {"mem_mb": given.memory, "runtime": given.runtime}
    if given.memory_per_core is not None:  # Slurm takes the second; other schedulers the first.
        total = given.memory_per_core * given.cores
        wanted |= {"mem_mb": total, "mem_mb_per_cpu": given.memory_per_core}
    if uses_mpi(study):
        wanted |= {"mpi": "srun", "tasks": given.cores, "cpus_per_task": 1}
    return wanted


def store_of(root: str, job: Job) -> Store:
    return Store(Path(root, job.owner, "restarts").absolute())


@contextlib.contextmanager
def working(root: str, job: Job, cores: int | None) -> Iterator[Site]:
    """Each job has a folder of its own, so it can clear away what it left when it was killed."""
    name = path_of(job).removeprefix(f"{job.owner}/").removesuffix(".nc").replace("/", "-")
    scratch = Path(root, job.owner, "runs", name).absolute()
    shutil.rmtree(scratch, ignore_errors=True)
    yield Site(scratch, store_of(root, job), cores)
    for spent in (*scratch.glob("restart_*"), *scratch.glob("input_*")):
        shutil.rmtree(spent, ignore_errors=True)
    with contextlib.suppress(OSError):  # The folder of a failed run stays.
        scratch.rmdir()


def keep_restarts(site: Site, record: Record) -> None:
    """Before the record that names them is written."""
    for value in record.contents.values():
        if isinstance(value, Restart):
            site.store.keep(value)


def prune_restarts(
    store: Store, job: Job, given: Mapping[str, list[Any]], result: Any, first: Iterable[Any]
) -> None:
    """Keep the `first` iteration's, for a change of settings, and the last, for going on."""
    needed = _named([*first, result])
    if job.stage == "update":
        store.prune(_named(record for records in given.values() for record in records), needed)
    else:
        last = (fit for name, fits in given.items() if "fits" in name for fit in fits[-2:])
        store.prune(None, needed | _named([*last, *given["check"]]))


def _named(records: Iterable[Record]) -> set[str]:
    contents = (item for record in records for item in record.contents.items())
    return {value for name, value in contents if name.endswith("restart")}
