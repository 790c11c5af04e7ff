"""Where a job runs its model: the resources that it asks for, its folder, and its restart files.

Each study keeps its restarts in a `RestartStore` on disk, and its records refer to them by name.
"""

import contextlib
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tipcal.model.executable import Executable
from tipcal.records.base import Record
from tipcal.simulation.external import Site
from tipcal.simulation.restarts import Restart, RestartStore
from tipcal.stages.graph import Job
from tipcal.study.experiment import Experiment
from tipcal.workflow.layout import path_of

RESOURCE_NAMES = ("mem_mb", "mem_mb_per_cpu", "runtime", "mpi", "tasks", "cpus_per_task")
"""The names, in Snakemake, of all the resources that `requested_resources` may set."""

_MPI_LAUNCHERS = re.compile("mpirun|mpiexec|orterun|srun|aprun|jsrun|ibrun")


def uses_mpi(study: Experiment[Any]) -> bool:
    """Return whether the study's cores are MPI tasks, which may lie on several nodes.

    Unless the user has said so, this is judged by the command that starts the program.
    """
    resources = study.resources
    if resources.cores <= 1:
        return False
    if resources.mpi is not None:
        return resources.mpi
    model = study.model
    return isinstance(model, Executable) and bool(_MPI_LAUNCHERS.match(Path(model.command[0]).name))


def requested_resources(study: Experiment[Any]) -> dict[str, Any]:
    """Return the resources to ask of Snakemake for a job that runs the model."""
    resources = study.resources
    request: dict[str, Any] = {"mem_mb": resources.memory, "runtime": resources.runtime}
    if resources.memory_per_core is not None:
        # Slurm uses the memory for each core, and other schedulers use the total.
        request["mem_mb"] = resources.memory_per_core * resources.cores
        request["mem_mb_per_cpu"] = resources.memory_per_core
    if uses_mpi(study):
        request |= {"mpi": "srun", "tasks": resources.cores, "cpus_per_task": 1}
    return request


def restart_store(root: str, job: Job) -> RestartStore:
    """Return the store of the study that `job` belongs to. `root` is the folder of all results."""
    return RestartStore(Path(root, job.owner, "restarts").absolute())


@contextlib.contextmanager
def working_site(root: str, job: Job, cores: int | None) -> Iterator[Site]:
    """Yield a job's scratch folder, restart store and cores, and clean the folder afterwards.

    The folder is named after the job, so a job that was killed clears its remains when it reruns.
    """
    name = path_of(job).removeprefix(f"{job.owner}/").removesuffix(".nc").replace("/", "-")
    scratch = Path(root, job.owner, "runs", name).absolute()
    shutil.rmtree(scratch, ignore_errors=True)
    yield Site(scratch, restart_store(root, job), cores, f"{job.owner.partition('/')[2]} {name}")
    for temporary in (*scratch.glob("restart_*"), *scratch.glob("input_*")):
        shutil.rmtree(temporary, ignore_errors=True)
    with contextlib.suppress(OSError):  # It is not empty if a failed run is kept for inspection.
        scratch.rmdir()


def keep_restarts(site: Site, record: Record) -> None:
    """Put the restarts that `record` names into the store. Call this before it is written."""
    for value in record.contents.values():
        if isinstance(value, Restart):
            site.store.keep(value)


def prune_restarts(
    store: RestartStore, job: Job, inputs: Mapping[str, list[Any]], keep: Iterable[Record]
) -> None:
    """Delete restarts after a `job`, except those that the records in `keep` name.

    After an `update`, which ends an iteration, the restarts of its `inputs` are deleted. After the
    `history`, which ends the search, all are deleted but those of the final check and of the last
    two iterations of each start. From these the search can be extended.
    """
    needed = _restart_names(keep)
    if job.stage == "update":
        input_records = [record for records in inputs.values() for record in records]
        store.prune(_restart_names(input_records), needed)
    else:
        last_fits = [fit for name, fits in inputs.items() if "fits" in name for fit in fits[-2:]]
        store.prune(None, needed | _restart_names([*last_fits, *inputs["check"]]))


def _restart_names(records: Iterable[Record]) -> set[str]:
    """Return the names of all restarts that these records refer to."""
    return {
        value
        for record in records
        for key, value in record.contents.items()
        if key.endswith("restart")
    }
