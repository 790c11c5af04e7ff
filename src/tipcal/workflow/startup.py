"""What happens when Snakemake reads the Snakefile, before any job runs."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tipcal.config.reading import merge, read_config, validate
from tipcal.config.settings import MAX_JOBS
from tipcal.errors import ConfigError, TipcalError
from tipcal.methods.registry import Config, validate_study
from tipcal.resources import bundled_folder
from tipcal.simulation import interrupt
from tipcal.study.project import resolve
from tipcal.workflow.internals import SnakemakeProcess
from tipcal.workflow.pipeline import Pipeline


def start(workflow: Any, config: Mapping[str, Any]) -> Pipeline:
    """Return the pipeline that the rules call, and put it in charge of which jobs run.

    `workflow` and `config` are the Snakefile's global variables of those names. A mistake in the
    config or in a model ends Snakemake here.
    """
    with _exit_on_error():
        snakemake = SnakemakeProcess(workflow)
        pipeline = open_pipeline(
            _raw_config(snakemake, config),
            is_single_job=not snakemake.is_main,
            is_on_cluster=snakemake.is_remote,
        )

    def assess_stored_results() -> None:
        with _exit_on_error():  # Results that a later release has written are refused here.
            pipeline.assess_all()

    snakemake.hand_control_to(pipeline, before_planning=assess_stored_results)
    snakemake.hide_routine_messages()
    interrupt.listen()
    threadpool_limits(1)  # Otherwise rounding in BLAS would depend on the number of cores.
    # A compiled model needs the interpreter's lock between blocks of steps. By default it could
    # wait 5 ms each time for another thread to give that up.
    sys.setswitchinterval(1e-3)
    return pipeline


@contextmanager
def _exit_on_error() -> Iterator[None]:
    """End Snakemake with the message of any `TipcalError`, and without a traceback."""
    try:
        yield
    except TipcalError as error:
        print(f"tipcal cannot start:\n{error}", file=sys.stderr)
        raise SystemExit(1) from None


def open_pipeline(
    raw_config: Mapping[str, Any], is_single_job: bool = False, is_on_cluster: bool = False
) -> Pipeline:
    """Return the pipeline for a config, after validating that and loading its models."""
    project = resolve(validate(Config, raw_config), validate_study)
    pipeline = Pipeline(project, is_single_job, is_on_cluster)
    job_count = sum(graph.count() for graph in pipeline.graphs.values())
    if job_count > MAX_JOBS:
        raise ConfigError(
            f"config: it needs about {job_count} jobs, past the limit of {MAX_JOBS}. Lower "
            "`iterations`, `starts` or `members`; `iterations` can be raised later."
        )
    root = Path(pipeline.root).absolute()
    nearest_existing = next(folder for folder in (root, *root.parents) if folder.exists())
    if not nearest_existing.is_dir() or not os.access(nearest_existing, os.W_OK):
        raise ConfigError(f"results: {nearest_existing} is not a folder that can be written to.")
    return pipeline


def _raw_config(snakemake: SnakemakeProcess, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config to validate: from another Snakefile, the command line or config.yaml.

    Files that Snakemake has read are read again, because it silently accepts duplicate keys.
    """
    is_from_module = snakemake.is_module and config
    is_from_including_snakefile = dict(config) != snakemake.command_line_config
    if is_from_module or is_from_including_snakefile:
        return dict(config)
    files = snakemake.config_files
    if not files and "studies" not in config and "costs" not in config:
        files = [_default_config_file(snakemake)]
    merged: dict[str, Any] = {}
    for file in files:
        merged = merge(merged, read_config(file))
    return merge(merged, snakemake.config_options)


def _default_config_file(snakemake: SnakemakeProcess) -> Path:
    """Return config.yaml here, or tipcal's example if there is none and its Snakefile is run."""
    local_file = Path("config.yaml")
    if not local_file.exists() and snakemake.snakefile.parent.samefile(bundled_folder()):
        return bundled_folder() / "config.yaml"
    return local_file
