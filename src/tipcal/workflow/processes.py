"""Choosing the process in which a job's work is done, and starting new ones.

Snakemake runs local jobs in threads. Compiled models and external programs release Python's global
interpreter lock, so they run in the job's thread. Uncompiled Python models and matplotlib hold that
lock and have global state, so each such job gets a new process. It is forked from a server that has
already done the imports, which takes milliseconds.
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

from tipcal.config.loading import ModelSource
from tipcal.config.settings import CostSettings
from tipcal.errors import TipcalError
from tipcal.methods.registry import AnySettings
from tipcal.model.python import Model
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.external import Site
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.simulator import Simulator
from tipcal.study.experiment import Experiment
from tipcal.study.project import Project
from tipcal.study.study import CostStudy

Task = Callable[[Any, Callable[[], Simulator]], Any]
"""A job's work, as a function of its study and of a function that makes simulators, which run the
model. It must be possible to pickle it."""

_MAIN_MODULE_LOCK = threading.Lock()


def prepare_fork_server(project: Project, start_now: bool) -> None:
    """Tell the server what to import. If it starts now, it does so while the first jobs run."""
    libraries = {name for study in project.experiments for name in study.source.libraries}
    multiprocessing.set_forkserver_preload(["tipcal.workflow.preload", *sorted(libraries)])
    if start_now:
        multiprocessing.forkserver.ensure_running()


def simulate(task: Task, study: Experiment[Any], site: Site, has_own_process: bool) -> Any:
    """Return the result of a `task` that runs the model. `site` is where a program would run.

    An uncompiled model gets a new process, unless the job already has its own, as on a cluster.
    """
    why_uncompiled = _compilation_failure(study)
    new_simulator = partial(simulator_for, study.setup, site, job_name=site.job_name)
    if why_uncompiled is None:
        return task(study, new_simulator)
    if not has_own_process:
        return in_new_process(task, study, why_not_compiled=why_uncompiled, job_name=site.job_name)
    with study.source.local_imports():
        return task(study, new_simulator)


def _compilation_failure(study: Experiment[Any]) -> str | None:
    """Return why a Python model cannot be compiled, or None if it can, or for a program."""
    if not isinstance(study.model, Model):
        return None
    loops_or_reason = compiled_loops(study.source)
    if isinstance(loops_or_reason, str) and study.setup.integer_indices:
        # It may compile if the parameters that were given as integers are passed as integers.
        loops_or_reason = compiled_loops(study.source, study.setup.integer_indices)
    return loops_or_reason if isinstance(loops_or_reason, str) else None


def _study_builder(study: Experiment[Any]) -> Callable[[], Experiment[Any]]:
    """Return a function that builds the study again. Unlike a model, it can always be pickled."""
    settings = study.settings.model_dump(exclude_defaults=True)
    # The method is always given, since its default depends on the other settings.
    settings |= study.settings.model_dump(include={"method"})
    fingerprint = study.source.fingerprint
    return partial(_rebuild, type(study), study.name, settings, study.key_prefix, fingerprint)


def _rebuild(
    study_class: Any, name: str, raw_settings: dict[str, Any], key_prefix: str, fingerprint: str
) -> Experiment[Any]:
    """Return the study, with its model loaded anew. Refuse a model that has been edited."""
    settings_class = CostSettings if study_class is CostStudy else AnySettings
    settings = settings_class(**raw_settings)
    source = ModelSource(settings.model)
    study = study_class(name, settings, source, key_prefix)
    if source.fingerprint != fingerprint:
        raise TipcalError(f"{settings.model} was edited during the run. Start it again.")
    return study


def in_new_process(task: Task, study: Experiment[Any], **options: Any) -> Any:
    """Return the result of `task` from a new process, or raise its exception in this one.

    The `options` are further arguments of `simulator_for`.
    """
    context = multiprocessing.get_context("forkserver")
    receiver, sender = context.Pipe(duplex=False)
    arguments = (sender, task, _study_builder(study), options)
    process = context.Process(target=_run_in_child, args=arguments)
    with _main_module_hidden():
        process.start()
    sender.close()
    try:
        while not receiver.poll(interrupt.POLL_INTERVAL):
            interrupt.check()  # This raises `Interrupted` if the user has stopped the workflow.
        result = receiver.recv()
    except interrupt.Interrupted:
        process.kill()
        raise
    except EOFError:
        process.join()
        result = TipcalError(
            f"the process that ran {study.source.name} died with exit code {process.exitcode}."
        )
    process.join()
    if isinstance(result, Exception):
        raise result
    return result


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Hide the main script from a new process, which would run it and might restart Snakemake."""
    with _MAIN_MODULE_LOCK:
        main_module = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main_module


def _run_in_child(
    sender: Connection,
    task: Task,
    build_study: Callable[[], Experiment[Any]],
    options: dict[str, Any],
) -> None:
    """Run `task`, and send its result or its exception to the parent process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the parent ends this process.
    try:
        study = build_study()
        with study.source.local_imports():
            result = task(study, partial(simulator_for, study.setup, **options))
    except TipcalError as error:
        result = error
    except Exception:
        result = RuntimeError(traceback.format_exc())
    sender.send(result)
