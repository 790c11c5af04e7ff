"""What happens when Snakemake reads the Snakefile, before any job."""

import base64
import logging
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from snakemake.logging import logger
from threadpoolctl import threadpool_limits

from tipcal.config import merge, read_config, validate
from tipcal.errors import ConfigError, FormatError, NewerFormat, TipcalError
from tipcal.executable import Executable
from tipcal.records.base import Record
from tipcal.records.iteration import Equilibrium, Status
from tipcal.resources import bundled
from tipcal.settings import MAX_JOBS, Config
from tipcal.simulation import interrupt
from tipcal.study import Experiment, resolve
from tipcal.workflow.pipeline import Pipeline

_BANNERS = {"job_info", "job_started", "job_finished", "progress", "resources_info"}


def start(workflow: Any, config: Mapping[str, Any]) -> Pipeline:
    """Check the config and the models. A mistake ends Snakemake here, without a traceback."""
    imported = workflow.modifier.namespace is not None
    try:
        raw = config if imported and config else _gather(workflow, config)
        pipeline = open_pipeline(raw, alone=not workflow.is_main_process)
        stale = _untracked_and_stale(pipeline) if workflow.is_main_process else []
    except TipcalError as error:
        print(f"tipcal cannot start:\n{error}", file=sys.stderr)
        raise SystemExit(1) from None
    if stale:  # The graph of jobs exists only once Snakemake asks for inputs.
        pipeline.when_planning = lambda: workflow.dag.forcefiles.update(stale)
    interrupt.listen()
    threadpool_limits(1)  # The order of BLAS's sums must not depend on the cores.
    # A kernel takes the interpreter's lock back between blocks; by default it would wait 5 ms.
    sys.setswitchinterval(1e-3)
    if not (imported or workflow.output_settings.dryrun or workflow.output_settings.verbose):
        for handler in logger.handlers:
            if not isinstance(handler, logging.FileHandler):
                handler.addFilter(_is_worth_showing)
    return pipeline


def open_pipeline(raw: Mapping[str, Any], alone: bool = False) -> Pipeline:
    pipeline = Pipeline(resolve(validate(Config, raw)), alone)
    jobs = sum(map(pipeline.count_jobs, pipeline.project.everything))
    if jobs > MAX_JOBS:
        raise ConfigError(
            f"config: it needs about {jobs} jobs, past the limit of {MAX_JOBS}. Lower "
            "`iterations`, `starts` or `members`; `iterations` can be raised later."
        )
    root = Path(pipeline.layout.root).absolute()
    nearest = next(folder for folder in (root, *root.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ConfigError(f"results: {nearest} is not a folder that can be written to.")
    return pipeline


def _gather(workflow: Any, config: Mapping[str, Any]) -> dict[str, Any]:
    """Files are read again, because Snakemake lets a duplicate key pass in silence."""
    given = workflow.config_settings
    files = [Path(file) for file in given.configfiles]
    if dict(config) != dict(given.overwrite_config):
        return dict(config)  # An including Snakefile has set it.
    if not files and not {"studies", "costs"} & set(config):
        files = [Path("config.yaml")]
        if not files[0].exists() and Path(workflow.main_snakefile).parent.samefile(bundled()):
            files = [bundled() / "config.yaml"]
    raw: dict[str, Any] = {}
    for file in files:
        raw = merge(raw, read_config(file))
    return merge(raw, given.config)


def _untracked_and_stale(pipeline: Pipeline) -> list[str]:
    """Results of other settings that Snakemake would take for current. Refuses a newer format.

    Snakemake's own records stay in .snakemake, so it has none for results that were copied.
    """
    stale = []
    for study, path in pipeline.sentinels():
        record = Path(".snakemake", "metadata", base64.urlsafe_b64encode(path.encode()).decode())
        try:
            if os.path.isfile(path) and pipeline.store.is_stale(path, study):
                stale += [] if os.path.exists(record) else [path]
            elif os.path.isfile(path) and _never_ran(study, pipeline.store.read(path, study)):
                stale.append(path)
        except NewerFormat:
            raise
        except FormatError:  # It is damaged.
            stale.append(path)
    pipeline.store.forget()
    return stale


def _never_ran(study: Experiment[Any], record: Record) -> bool:
    """A program that failed at its very start is tried again: the cause may lie outside it."""
    if not isinstance(record, Equilibrium) or not isinstance(study.model, Executable):
        return False
    return record.status is Status.FAILED and record.rejected_fraction is None


def _is_worth_showing(record: logging.LogRecord) -> bool:
    """The banners of thousands of jobs go only to Snakemake's log file."""
    routine = str(record.msg).startswith(("Select jobs to execute", "Removing output files"))
    return not routine and str(getattr(record, "event", "")) not in _BANNERS
