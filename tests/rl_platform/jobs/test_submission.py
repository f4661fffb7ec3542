"""`submit`, `status` and `cancel` against stand-ins for Slurm's commands."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from rl_platform.jobs.job_record import JobRecord
from tests.slurm.stand_in import StandIn
from tests.support.paths import ROOT
from tuning.sweeps.store.folder import State, SweepFolder

STORED = ROOT / "tests" / "stored"
NODES = [  # By sinfo's letters.
    {"R": "main", "D": 2, "c": 32, "m": 64000, "G": "(null)", "l": "1:00:00", "s": "1-4"},
    {"R": "main", "D": 8, "c": 16, "m": 256000, "G": "(null)", "l": "1:00:00", "s": "1-4"},
    {"R": "gpu", "D": 1, "c": 8, "m": 64000, "G": "gpu:a100:4(S:0-1)", "l": "infinite", "s": "1"},
]


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    return StandIn(tmp_path / "bin", monkeypatch)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def submit(cli, site, tmp_path, out):
    study = tmp_path / "study.yaml"
    study.write_text("scenario: mrp-exponential\nmethods: myp\nevaluation: {episodes: 4}")

    def run(*words):
        options = [word if word.startswith("--") else f"--slurm={word}" for word in words]
        return cli("submit", study, "--out", out, *options)

    return run


def test_what_the_script_says_wins_over_sbatchs_variables(site, submit, monkeypatch):
    variables = {"ACCOUNT": "a", "TIMELIMIT": "5", "SIGNAL": "TERM@9", "JOB_NAME": "other"}
    variables |= {"MEM_PER_CPU": "1G", "ARRAY_INX": "0-9", "PARTITION": "usual"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    assert submit("account=b").code == 0
    options = site.jobs[0]["options"]
    ours = {"account": "b", "time": "3:00:00", "signal": "B:USR1@180", "job-name": "study"}
    assert ours.items() <= options.items()
    assert not {"array", "mem-per-cpu"} & options.keys()
    assert options["partition"] == "usual"  # Where the script says nothing, a variable applies.


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"SQUEUE_PARTITION": "x", "SCANCEL_PARTITION": "x"}, []),
        ({}, ["options=--job-name=mine"]),
        ({}, ["options=--clusters=x,y"]),
        ({"SLURM_CLUSTERS": "x"}, []),
    ],
)
def test_the_job_is_found_and_cancelled(cli, site, submit, out, monkeypatch, variables, words):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert submit(*words).code == 0
    assert "Slurm job 7 is running this sweep" in submit(*words).err
    assert "Stopped" in cli("cancel", out).out
    assert site.states == ["CANCELLED"]


def test_a_renamed_job_is_still_ours_but_a_reused_id_is_not(site, submit, out):
    submit()
    site.change_job(j="renamed")
    assert JobRecord.load(out).state(out).active
    site.change_job(o="/another/job.sh")
    assert not JobRecord.load(out).state(out).active


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("cpus=33", "cpus: the job asks for 33 cores on a node"),
        ("cpus=32 memory=100G", "memory: the job asks for 102400M"),
        ("cpus=16 memory_per_cpu=16G", "memory_per_cpu: "),
        ("--array task_memory=1T", "task_memory: "),
        ("gpus=a100:5", "can give it is 4 GPUs"),
        ("cpus=32 nodes=3", "nodes: the job asks for 3, and this cluster has 2"),
        ("partition=gpu cpus=9", "partition gpu can give it is 8 cores"),
        ("memory=1G memory_per_cpu=1G", "not both"),
        ("options=--wait", "--wait cannot go here"),
        ("options=--comment='a", "options: No closing quotation"),
    ],
)
def test_a_job_that_cannot_run_is_refused_with_its_key(site, submit, out, words, message):
    site.change(nodes=NODES)
    result = submit(*words.split())
    assert result.code == 2
    assert message in result.err
    assert (site.jobs, out.exists()) == ([], False)


@pytest.mark.parametrize("words", ["cpus=16 nodes=10 memory=62G", "gpus=4 cpus=8"])
def test_a_job_that_just_fits_is_queued(site, submit, words):
    site.change(nodes=NODES)
    assert submit(*words.split()).code == 0


@pytest.mark.parametrize(
    ("reason", "change", "message"),
    [
        ("PartitionConfig", "time=61", "time: partition main allows 60 minutes"),
        ("PartitionNodeLimit", "nodes=5", "nodes: partition main allows a job 4"),
        ("QOSMaxCpuPerJobLimit", "time=60", "`cpus` is over the site's limit"),
    ],
)
def test_a_job_that_slurm_takes_and_would_never_start_is_withdrawn(
    site, submit, reason, change, message
):
    site.change(nodes=NODES, reason=reason)
    result = submit(change)
    assert (result.code, site.states) == (2, ["CANCELLED"])
    assert message in result.err


@pytest.mark.parametrize(
    ("reason", "words"),
    [
        ("Priority", "higher priority"),
        ("ReqNodeNotAvail, Reserved for maintenance", "a shorter `time`"),
        ("AssocGrpCPUMinutesLimit", "your group"),
        ("QOSMaxJobsPerUserLimit", "all your jobs together"),
        ("PartitionNodeLimit", "`nodes`"),
        ("PartitionConfig", "closed for now"),
    ],
)
def test_a_job_that_may_yet_start_waits_and_says_why(site, submit, out, reason, words):
    site.change(reason=reason)
    assert submit().code == 0
    state = JobRecord.load(out).state(out)
    assert (state.states, state.place) == ({"PENDING": 1}, f"({reason})")
    assert words in state.reason


def test_a_job_that_one_of_its_partitions_can_run_is_kept(site, submit):
    site.change(nodes=NODES, reason="PartitionTimeLimit")
    assert (submit("partition=main,gpu").code, site.states) == (0, ["PENDING"])


def test_a_forgotten_job_ended_as_its_last_turn_did(site, submit, out):
    submit()
    site.change(jobs=[])
    (out / "slurm/7.exit").write_text("76\n0\n")
    assert JobRecord.load(out).state(out).states == {"COMPLETED": 1}


@pytest.mark.parametrize(
    ("words", "memory"),
    [
        ("memory=none", {}),
        ("memory= --array", {}),
        ("memory_per_cpu=2g", {"mem-per-cpu": "2G"}),
        ("memory_per_cpu=2G task_memory=800M --array", {"mem-per-cpu": "800M"}),
        ("options=--mem-per-cpu=3G", {"mem-per-cpu": "3G"}),
    ],
)
def test_a_site_that_forbids_mem_can_be_used(site, submit, words, memory):
    site.change(forbidden=["mem"])
    assert submit(*words.split()).code == 0
    assert {k: v for k, v in site.jobs[0]["options"].items() if "mem" in k} == memory


def test_a_sites_refusal_names_the_key(site, submit):
    site.change(forbidden=["mem"])
    result = submit()
    assert result.code == 2
    assert "--mem is not allowed here\nCheck `memory` (which may be `none`)" in result.err


@pytest.mark.parametrize("words", [[], ["options=--clusters=x"]])
@pytest.mark.parametrize("faults", [["lost"], ["busy", "busy"], ["busy", "lost"]])
def test_a_busy_controller_gets_the_job_exactly_once(site, submit, out, faults, words):
    site.change(faults={"sbatch": faults, "squeue": ["busy"]})
    assert "Submitted job 7" in submit(*words).out
    assert site.states == ["PENDING"]
    assert JobRecord.load(out).state(out).active


def test_a_job_that_could_not_be_looked_up_is_adopted_later(cli, site, submit, out):
    site.change(faults={"sbatch": ["lost"], "squeue": ["busy"] * 8})
    assert "may be in the queue" in submit().err
    assert "cannot tell whether its job has ended" in submit().err
    assert "Slurm job 7 is running this sweep" in submit().err
    assert "Stopped" in cli("cancel", out).out
    assert site.states == ["CANCELLED"]


def test_a_job_confirms_itself_and_its_twin_gives_way(cli, site, submit, out, monkeypatch):
    from rl_platform.jobs.job import own_record

    site.change(faults={"sbatch": ["lost"], "squeue": ["busy"] * 4})
    submit()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert own_record(SweepFolder(out)).id == "7"
    site.change(jobs=[*site.jobs, site.jobs[0] | {"F": "8"}])
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    with pytest.raises(ValueError, match="job 7 is running this sweep"):
        own_record(SweepFolder(out))
    cli("cancel", out)
    assert site.states == ["CANCELLED"] * 2


def test_cancel_succeeds_while_the_job_is_completing(cli, site, submit, out):
    submit()
    site.change(cancelled="COMPLETING", faults={"scancel": ["busy"]})
    result = cli("cancel", out)
    assert (result.code, site.states) == (0, ["COMPLETING"]), result.err
    assert "still ending job 7" in submit().err


def test_cancel_reports_a_real_refusal(cli, site, submit, out):
    submit()
    site.change(faults={"scancel": ["error: Access/permission denied"]})
    result = cli("cancel", out)
    assert (result.code, "permission denied" in result.err) == (1, True)


def test_the_alliance_profile_leaves_room_for_the_users_other_jobs(submit):
    script = submit("--profile=alliance", "--array", "--set=seeds=1000", "--dry-run").out
    assert "#SBATCH --array=0-249\n" in script


def test_a_job_that_the_first_release_queued_is_found_starts_and_is_cancelled(cli, site, out):
    """It is an array of two, with --job-name and --clusters in its options."""
    shutil.copytree(STORED / "job-1", out)
    for empty in ("progress", "trials"):  # Git keeps no empty folder.
        (out / empty).mkdir(exist_ok=True)
    script = out / "slurm/job.sh"
    text = script.read_text().replace("/venv/bin/python", sys.executable)
    script.write_text(text.replace("/tmp/queued", str(out)))
    subprocess.run(["sbatch", script], check=True)
    assert cli("status", out, "--json").json["job"]["states"] == {"PENDING": 1}

    task = {"SLURM_JOB_ID": "8", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "1"}
    subprocess.run(["bash", script], cwd=script.parent, env=os.environ | task, check=True)
    assert [s.state for s in SweepFolder(out).statuses()] == [State.WAITING, State.FINISHED]

    assert "Stopped" in cli("cancel", out).out
    assert site.states == ["CANCELLED"]
