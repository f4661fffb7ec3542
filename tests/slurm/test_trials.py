"""Trials of every shape in one job: a search, one spread over both nodes, and one that fails."""

import pytest

from tests.support.paths import ROOT
from tuning.sweeps.store.folder import State
from tuning.sweeps.store.searches import SearchRecord

pytestmark = pytest.mark.slurm

SWEEP = {
    "scenario": "machines.yaml",
    "steps": 1024,
    "settings": {"environments": 8, "rollout_steps": 8, "minibatch": 32, "horizon": 20},
    "evaluation": {"episodes": 10},
    "blocks": {
        "spread": {
            "scenario": str(ROOT / "examples/crowded-clinic.yaml"),
            "methods": ["cp-direct"],
            "fleets": [4],
            "settings": {"env_runners": 1, "learners": 1},
        },
        "tuned": {
            "methods": ["cp-direct"],
            "search": {"samples": 4, "space": {"learning_rate": {"loguniform": [1e-6, 1e-2]}}},
        },
        "plain": {"methods": ["myp", "oft"]},
    },
}


@pytest.fixture(scope="module")
def job(slurm):
    scenario = slurm.work / "machines.yaml"
    scenario.write_text("base: mrp-exponential\nfleet: 4\n")
    job = slurm.submit("shapes", SWEEP, "--nodes", "2", "--slurm", "cpus=2")
    scenario.write_text("edited while the job waits: [")
    (job.path / "trials/plain_myp_n4_s0").write_text("a file where its folder should go")
    job.release()
    job.wait()
    return job


@pytest.fixture(scope="module")
def statuses(job):
    return {status.trial.name: status for status in job.folder.statuses()}


def test_one_failure_fails_the_job_but_no_other_trial(slurm, job):
    status = job.ask("status")
    assert status["job"]["states"] == {"FAILED": 1}
    (failed,) = [t for t in status["trials"] if t["state"] not in ("finished", "stopped")]
    assert (failed["name"], failed["state"]) == ("plain_myp_n4_s0", "failed")
    assert "trials/plain_myp_n4_s0" in failed["error"]
    assert slurm.leftovers() == []


def test_a_trial_too_large_for_one_node_has_remote_runners_and_learners(statuses):
    status = statuses["spread_cp-direct_n4_s0"]
    assert status.trial.needs("CPU") == 3
    assert status.state == State.FINISHED, status.progress.traceback
    assert status.run.metrics()[-1]["steps"] >= SWEEP["steps"]


def test_the_winner_of_a_search_trains_again_on_a_fresh_seed(job, statuses):
    record = SearchRecord(job.folder, "tuned_cp-direct_n4")
    candidates = [status for status in statuses.values() if status.trial.candidate]
    assert {report["trial"] for report in record.reports} == {s.trial.name for s in candidates}
    finished = [status for status in candidates if status.state == State.FINISHED]
    best = max(finished, key=lambda status: status.run.evaluations()[0]["objective"]["mean"])
    final = statuses["tuned_cp-direct_n4_s0"].run.spec()
    assert final.flat()["learning_rate"] == best.trial.varied["learning_rate"]
    assert final.seed != best.run.spec().seed
