"""One sweep meets every mishap in turn, and is then compared with the same sweep as an array."""

import json
from dataclasses import dataclass

import pytest

from tests.slurm.harness import NODES
from tuning.sweeps.folder import State

pytestmark = pytest.mark.slurm

NAME = """it's a "sweep" $(touch expanded) `touch expanded` 100%j"""
LABEL = "<b> $(touch expanded) 'x'"
SWEEP = {
    "scenario": "mrp-exponential",
    "methods": [{"method": "cp-direct", "label": LABEL}],
    "fleets": [4],
    "seeds": 4,
    "steps": 60_000,
    "evaluation": {"episodes": 10},
    "checkpoint_seconds": 0,  # After every iteration.
}
MISHAPS = ("warning", "killed driver", "lost node")


@dataclass
class Before:
    """A trial just before a mishap. steps: those that it had logged, one for each iteration."""

    starts: int
    steps: list
    result: tuple | None


def result_file(status):
    file = status.run.path / "evaluations.json"
    return (file.stat().st_mtime_ns, file.read_bytes()) if file.exists() else None


def logged_steps(status):
    return [row["steps"] for row in status.run.metrics()] if status.run.exists else []


def snapshot(job):
    return {
        s.trial.name: Before(len(s.progress.starts), logged_steps(s), result_file(s))
        for s in job.folder.statuses()
    }


def training(job):
    """The trials that have trained for a few iterations since they last started, and have more."""
    found = []
    for status in job.folder.statuses():
        if status.state == State.RUNNING and status.progress.starts:
            steps = [n for n in logged_steps(status) if n > status.progress.starts[-1]["steps"]]
            if len(steps) >= 3 and steps[-1] < 0.8 * status.trial.steps:
                found.append(status)
    return found


def kill(slurm, host, marker=""):
    ids = [pid for pid, line in slurm.processes(host).items() if marker in line]
    assert ids
    slurm.run("bash", "-c", 'kill -KILL "$@"', "kill", *ids, host=host, code=None)


def leave_half_a_checkpoint(status):
    """What a writer that dies halfway leaves: a newer checkpoint, cut short."""
    newest = max((status.run.path / "checkpoints").iterdir())
    half = newest.with_name(newest.name.replace(f"{status.progress.steps}", "9" * 6))
    assert half != newest
    half.write_bytes(newest.read_bytes()[: newest.stat().st_size // 2])


@pytest.fixture(scope="module")
def story(slurm):
    """The job, and what was seen along the way."""
    long_tmpdir = slurm.work / ("long folder " * 10)
    long_tmpdir.mkdir()
    options = "--nodes", "2", "--slurm", "cpus=1", "--slurm", "memory=3G"
    job = slurm.submit(NAME, SWEEP, *options, environment=[f"TMPDIR={long_tmpdir}"])
    seen = {"job": job}

    job.wait_until(lambda: training(job), "training")
    seen["warning"] = snapshot(job)
    slurm.run("scancel", "-b", "-s", "USR1", job.id)
    job.wait_until(lambda: "Going back into the queue" in job.log, "the requeue")
    seen["paused"] = [s for s in job.folder.statuses() if s.state == State.PAUSED]
    seen["while queued"] = job.ask("status")
    seen["second submit"] = slurm.run(*job.command, code=2)
    leave_half_a_checkpoint(max(seen["paused"], key=lambda s: s.progress.steps))

    def has_finished_one():
        return any(status.state == State.FINISHED for status in job.folder.statuses())

    job.wait_until(lambda: has_finished_one() and training(job), "a finished trial")
    seen["killed driver"] = snapshot(job)
    kill(slurm, "n1", "-m rl_platform.sweeps")
    job.wait_until(lambda: "ended by signal 9" in job.log and not training(job), "the restart")

    job.wait_until(lambda: any(s.progress.host == "n2" for s in training(job)), "training on n2")
    seen["lost node"] = snapshot(job)
    kill(slurm, "n2")
    slurm.run("scontrol", "update", "nodename=n2", "state=down", "reason=test")
    try:
        seen["end"] = job.wait()
    finally:
        slurm.run("scontrol", "update", "nodename=n2", "state=resume")
        # A node that fails takes its /tmp with it.
        for name in slurm.ray_files("n2"):
            slurm.run("rm", "-r", f"/tmp/{name}", host="n2")
    seen["leftovers"] = slurm.leftovers() + slurm.ray_files("n1") + list(long_tmpdir.glob("ray*"))
    return seen


def test_the_sweep_completes_and_leaves_nothing_running(story):
    job = story["job"]
    assert story["end"] == {"COMPLETED"}, job.log
    status = job.ask("status")
    assert status["job"]["states"] == {"COMPLETED": 1}
    assert [trial["state"] for trial in status["trials"]] == ["finished"] * SWEEP["seeds"]
    assert story["leftovers"] == []
    assert "Traceback" not in job.log


def test_trials_ran_on_both_nodes(story):
    starts = [s for status in story["job"].folder.statuses() for s in status.progress.starts]
    assert {start["host"] for start in starts} == set(NODES)


def test_a_requeued_job_keeps_its_log_and_its_folder(story):
    assert story["job"].log.count("trials to run") == 3
    assert story["while queued"]["job"]["active"]
    assert f"Slurm job {story['job'].id} is running this sweep" in story["second submit"]


def test_the_warning_loses_nothing_and_a_half_written_checkpoint_is_passed_over(story):
    assert any(paused.progress.steps for paused in story["paused"])
    for paused in story["paused"]:
        starts = story["job"].folder.progress(paused.trial).starts
        assert starts[len(paused.progress.starts)]["steps"] == paused.progress.steps


@pytest.mark.parametrize("mishap", MISHAPS)
def test_no_trial_loses_more_than_one_checkpoint_interval(story, mishap):
    resumed = 0
    for status in story["job"].folder.statuses():
        before = story[mishap][status.trial.name]
        later = status.progress.starts[before.starts :]
        if later and len(before.steps) >= 2:
            assert later[0]["steps"] >= before.steps[-2]
            resumed += 1
    assert resumed


@pytest.mark.parametrize("mishap", MISHAPS[1:])
def test_no_finished_trial_runs_again(story, mishap):
    statuses = story["job"].folder.statuses()
    finished = [s for s in statuses if story[mishap][s.trial.name].result]
    assert finished
    for status in finished:
        before = story[mishap][status.trial.name]
        assert (len(status.progress.starts), result_file(status)) == (before.starts, before.result)


def test_names_stay_text(story, slurm):
    assert not list(slurm.work.rglob("expanded"))
    assert story["job"].ask("status")["name"] == NAME
    assert LABEL in story["job"].log


def test_an_array_gives_the_same_results_and_none_is_doubled(story, slurm):
    array = slurm.submit(f"array {NAME}", SWEEP, "--array")
    assert array.wait() == {"COMPLETED"}, array.log
    assert "Dashboard" not in array.log
    assert array.log.count("Peak memory") == SWEEP["seeds"]

    def results(status):
        curve = [(row["steps"], row["objective"]) for row in status.run.metrics()]
        scores = [evaluation["objective"] for evaluation in status.run.evaluations()]
        return curve, scores, (status.run.path / "policy.safetensors").read_bytes()

    unbroken = [results(status) for status in array.folder.statuses()]
    assert [results(status) for status in story["job"].folder.statuses()] == unbroken
    assert len({json.dumps(scores) for _, scores, _ in unbroken}) == SWEEP["seeds"]
    assert slurm.leftovers() == []
