"""The sbatch script as text, and its supervisor under a real bash with stand-ins for Slurm."""

import os
import signal
import subprocess
import time
from dataclasses import replace

import pytest

from cluster.batch_script import CANCEL_CODE, REQUEUE_CODE, JobRequest, batch_script, parse_time

REQUEST = JobRequest(name="study", seconds=3 * 3600, nodes=2, cpus=8, memory="16G", requeues=2)


def directives(request):
    lines = batch_script(request, ["true"]).splitlines()
    return [line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH")]


def test_directives():
    request = replace(REQUEST, account="def-lab", gpus="a100:1", options=["--qos=long"])
    assert directives(request) == [
        "--job-name=study",
        "--account=def-lab",
        "--time=3:00:00",
        "--nodes=2",
        "--ntasks-per-node=1",
        "--cpus-per-task=8",
        "--mem=16G",
        "--gpus-per-node=a100:1",
        "--output=%j.log",
        "--open-mode=append",
        "--signal=B:USR1@180",
        "--requeue",
        "--no-kill",
        "--qos=long",
    ]


def test_an_array_has_a_log_for_each_task_and_a_short_job_a_short_warning():
    lines = directives(replace(REQUEST, array=12, array_limit=4, seconds=120))
    assert {"--array=0-11%4", "--output=%A_%a.log", "--signal=B:USR1@30"} <= set(lines)


def test_a_name_cannot_add_a_directive():
    assert directives(replace(REQUEST, name="a b\n#SBATCH --x"))[0] == "--job-name=a-b-SBATCH-x"


@pytest.mark.parametrize(  # The six forms in sbatch's manual.
    ("text", "seconds"),
    [
        ("90", 5400),
        ("90:30", 5430),
        ("3:00:10", 10810),
        ("1-12", 129600),
        ("1-12:30", 131400),
        ("1-12:30:05", 131405),
    ],
)
def test_time_limits(text, seconds):
    assert parse_time(text) == seconds


class Job:
    """Runs the script around a shell command, and records its calls to Slurm."""

    def __init__(self, folder, code, *arguments, request=REQUEST, **environment):
        self.folder = folder
        for name in ("scontrol", "scancel"):
            (folder / name).write_text(f'#!/bin/sh\necho {name} "$@" >>calls\n')
            (folder / name).chmod(0o755)
        (folder / "srun").write_text("#!/bin/sh\n")
        (folder / "srun").chmod(0o755)
        (folder / "job.sh").write_text(batch_script(request, ["bash", "-c", code, *arguments]))
        path = f"{folder}:{os.environ['PATH']}"
        self.process = subprocess.Popen(
            ["bash", "job.sh"], cwd=folder, env={"PATH": path, "SLURM_JOB_ID": "7", **environment}
        )

    def signal_when_ready(self, number):
        while not (self.folder / "ready").exists():
            assert self.process.poll() is None
            time.sleep(0.01)
        self.process.send_signal(number)

    def outcome(self):
        code, calls = self.process.wait(30), self.folder / "calls"
        return code, calls.read_text().splitlines() if calls.exists() else []


CHECKPOINTING = (
    f"trap 'sleep 0.1; touch saved; exit {REQUEUE_CODE}' USR1 TERM; touch ready; "
    "for _ in $(seq 1000); do sleep 0.02; done"
)


@pytest.mark.parametrize("code", [0, 1, 2])
def test_the_commands_exit_code_is_the_jobs_and_is_recorded(tmp_path, code):
    assert Job(tmp_path, f"exit {code}").outcome() == (code, [])
    assert (tmp_path / "7.exit").read_text() == f"{code}\n"


def test_the_warning_reaches_the_command_and_the_job_requeues_after_it(tmp_path):
    job = Job(tmp_path, CHECKPOINTING)
    job.signal_when_ready(signal.SIGUSR1)
    assert job.outcome() == (0, ["scontrol requeue 7"])
    assert (tmp_path / "saved").exists()
    assert not (tmp_path / "7.exit").exists()


def test_a_job_that_slurm_ends_does_not_requeue(tmp_path):
    job = Job(tmp_path, CHECKPOINTING)
    job.signal_when_ready(signal.SIGTERM)
    assert job.outcome() == (CANCEL_CODE, [])
    assert (tmp_path / "saved").exists()


def test_a_command_that_was_asked_to_stop_cancels_its_job(tmp_path):
    assert Job(tmp_path, f"exit {CANCEL_CODE}").outcome() == (CANCEL_CODE, ["scancel 7"])


def test_requeues_run_out(tmp_path):
    job = Job(tmp_path, f"exit {REQUEUE_CODE}", SLURM_RESTART_COUNT="2")
    assert job.outcome() == (REQUEUE_CODE, [])


def test_an_array_task_requeues_itself_alone(tmp_path):
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}
    job = Job(tmp_path, f"exit {REQUEUE_CODE}", request=replace(REQUEST, array=3), **array)
    assert job.outcome() == (0, ["scontrol requeue 7_2"])


def test_a_busy_controller_is_asked_again_whatever_the_users_defaults(tmp_path):
    busy_once = '[ -e calls ]; was=$?; echo "$1$SCANCEL_PARTITION" >>calls; exit $was'
    setup = f"scancel() ({busy_once}); sleep() {{ :; }}; export SCANCEL_PARTITION=x"
    job = Job(tmp_path, f"exit {CANCEL_CODE}", request=replace(REQUEST, setup=setup))
    assert job.outcome() == (CANCEL_CODE, ["7", "7"])


@pytest.mark.parametrize(("array", "outcome"), [(0, (0, ["scontrol requeue 7"])), (3, (137, []))])
def test_a_killed_command_is_started_again_but_not_for_ever(tmp_path, array, outcome):
    job = Job(tmp_path, "echo x >>starts; kill -KILL $$", request=replace(REQUEST, array=array))
    assert job.outcome() == outcome
    assert (tmp_path / "starts").read_text().count("x") == 4


def test_another_node_requeues_the_job_once_slurm_has_dropped_the_first(tmp_path):
    # What squeue says in turn: both nodes, an error, nothing, and then only the other node.
    setup = """
        srun() { while [[ $1 == --* ]]; do shift; done; "$@"; touch guarded; }
        squeue() {
            echo >>asked
            case $(wc -l <asked) in 1) echo n1,n10 ;; 2) false ;; 3) ;; *) echo n10 ;; esac
        }
        scontrol() { if [[ $1 == show ]]; then tr , '\\n' <<<"$3"; else echo "$@" >>calls; fi; }
        sleep() { :; }
        export -f squeue scontrol sleep
    """
    waiting = "until [ -e guarded ]; do command sleep 0.01; done"
    job = Job(tmp_path, waiting, request=replace(REQUEST, setup=setup), SLURMD_NODENAME="n1")
    assert job.outcome() == (0, ["requeue 7"])
    assert (tmp_path / "asked").read_text().count("\n") == 4


def test_a_failed_setup_stops_the_job(tmp_path):
    job = Job(tmp_path, "touch ran", request=replace(REQUEST, setup="false\ntrue"))
    assert job.outcome() == (1, [])
    assert not (tmp_path / "ran").exists()


def test_arguments_stay_text(tmp_path):
    text = """a b 'c' "d" $(touch expanded) `touch expanded` {x}\n%j"""
    assert Job(tmp_path, 'printf %s "$0" >seen', text).outcome() == (0, [])
    assert (tmp_path / "seen").read_text() == text
    assert not (tmp_path / "expanded").exists()
