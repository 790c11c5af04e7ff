"""What happens when Snakemake reads the Snakefile, before any job."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tipcal.config.project import resolve
from tipcal.config.reading import merge, read_config, validate
from tipcal.config.settings import MAX_JOBS
from tipcal.errors import ConfigError, TipcalError
from tipcal.methods.registry import Config, validate_study
from tipcal.resources import bundled
from tipcal.simulation import interrupt
from tipcal.workflow.internals import Host, require_tested_snakemake
from tipcal.workflow.pipeline import Pipeline


def start(workflow: Any, config: Mapping[str, Any]) -> Pipeline:
    """Check the config and the models, and take charge of which jobs run."""
    with _refusing():
        host = Host(workflow)
        raw = config if host.is_module and config else _gather(host, config)
        pipeline = open_pipeline(raw, alone=not host.is_main, remote=host.is_remote)
    host.submit_to(pipeline, _refusing()(pipeline.survey))  # A newer format is refused there.
    host.hide_banners()
    interrupt.listen()
    threadpool_limits(1)  # The order of BLAS's sums must not depend on the cores.
    # A kernel takes the interpreter's lock back between blocks; by default it would wait 5 ms.
    sys.setswitchinterval(1e-3)
    return pipeline


@contextmanager
def _refusing() -> Iterator[None]:
    """A mistake ends Snakemake here, without a traceback."""
    try:
        yield
    except TipcalError as error:
        print(f"tipcal cannot start:\n{error}", file=sys.stderr)
        raise SystemExit(1) from None


def open_pipeline(raw: Mapping[str, Any], alone: bool = False, remote: bool = False) -> Pipeline:
    require_tested_snakemake()
    pipeline = Pipeline(resolve(validate(Config, raw), validate_study), alone, remote)
    jobs = sum(graph.count() for graph in pipeline.graphs.values())
    if jobs > MAX_JOBS:
        raise ConfigError(
            f"config: it needs about {jobs} jobs, past the limit of {MAX_JOBS}. Lower "
            "`iterations`, `starts` or `members`; `iterations` can be raised later."
        )
    root = Path(pipeline.root).absolute()
    nearest = next(folder for folder in (root, *root.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ConfigError(f"results: {nearest} is not a folder that can be written to.")
    return pipeline


def _gather(host: Host, config: Mapping[str, Any]) -> dict[str, Any]:
    """Files are read again, because Snakemake lets a duplicate key pass in silence."""
    files = host.config_files
    if dict(config) != host.given_config:
        return dict(config)  # An including Snakefile has set it.
    if not files and not {"studies", "costs"} & set(config):
        files = [Path("config.yaml")]
        if not files[0].exists() and host.snakefile.parent.samefile(bundled()):
            files = [bundled() / "config.yaml"]
    raw: dict[str, Any] = {}
    for file in files:
        raw = merge(raw, read_config(file))
    return merge(raw, host.config_options)
