"""All that tipcal uses of Snakemake beyond its documented interface.

Snakemake cannot do two things by itself, so this module wraps some of its private methods.

1. It judges a file by its age and by metadata in .snakemake. tipcal judges a result by the settings
   and inputs that are written in the file itself (see `stamps`).
2. It cannot drop jobs that a result has made unnecessary, as when a search stops early, except by a
   checkpoint, which plans the whole workflow again. Such a result is said to halt.

Here `job` is one of Snakemake's jobs, and `dag` is its directed acyclic graph of them. The `Job`
class is tipcal's own. tests/workflow/test_internals.py names each attribute that is relied on.
"""

import atexit
import logging
from collections.abc import Callable, Container
from importlib.metadata import version
from pathlib import Path
from typing import Any

from snakemake.jobs import Reason
from snakemake.logging import logger

from tipcal.errors import TipcalError
from tipcal.stages.graph import Job
from tipcal.workflow.pipeline import Pipeline

TESTED_SNAKEMAKE = "9.27"
"""The one minor version that is admitted. pyproject.toml and envs/ say the same."""

_ROUTINE_LOG_EVENTS = {"job_info", "job_started", "job_finished", "progress", "resources_info"}
_ROUTINE_LOG_MESSAGES = ("Select jobs to execute", "Removing output files")


def require_tested_snakemake() -> None:
    """Refuse any other version, in which stale results might silently pass for current ones."""
    installed = version("snakemake")
    if installed.split(".")[:2] != TESTED_SNAKEMAKE.split("."):
        raise TipcalError(
            f"Snakemake {installed} is installed, but tipcal relies on the internals of "
            f"{TESTED_SNAKEMAKE} and is tested with that alone. Install it with "
            f"`pip install 'snakemake=={TESTED_SNAKEMAKE}.*'`."
        )


class SnakemakeProcess:
    """The running Snakemake that is reading the Snakefile. Its version is checked first of all."""

    def __init__(self, workflow: Any) -> None:
        require_tested_snakemake()
        self._workflow = workflow
        self.is_module = workflow.modifier.namespace is not None
        """Whether another workflow has imported this one by a `module` statement."""
        self.is_main = workflow.is_main_process
        """Whether this process plans the workflow, and was not started for a single job."""
        self.is_remote = workflow.remote_exec
        """Whether a cluster's scheduler started this process."""
        self.snakefile = Path(workflow.main_snakefile)
        config_settings = workflow.config_settings
        self.config_files = [Path(file) for file in config_settings.configfiles]
        """The files that `--configfile` names."""
        self.config_options = config_settings.config
        """The values that `--config` has set."""
        self.command_line_config = dict(config_settings.overwrite_config)
        """The contents of `config_files`, overridden by `config_options`."""

    def hide_routine_messages(self) -> None:
        """Keep Snakemake's messages about each of thousands of jobs to its log file alone."""
        output_settings = self._workflow.output_settings
        if self.is_module or output_settings.dryrun or output_settings.verbose:
            return
        for handler in logger.handlers:
            if not isinstance(handler, logging.FileHandler):
                handler.addFilter(_is_worth_showing)

    def hand_control_to(self, pipeline: Pipeline, before_planning: Callable[[], None]) -> None:
        """Let `pipeline` decide which of its jobs run, once Snakemake builds its graph of jobs."""
        workflow = self._workflow
        original_build_dag = workflow._build_dag
        # A `module` statement may put a prefix before every path.
        prefixed_root = workflow.modifier.path_modifier.replace_prefix(f"{pipeline.root}/")
        pipeline.root = prefixed_root.removesuffix("/")

        def build_dag() -> None:
            if self.is_main:
                pipeline.is_forced = _test_for_forced_files(workflow.dag)
                _judge_by_stamps(workflow.dag, pipeline)
                before_planning()
            original_build_dag()
            _lift_rate_limit(workflow)
            if not (workflow.dryrun or workflow.touch):
                _prune_after_halts(workflow.dag, pipeline)
                if self.is_main:  # Unlike `onsuccess`, this leaves the user's own handlers alone.
                    atexit.register(pipeline.print_answers)
                planned = (_tipcal_job(pipeline, job) for job in workflow.dag.needrun_jobs())
                pipeline.prepare_for(job for job in planned if job is not None)

        workflow._build_dag = build_dag


def _is_worth_showing(record: logging.LogRecord) -> bool:
    event = str(getattr(record, "event", ""))
    return not (event in _ROUTINE_LOG_EVENTS or str(record.msg).startswith(_ROUTINE_LOG_MESSAGES))


def _lift_rate_limit(workflow: Any) -> None:
    """Remove Snakemake's default limit of 100 jobs a second, if jobs run on this machine.

    It is meant for clusters, and costs a timer for each job and a second at the end.
    """
    settings = workflow.scheduling_settings
    limit = getattr(settings, "max_jobs_per_timespan", None)
    if limit and (limit.max_jobs, limit.timespan) == (100, 1) and workflow.local_exec:
        settings.max_jobs_per_timespan = None


def _test_for_forced_files(dag: Any) -> Callable[[str], bool]:
    """Return a function that tells whether the user has forced a path to be made again."""
    forced_files = set(dag.forcefiles)
    forced_rules = list(dag.forcerules)
    return lambda path: path in forced_files or any(rule.is_producer(path) for rule in forced_rules)


class _ReasonIgnoringMetadata(Reason):
    """Snakemake's reason to rerun a job, without the age of files and without its own metadata.

    A job is still rerun if it is forced, if its output is missing, or if an input is made again.
    """

    __slots__ = ()
    updated_input: Any = property(lambda self: set())
    _always_false: Any = property(fget=lambda self: False, fset=lambda self, value: None)
    params_changed = code_changed = input_changed = software_stack_changed = _always_false
    no_metadata = outdated_metadata = _always_false


def _tipcal_job(pipeline: Pipeline, job: Any) -> Job | None:
    """Return tipcal's counterpart of Snakemake's `job`, or None if it is from a user's rule."""
    return pipeline.jobs_by_path.get(str(job.output[0])) if job.output else None


def _judge_by_stamps(dag: Any, pipeline: Pipeline) -> None:
    """Make Snakemake replace an existing result of tipcal's when `pipeline` finds it stale."""
    original_update_needrun = dag.update_needrun

    async def update_needrun(*arguments: Any, **options: Any) -> None:
        for job in dag.jobs:
            tipcal_job = _tipcal_job(pipeline, job)
            is_judged = isinstance(dag._reason.get(job), _ReasonIgnoringMetadata)
            if tipcal_job is not None and not is_judged:
                dag._reason[job] = _ReasonIgnoringMetadata()
                if pipeline.is_stale(tipcal_job):
                    dag.forcefiles.update(job.output)
        await original_update_needrun(*arguments, **options)

    dag.update_needrun = update_needrun


def _prune_after_halts(dag: Any, pipeline: Pipeline) -> None:
    """Make Snakemake drop the jobs that have become unnecessary, whenever a result halts."""
    original_finish = dag.finish

    async def finish(job: Any, **options: Any) -> Any:
        result = await original_finish(job, **options)
        finished_jobs = job if job.is_group() else [job]
        for finished in finished_jobs:
            tipcal_job = _tipcal_job(pipeline, finished)
            if tipcal_job is not None and pipeline.register_result(tipcal_job):
                _prune(dag, pipeline, halted=finished)
        return result

    dag.finish = finish


def _prune(dag: Any, pipeline: Pipeline, halted: Any) -> None:
    """Drop the jobs that `halted` has made unnecessary, unless the user needs their files.

    Only the jobs downstream of `halted` are visited. `dag.depending[job]` holds the jobs that read
    the output of `job`, and `dag.dependencies[job]` holds those whose outputs it reads.
    """
    downstream = {
        job: tipcal_job
        for job in dag.bfs(dag.depending, halted)
        if dag.needrun(job) and (tipcal_job := _tipcal_job(pipeline, job))
    }
    unnecessary = {job for job in downstream if pipeline.is_unnecessary(downstream[job])}
    dropped = {job for job in unnecessary if not _must_stay(dag, job, downstream)}
    readers = {reader for job in unnecessary for reader in dag.depending[job]}
    remaining_readers = (readers & downstream.keys()) - dropped
    for reader in remaining_readers:
        _stop_waiting_for(dag, reader, unnecessary)
    for job in dropped:
        dag.delete_job(job, recursive=False)
    dag.update_ready(remaining_readers)


def _must_stay(dag: Any, job: Any, tipcal_jobs: Container[Any]) -> bool:
    """Return whether `job` is a target, is in a group, or is read by a job not in `tipcal_jobs`."""
    has_other_reader = any(reader not in tipcal_jobs for reader in dag.depending[job])
    return job in dag.targetjobs or job.group is not None or has_other_reader


def _stop_waiting_for(dag: Any, job: Any, unnecessary: set[Any]) -> None:
    """Evaluate the inputs of `job` again, and remove its dependencies on `unnecessary` jobs."""
    job.input = job.rule.expand_input(job.wildcards_dict)[0]
    for dependency in unnecessary & dag.dependencies[job].keys():
        del dag.dependencies[job][dependency]
        del dag.depending[dependency][job]
        dag._n_until_ready[job] -= 1
