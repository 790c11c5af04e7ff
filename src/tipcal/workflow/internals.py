"""All that tipcal uses of Snakemake beyond its documented interface.

Snakemake cannot do two things by itself. It judges a file by its age and by records in
.snakemake, and not by what the file says. And it cannot drop the jobs that a result has made
pointless, except by a checkpoint, which plans the whole workflow again.
tests/workflow/test_internals.py names each attribute that is relied on.
"""

import logging
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from snakemake.jobs import Reason
from snakemake.logging import logger

from tipcal.errors import TipcalError
from tipcal.workflow.pipeline import Pipeline

TESTED_SNAKEMAKE = "9.27"
"""The one minor version that is admitted. pyproject.toml and envs/ say the same."""

_BANNERS = {"job_info", "job_started", "job_finished", "progress", "resources_info"}


def require_tested_snakemake() -> None:
    """Refuse another version, in which stale results might silently pass for current ones."""
    found = version("snakemake")
    if found.split(".")[:2] != TESTED_SNAKEMAKE.split("."):
        raise TipcalError(
            f"Snakemake {found} is installed, but tipcal relies on the internals of "
            f"{TESTED_SNAKEMAKE} and is tested with that alone. Install it with "
            f"`pip install 'snakemake=={TESTED_SNAKEMAKE}.*'`."
        )


class Host:
    """The Snakemake that is reading the Snakefile."""

    def __init__(self, workflow: Any) -> None:
        require_tested_snakemake()
        self._workflow, given = workflow, workflow.config_settings
        self.is_module = workflow.modifier.namespace is not None
        self.is_main = workflow.is_main_process
        """False in a process that was started for one job."""
        self.is_remote = workflow.remote_exec
        """Whether a cluster's scheduler started this process."""
        self.snakefile = Path(workflow.main_snakefile)
        self.config_files = [Path(file) for file in given.configfiles]
        self.config_options = given.config
        """What `--config` has set."""
        self.given_config = dict(given.overwrite_config)
        """That, laid over the files."""

    def hide_banners(self) -> None:
        """Those of thousands of jobs go only to Snakemake's log file."""
        shown = self._workflow.output_settings
        for handler in () if self.is_module or shown.dryrun or shown.verbose else logger.handlers:
            if not isinstance(handler, logging.FileHandler):
                handler.addFilter(_is_worth_showing)

    def submit_to(self, pipeline: Pipeline, before_planning: Callable[[], None]) -> None:
        """Let the pipeline decide which of its jobs run."""
        workflow, build = self._workflow, self._workflow._build_dag
        pipeline.root = workflow.modifier.path_modifier.replace_prefix(f"{pipeline.root}/")[:-1]

        def build_dag() -> None:
            if self.is_main:
                pipeline.is_forced = _forcing(workflow.dag)
                _judge_by_stamps(workflow.dag, pipeline)
                before_planning()
            build()
            _lift_rate_limit(workflow)
            if not (workflow.dryrun or workflow.touch):
                _prune_on_halts(workflow.dag, pipeline)
                pipeline.begin(
                    filter(None, (_own(pipeline, j) for j in workflow.dag.needrun_jobs()))
                )

        workflow._build_dag = build_dag


def _is_worth_showing(record: logging.LogRecord) -> bool:
    routine = str(record.msg).startswith(("Select jobs to execute", "Removing output files"))
    return not routine and str(getattr(record, "event", "")) not in _BANNERS


def _lift_rate_limit(workflow: Any) -> None:
    """The default limit is for clusters. It costs a timer for each job, and a second at the end."""
    settings = workflow.scheduling_settings
    limit = getattr(settings, "max_jobs_per_timespan", None)
    if limit and (limit.max_jobs, limit.timespan) == (100, 1) and workflow.local_exec:
        settings.max_jobs_per_timespan = None


def _forcing(dag: Any) -> Callable[[str], bool]:
    files, rules = set(dag.forcefiles), list(dag.forcerules)
    return lambda path: path in files or any(rule.is_producer(path) for rule in rules)


class _OwnReason(Reason):
    """Deaf to the age of files and to Snakemake's records. Being forced or missing still counts."""

    __slots__ = ()
    updated_input: Any = property(lambda self: set())
    _never: Any = property(lambda self: False, lambda self, value: None)
    params_changed = code_changed = input_changed = software_stack_changed = _never
    no_metadata = outdated_metadata = _never


def _own(pipeline: Pipeline, job: Any) -> Any:
    """The pipeline's job for one of Snakemake's, if it is the pipeline's."""
    return pipeline.jobs.get(str(job.output[0])) if job.output else None


def _judge_by_stamps(dag: Any, pipeline: Pipeline) -> None:
    decide = dag.update_needrun

    async def update_needrun(*arguments: Any, **options: Any) -> None:
        for job in dag.jobs:
            if (own := _own(pipeline, job)) and not isinstance(dag._reason.get(job), _OwnReason):
                dag._reason[job] = _OwnReason()
                if pipeline.is_stale(own):
                    dag.forcefiles.update(job.output)
        await decide(*arguments, **options)

    dag.update_needrun = update_needrun


def _prune_on_halts(dag: Any, pipeline: Pipeline) -> None:
    note = dag.finish

    async def finish(job: Any, **options: Any) -> Any:
        result = await note(job, **options)
        for member in job if job.is_group() else [job]:
            if (own := _own(pipeline, member)) and pipeline.finish(own):
                _prune(dag, pipeline, member)
        return result

    dag.finish = finish


def _prune(dag: Any, pipeline: Pipeline, halted: Any) -> None:
    """Drop the pointless jobs that nothing else asks for. It takes time in proportion to them."""
    later = {job: _own(pipeline, job) for job in dag.bfs(dag.depending, halted) if dag.needrun(job)}
    pointless = {job for job, own in later.items() if own and pipeline.is_pointless(own)}
    dropped = {
        job
        for job in pointless
        if job not in dag.targetjobs
        and job.group is None
        and all(map(later.get, dag.depending[job]))
    }
    waiting = {
        user for job in pointless for user in dag.depending[job] if later.get(user)
    } - dropped
    for job in waiting:
        job.input = job.rule.expand_input(job.wildcards_dict)[0]
        for need in pointless & dag.dependencies[job].keys():
            del dag.dependencies[job][need], dag.depending[need][job]
            dag._n_until_ready[job] -= 1
    for job in dropped:
        dag.delete_job(job, recursive=False)
    dag.update_ready(waiting)
