"""Against a real Slurm, which .ci/with-slurm provides. Each submitted job takes about 10 s."""

import os
import re
import subprocess
import time

import pytest

import tipcal

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("clusters")]
needs_slurm = pytest.mark.skipif(
    not os.environ.get("TIPCAL_TEST_SLURM"), reason="run `.ci/with-slurm make test-all` for Slurm"
)

# With a file called `trap`, one job stops halfway and says which it is.
MODEL = """\
import os, time, tipcal
def step(x, p):
    if p.rate != 0.2 and os.path.exists("trap") and "SLURM_JOB_ID" in os.environ:
        os.rename("trap", "caught-" + os.environ["SLURM_JOB_ID"])
        time.sleep(300)
    return (x[0] + p.source - p.rate * x[0],)
model = tipcal.Model(step, dt=1, state=[1], parameters={"source": 0.2, "rate": 0.2}, noise=1e-4)
"""
STUDY = {"model": "model.py", "parameters": ["source", "rate"], "iterations": 1}
COST = {"model": "double_well", "parameters": ["p3", "p4"], "baseline_repeats": 2, "repeats": 2}
TARGETS = ["results/studies/a/history.nc", "results/costs/a/cost.nc"]
NO_DATABASE = ["--slurm-no-account", "--slurm-status-command", "squeue"]
FREQUENT_POLLING = [
    "--slurm-init-seconds-before-status-checks",
    "1",
    "--seconds-between-status-checks",
    "1",
]


def prepare(workspace):
    (workspace.folder / "model.py").write_text(MODEL)
    workspace.configure({"a": STUDY}, costs={"a": COST})
    return workspace


@pytest.fixture(scope="module")
def local(new_workspace):
    workspace = prepare(new_workspace())
    workspace.run(*TARGETS)
    return workspace


def assert_same_files(workspace, local):
    results = workspace.folder / "results"
    for path in results.rglob("*"):
        if path.is_file():
            assert (
                path.read_bytes()
                == (local.folder / path.relative_to(workspace.folder)).read_bytes()
            )


@needs_slurm
def test_slurm_gives_the_same_files_although_a_job_is_cancelled_halfway(local, new_workspace, root):
    workspace = prepare(new_workspace())
    (workspace.folder / "trap").touch()
    arguments = [
        *TARGETS,
        "--profile",
        root / "profiles" / "slurm",
        *NO_DATABASE,
        *FREQUENT_POLLING,
    ]
    with (workspace.folder / "log").open("w+") as log:
        process = subprocess.Popen(workspace.command(*arguments), cwd=workspace.folder, stderr=log)
        try:
            deadline = time.monotonic() + 400
            while not (caught := list(workspace.folder.glob("caught-*"))):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            subprocess.run(["scancel", caught[0].name.removeprefix("caught-")], check=True)
            code = process.wait(600)
        finally:
            process.kill()
    output = (workspace.folder / "log").read_text()
    assert code == 0, output[-3000:]
    assert "Trying to restart job" in output
    assert workspace.stamps().keys() == local.stamps().keys()
    assert_same_files(workspace, local)
    submitted = set(re.findall(r"slurm_logs/rule_(\w+)/", output))
    simulations = {"equilibrate", "run_fixed", "run_varied", "check", "measure_baseline"}
    assert submitted == simulations | {"measure_subset"}


@needs_slurm
def test_slurm_is_sent_nothing_after_a_study_has_converged(new_workspace, root):
    workspace = prepare(new_workspace())
    study = {**STUDY, "parameters": {"rate": {"min": 0.1, "max": 1}}, "hold": {}, "iterations": 25}
    workspace.configure({"a": study})
    profile = ["--profile", root / "profiles" / "slurm", *NO_DATABASE, *FREQUENT_POLLING]
    output = workspace.run(TARGETS[0], *profile)
    history = tipcal.open_result(workspace.study("a", "history.nc"))
    assert (history.status, history.sizes["iteration"]) == ("converged", 2)
    submitted = re.findall(r"has been submitted .*slurm_logs/rule_(\w+)/", output)
    assert submitted == ["equilibrate", "run_fixed", "run_varied"] * 2 + ["check"]


def test_the_generic_profile_submits_through_qsub(local, new_workspace, root, monkeypatch):
    """PBS is stood in for by scripts that run the job at once."""
    workspace = prepare(new_workspace())
    tools = workspace.folder / "bin"
    tools.mkdir()
    scripts = {
        "qsub": 'echo "$@" >>submitted; for job; do :; done; sh "$job" >&2; echo "job$?"',
        "qstat": 'echo "job_state = F"; echo "Exit_status = ${3#job}"',
    }
    for name, text in scripts.items():
        (tools / name).write_text(f"#!/bin/sh\n{text}\n")
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}{os.pathsep}{os.environ['PATH']}")
    target = "results/studies/a/iterations/0001/equilibrium.nc"
    workspace.run(target, "--profile", root / "profiles" / "generic", *FREQUENT_POLLING[2:])
    assert "ncpus=1:mem=2000mb -l walltime=14400" in (workspace.folder / "submitted").read_text()
    assert len(workspace.stamps()) == 1
    assert_same_files(workspace, local)


NO_HISTORY = "qstat: PBS is not configured to maintain job history"
UNKNOWN = "qstat: Unknown Job Id 7.server"
DOWN = "Connection refused\nqstat: cannot connect to server server (errno=15010)"


def job(state, status=None):
    """Return what qstat prints for a job in this state, with any exit status."""
    ended = "" if status is None else f"\n    Exit_status = {status}"
    return f"Job Id: 7.server\n    job_state = {state}\n    comment = Unknown Job Id{ended}"


@pytest.mark.parametrize(
    ("with_history", "without", "verdict"),
    [
        *((job(state), "", "running") for state in "QRHES"),
        (job("F", 0), "", "success"),
        *((job("F", status), "", "failed") for status in (1, 271, -29, None)),
        (UNKNOWN, "", "failed"),
        (DOWN, DOWN, "running"),
        ("qstat: End of File", "", "running"),
        (NO_HISTORY, job("R"), "running"),
        (NO_HISTORY, DOWN, "running"),
        (NO_HISTORY, UNKNOWN, "success"),
    ],
)
def test_only_a_pbs_job_that_has_ended_is_said_to_have(
    root, tmp_path, with_history, without, verdict
):
    (tmp_path / "qstat").write_text(
        '#!/bin/sh\ncase "$*" in *-x*) reply=$WITH ;; *) reply=$WITHOUT ;; esac\n'
        'case $reply in Job*) echo "$reply" ;; *) echo "$reply" >&2; exit 1 ;; esac\n'
    )
    (tmp_path / "qstat").chmod(0o755)
    replies = {"WITH": with_history, "WITHOUT": without, "PATH": f"{tmp_path}:{os.defpath}"}
    script = root / "profiles" / "generic" / "pbs-status.sh"
    done = subprocess.run([script, "7.server"], env=replies, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"{verdict}\n")


# It notes its cores and what Slurm gave it, and then fails, which ends the study at once.
RECORDING_PROGRAM = """\
import pathlib, tipcal
notes = pathlib.Path(__file__).with_name("notes")
line = f"(echo ${{cores}}; test -z $SLURM_JOB_ID || scontrol show job $SLURM_JOB_ID) >'{notes}'"
command = ["sh", "-c", line + "; false ${steps} ${a}"]
model = tipcal.Executable(command, dt=1, parameters={"a": 1.0}, observables=["x"], retries=0)
"""


def granted_allocation(workspace, resources, *arguments, **options):
    (workspace.folder / "model.py").write_text(RECORDING_PROGRAM)
    study = {"model": "model.py", "parameters": ["a"], "method": "pulse", "resources": resources}
    workspace.configure({"a": study | {"pulse": {"parameter": "a"}}})
    workspace.run("results/studies/a/iterations/0001/equilibrium.nc", *arguments, **options)
    return (workspace.folder / "notes").read_text().split()


def test_a_program_is_told_the_cores_that_it_was_granted(workspace):
    assert granted_allocation(workspace, {"cores": 64, "mpi": True}, cores=3)[0] == "3"


@needs_slurm
@pytest.mark.parametrize(
    ("memory", "granted"),
    [({"memory": "3GB"}, "MinMemoryNode=3000M"), ({"memory_per_core": 700}, "MinMemoryCPU=700M")],
)
def test_an_mpi_job_gets_its_tasks_and_memory_by_node_or_by_core(workspace, root, memory, granted):
    profile = ["--profile", root / "profiles" / "slurm", *NO_DATABASE, *FREQUENT_POLLING]
    allocation = granted_allocation(
        workspace, {"cores": 4, "mpi": True, **memory}, *profile, cores="all"
    )
    assert allocation[0] == "4" and {"NumTasks=4", granted} <= set(allocation), allocation


# Each member waits until the other has begun, so one at a time they would never end.
MEETING = """\
import pathlib, time, tipcal
def step(x, p):
    offset = "a" if p.source > 0.3 else "b" if p.rate > 0.3 else ""
    if offset and not pathlib.Path("met-" + offset).exists():
        pathlib.Path("began-" + offset).touch()
        deadline = time.monotonic() + 60
        while len(list(pathlib.Path().glob("began-*"))) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.1)
        pathlib.Path("met-" + offset).touch()
    return (x[0] + p.source + p.H - p.rate * x[0],)
parameters = {"source": 0.2, "rate": 0.2, "H": 0.0}
model = tipcal.Model(step, dt=1, state=[1], parameters=parameters, noise=1e-4)
"""


@needs_slurm
def test_slurm_runs_the_members_of_an_ensemble_side_by_side(new_workspace, root):
    workspace = new_workspace()
    (workspace.folder / "model.py").write_text(MEETING)
    question = {
        "method": "ensemble",
        "goal": "earliest",
        "collapse": {"x0": {"above": 3}},
        "threshold": {"parameter": "H", "limit": 2, "within": 50},
    }
    workspace.configure({"a": STUDY | question})
    profile = ["--profile", root / "profiles" / "slurm", *NO_DATABASE, *FREQUENT_POLLING]
    target = "results/studies/a/iterations/0001/varied_run.nc"
    workspace.run(target, *profile)
    assert {path.name for path in workspace.folder.glob("met-*")} == {"met-a", "met-b"}
    assert tipcal.open_result(workspace.folder / target).offset.values.tolist() == [0.8, 0.8]
