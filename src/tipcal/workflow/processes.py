"""Where a job's work is done.

Compiled models and executables release the interpreter's lock, so they run in the job's thread.
Plain-Python models and matplotlib hold it, and have state of their own, so each such job gets a
new process. Forking that from a server which has done the imports takes milliseconds.
"""

import multiprocessing
import multiprocessing.forkserver
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from types import ModuleType
from typing import Any

from tipcal.config.experiment import Experiment
from tipcal.config.loading import ModelSource
from tipcal.config.project import Project
from tipcal.config.settings import CostSettings
from tipcal.config.study import Study
from tipcal.errors import TipcalError
from tipcal.methods.registry import AnySettings
from tipcal.model.python import Model
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.external import Site
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.simulator import Simulator

Task = Callable[[Any, Callable[[], Simulator]], Any]
"""Takes the study and a way to make simulators. It must be possible to pickle it."""

_STARTING = threading.Lock()


def prepare_server(project: Project, start: bool) -> None:
    """Say what the server is to import. If it is to `start`, it does that beside the first jobs."""
    libraries = {name for study in project.everything for name in study.source.libraries}
    multiprocessing.set_forkserver_preload(["tipcal.workflow.preload", *sorted(libraries)])
    if start:
        multiprocessing.forkserver.ensure_running()


@contextmanager
def _without_main() -> Iterator[None]:
    """A new process would run the main script again, which may be what started Snakemake."""
    with _STARTING:
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main


def simulate(task: Task, study: Experiment[Any], site: Site, alone: bool) -> Any:
    """Run `task`. A job that is `alone` in its process, as on a cluster, needs no other."""
    loops = compiled_loops(study.source) if isinstance(study.model, Model) else None
    if isinstance(loops, str) and study.whole:
        loops = compiled_loops(study.source, study.whole)
    if not isinstance(loops, str):
        return task(study, partial(simulator_for, study, site))
    if not alone:
        return in_new_process(task, study, loops)
    with study.source.local_imports():
        return task(study, partial(simulator_for, study, site))


def in_new_process(task: Task, study: Experiment[Any], why_plain: str = "") -> Any:
    context = multiprocessing.get_context("forkserver")
    receiver, sender = context.Pipe(duplex=False)
    settings = study.settings.model_dump(exclude_defaults=True)
    described = (type(study), study.name, settings, study.where, study.source.fingerprint)
    process = context.Process(target=_work, args=(sender, task, why_plain, *described))
    with _without_main():
        process.start()
    sender.close()
    try:
        while not receiver.poll(interrupt.PATIENCE):
            interrupt.check()
        result = receiver.recv()
    except interrupt.Interrupted:
        process.kill()
        raise
    except EOFError:
        process.join()
        result = TipcalError(f"the process that ran {study.source.name} died ({process.exitcode}).")
    process.join()
    if isinstance(result, Exception):
        raise result
    return result


def _work(
    sender: Connection,
    task: Task,
    why_plain: str,
    kind: Any,
    name: str,
    settings: Any,
    where: str,
    fingerprint: str,
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The job that started this process ends it.
    try:
        settings = (AnySettings if kind is Study else CostSettings)(**settings)
        study = kind(name, settings, ModelSource(settings.model), where)
        if study.source.fingerprint != fingerprint:
            raise TipcalError(f"{settings.model} was edited during the run. Start it again.")
        with study.source.local_imports():
            result = task(study, partial(simulator_for, study, why_plain=why_plain))
    except TipcalError as error:
        result = error
    except Exception:
        result = RuntimeError(traceback.format_exc())
    sender.send(result)
