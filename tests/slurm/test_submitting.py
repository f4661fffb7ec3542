"""What the real Slurm makes of our options, with jobs that start no Ray."""

import json

import pytest

from tests.slurm.harness import wait_for

pytestmark = pytest.mark.slurm

SWEEP = {"scenario": "mrp-exponential", "methods": "myp", "evaluation": {"episodes": 4}}
DEFAULTS = (
    *("SBATCH_ACCOUNT=a", "SBATCH_TIMELIMIT=5", "SBATCH_MEM_PER_NODE=1G", "SBATCH_WAIT=1"),
    *("SQUEUE_PARTITION=x", "SCANCEL_PARTITION=x"),
)


def test_our_options_win_and_a_job_is_cancelled_even_while_it_completes(slurm):
    # The job does not heed TERM, so it stays in COMPLETING until we let it go.
    stubborn = "setup=trap '' TERM; touch ready; until [ -e go ]; do sleep 0.1; done; exit"
    site = [f"--slurm={change}" for change in ("account=b", "memory_per_cpu=500M", stubborn)]
    job = slurm.submit("defaults", SWEEP, *site, sbatch="--job-name=mine", environment=DEFAULTS)
    shown = slurm.run("scontrol", "show", "job", job.id).split()
    assert {"Account=b", "TimeLimit=03:00:00", "MinMemoryCPU=500M", "JobName=mine"} <= set(shown)

    job.release()
    wait_for((job.path / "slurm/ready").exists, "the job")
    slurm.run("scancel", job.id)
    assert job.states() == {"COMPLETING"}
    letting_go = "(until [ -e .stop ]; do sleep 0.1; done; sleep 1; touch slurm/go) & "
    cancel = f'cd "$0"; {letting_go} rl-platform cancel .'
    assert "Stopped" in slurm.run("env", *DEFAULTS, "bash", "-c", cancel, job.path)
    assert job.states() == {"CANCELLED"}


def test_a_job_that_would_wait_for_ever_is_refused(slurm):
    (slurm.work / "large.yaml").write_text(json.dumps(SWEEP))
    submit = "rl-platform", "submit", "large.yaml", "--out", "large"
    assert "cpus: the job asks for 64 cores" in slurm.run(*submit, "--slurm=cpus=64", code=2)
    slurm.run("scontrol", "create", "partitionname=short", "nodes=ALL", "maxtime=60")
    refusal = slurm.run(*submit, "--slurm=partition=short", code=2)
    assert "time: partition short allows 60 minutes" in refusal
    assert slurm.run("squeue", "--noheader", "--partition=short") == ""
