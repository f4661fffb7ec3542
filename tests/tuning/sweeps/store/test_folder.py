"""Resuming, extending and searching in a sweep folder, without Ray's cluster."""

from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from envs.errors import InputError
from tuning.sweeps.planning.freezing import claimed, freeze, pending_trials
from tuning.sweeps.planning.plan import plan_sweep
from tuning.sweeps.results.summary import result_rows, seconds_remaining
from tuning.sweeps.running.worker import TrialWorker
from tuning.sweeps.store.folder import Progress, State, SweepFolder, TrialStatus
from tuning.sweeps.store.searches import SearchRecord

BASE = {"scenario": "mrp-exponential", "methods": ["myp"], "fleets": [3], "seeds": 2}


@pytest.fixture
def plan(tmp_path):
    def make(**keys):
        file = tmp_path / "study.yaml"
        file.write_text(yaml.safe_dump(BASE | {"evaluation": {"episodes": 5}} | keys))
        return plan_sweep(file)

    return make


def frozen(plan, path):
    with claimed(path):
        return freeze(plan, path)


def run(folder, trial):
    worker = TrialWorker(folder, trial)
    while not worker.done:
        worker.advance()
    worker.close()


@pytest.fixture
def finished(plan, tmp_path):
    folder = frozen(plan(), tmp_path / "out")
    for trial in folder.trials:
        run(folder, trial)
    return folder


def test_more_seeds_and_fleets_add_only_the_new_trials(plan, finished):
    assert pending_trials(plan(), finished) == []
    names = [trial.name for trial in pending_trials(plan(seeds=3, fleets=[3, 4]), finished)]
    assert names == ["myp_n3_s2", "myp_n4_s0", "myp_n4_s1", "myp_n4_s2"]


@pytest.mark.parametrize(
    ("keys", "difference"),
    [
        ({"settings": {"discount": 0.5}}, "discount: was 0.95, now 0.5"),
        ({"evaluation": {"episodes": 6}}, "episodes: was 5, now 6"),
        ({"methods": ["oft"]}, "myp: in the folder, but no longer in the sweep"),
    ],
)
def test_other_changes_are_refused_with_the_difference(plan, finished, keys, difference):
    before = finished.file.read_bytes()
    with pytest.raises(InputError, match=difference):
        frozen(plan(**keys), finished.path)
    assert finished.file.read_bytes() == before


def test_an_untrained_methods_interval_is_students_over_all_episodes(finished):
    episodes = np.ravel(
        [s.run.evaluations()[0]["trace"]["objectives"] for s in finished.statuses()]
    )
    (row,) = result_rows(finished)
    half = 2.2622 * episodes.std(ddof=1) / np.sqrt(10)  # The t table's 97.5% point at 9 degrees.
    assert row["interval"] == pytest.approx(episodes.mean() + np.array([-half, half]), rel=1e-4)


def test_two_drivers_cannot_share_a_folder(tmp_path):
    with (
        claimed(tmp_path),
        pytest.raises(InputError, match="another driver"),
        claimed(tmp_path, patience=0),
    ):
        pass


def test_someone_elses_folder_is_left_alone(plan, tmp_path):
    with pytest.raises(InputError, match="not empty and not a sweep folder"):
        frozen(plan(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["study.yaml"]


def test_a_failed_trial_keeps_its_cause_and_is_tried_again(plan, tmp_path):
    folder = frozen(plan(), tmp_path / "out")
    trial = folder.trials[0]
    folder.scenario_path(trial.scenario).write_bytes(b"")
    run(folder, trial)
    assert folder.status(trial).state == State.FAILED
    assert "damaged" in folder.progress(trial).error
    run(frozen(plan(), folder.path), trial)
    assert (folder.status(trial).state, folder.progress(trial).error) == (State.FINISHED, None)


def test_a_trial_whose_process_has_gone_is_not_shown_as_running(plan, tmp_path):
    folder = frozen(plan(), tmp_path / "out")
    worker = TrialWorker(folder, folder.trials[0])
    worker.advance()
    assert folder.statuses()[0].state == State.RUNNING
    worker.close()
    assert folder.statuses()[0].state == State.PAUSED


def test_the_time_remaining_follows_the_speed_seen(plan):
    first, second = plan(methods=["cp-direct"], steps=1000).trials
    running = TrialStatus(first, State.RUNNING, Progress(steps=400, steps_per_second=10), None)
    waiting = TrialStatus(second, State.WAITING, Progress(), None)
    assert seconds_remaining([running, waiting]) == pytest.approx(60 + 100)
    assert seconds_remaining([waiting]) is None
    assert seconds_remaining([TrialStatus(first, State.RUNNING, Progress(), None)]) is None


def test_asha_decides_as_tunes_own_does_however_often_the_driver_restarts(tmp_path):
    from ray.tune.schedulers import ASHAScheduler

    from tuning.sweeps.running.asha import Rungs

    unbroken = ASHAScheduler("steps", "objective", "max", 80, 10, 2, stop_last_trials=False)
    random, stopped = np.random.default_rng(0), 0
    for name in "abcdefghij":
        trial = SimpleNamespace(trial_id=name)
        unbroken.on_trial_add(None, trial)
        for steps in range(5, 80, 5):
            result = {"steps": steps, "objective": random.normal()}
            restarted = Rungs(SearchRecord(SweepFolder(tmp_path), "search"), 80, 0.125, 2)
            goes_on = restarted.goes_on(name, **result)
            assert goes_on == (unbroken.on_trial_result(None, trial, result) != "STOP")
            if not goes_on:
                stopped += 1
                break
    assert 0 < stopped < 10
