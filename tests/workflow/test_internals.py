"""What tipcal/workflow/internals.py relies on. A failure here means that Snakemake has changed."""

import inspect
import re

import pytest
import snakemake.api  # noqa: F401 (the rest cannot be imported before it)
from snakemake.dag import DAG
from snakemake.jobs import Job, Reason
from snakemake.path_modifier import PathModifier
from snakemake.rules import Rule
from snakemake.scheduling.job_scheduler import JobScheduler
from snakemake.workflow import Workflow

from tipcal.errors import TipcalError
from tipcal.workflow import internals

RELIED_ON = [
    (Workflow._build_dag, "self.dag.init()"),
    (Workflow.execute, "self._build_dag()"),
    (Workflow, "def is_main_process(", "def local_exec(", "def dryrun(", "def touch("),
    (Workflow, "def remote_exec("),
    (Workflow, "def main_snakefile(", "def modifier(", "config_settings", "output_settings"),
    (PathModifier, "def replace_prefix(self, path"),
    (JobScheduler, "scheduling_settings.max_jobs_per_timespan", "await self.workflow.dag.finish("),
    (DAG.__init__, "self._reason = defaultdict", "self._n_until_ready =", "self.depending ="),
    (DAG.__init__, "self.forcefiles =", "self.forcerules =", "self.targetjobs ="),
    (DAG.init, "await self.update_needrun("),
    (DAG.update_needrun, "self.forcefiles.isdisjoint(job.output)", "reason.updated_input.update"),
    (DAG.finish, "async def finish(self, job", "self._n_until_ready[job] -= 1"),
    (DAG, "def bfs(self, direction, *jobs", "def delete_job(self, job, recursive=True"),
    (DAG, "def update_ready(self, jobs", "def dependencies(self)", "def needrun(self, job)"),
    (Job, "@input.setter", "self.rule.expand_input(self.wildcards_dict", "def is_group("),
    (Rule, "def is_producer(self, "),
]
ADVICE = "Snakemake has changed; mend tipcal/workflow/internals.py"


@pytest.mark.parametrize(
    ("owner", "text"), [(o, text) for o, *texts in RELIED_ON for text in texts]
)
def test_snakemake_still_has(owner, text):
    assert text in inspect.getsource(owner), f"{ADVICE}: {owner.__qualname__} lacks `{text}`"


def test_snakemake_has_no_new_reason_to_rerun_a_job():
    reasons = set(re.findall(r"self\.(\w+)", inspect.getsource(Reason.__bool__)))
    silenced = "updated_input code_changed params_changed software_stack_changed input_changed"
    kept = "missing_output forced updated_input_run noio nooutput pipe service finished"
    assert reasons == {*silenced.split(), *kept.split(), "unfinished_queue_input"}, ADVICE


@pytest.mark.parametrize("installed", ["9.28.0", "9.2.7", "10.0.0"])
def test_an_untested_snakemake_is_refused(monkeypatch, installed):
    monkeypatch.setattr(internals, "version", lambda name: installed)
    with pytest.raises(TipcalError, match=rf"Snakemake {installed} is installed.*pip install"):
        internals.require_tested_snakemake()


@pytest.mark.parametrize("file", ["pyproject.toml", "envs/environment.yaml"])
def test_only_the_tested_snakemake_can_be_installed(root, file):
    major, minor = map(int, internals.TESTED_SNAKEMAKE.split("."))
    assert f">={major}.{minor},<{major}.{minor + 1}" in (root / file).read_text()


def test_the_version_is_checked_before_the_workflow_is_touched(monkeypatch):
    monkeypatch.setattr(internals, "version", lambda name: "10.0.0")
    with pytest.raises(TipcalError, match="is installed"):
        internals.SnakemakeProcess(workflow=None)
