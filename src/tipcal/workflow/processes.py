"""Where a simulation runs.

Compiled models and executables release the interpreter's lock, so they run in the job's thread.
A plain-Python model holds it, and may hold state of its own, so each job gets a new process.
"""

import multiprocessing
import signal
import sys
import traceback
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from tipcal.errors import TipcalError
from tipcal.loading import ModelSource
from tipcal.model import Model
from tipcal.simulation import interrupt
from tipcal.simulation.compiler import compiled_loops
from tipcal.simulation.factory import simulator_for
from tipcal.simulation.simulator import Simulator
from tipcal.study import Experiment

Task = Callable[[Any, Callable[[], Simulator]], Any]
"""Takes the study and a way to make simulators. It must be possible to pickle it."""


def simulate(
    task: Task, study: Experiment[Any], scratch: Path, alone: bool, preload: set[str]
) -> Any:
    """Run `task`. A job that is `alone` in its process, as on a cluster, needs no other."""
    loops = compiled_loops(study.source) if isinstance(study.model, Model) else None
    if not isinstance(loops, str):
        return task(study, partial(simulator_for, study, scratch))
    if alone:
        with study.source.local_imports():
            return task(study, partial(simulator_for, study, scratch))
    # Forking from a server that has done the imports takes milliseconds instead of seconds.
    context = multiprocessing.get_context("forkserver")
    main = {"snakemake.cli"} & sys.modules.keys()
    context.set_forkserver_preload(["tipcal.workflow.preload", *sorted(preload | main)])
    receiver, sender = context.Pipe(duplex=False)
    described = (type(study), study.name, study.settings, study.where, study.source.fingerprint)
    process = context.Process(target=_work, args=(sender, task, loops, *described))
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
