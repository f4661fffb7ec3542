"""A sweep that ends in a backtest, without Ray's cluster."""

import pytest

import rl_platform
from envs.errors import InputError
from tests.support.tiny_sweeps import rows, run_to_end, sweep, text_of
from tests.support.trip_files import make_trips, save
from tuning.backtest.days import Replayer
from tuning.sweeps.planning.plan import plan_sweep
from tuning.sweeps.results.summary import backtest_rows
from tuning.sweeps.running.worker import TrialWorker
from tuning.sweeps.store import backtests
from tuning.sweeps.store.folder import State

SETTINGS = {"horizon": 8, "static_price": 2}
STUDY = {
    "scenario": "nyc-midtown",
    "methods": ["lif", "random"],
    "fleets": [5],
    "settings": SETTINGS,
    "evaluation": {"episodes": 4},
}
BACKTEST = {"trips": "trips.parquet", "weekday": "all", "replays": 2}


@pytest.fixture
def trips(tmp_path):
    return save(make_trips(30_000, days=3), tmp_path / "trips.parquet")


def stored(folder, index=0):
    status = folder.statuses()[index]
    return backtests.stored_backtest(status.trial, status.run)


def test_frozen_trials_give_what_the_command_does_and_the_report_shows_it(tmp_path, trips):
    options = {"weekday": "all", "replays": 2, "fleet": 5, "settings": SETTINGS}
    direct = rl_platform.backtest("nyc-midtown", ["lif", "random"], trips=trips, **options)
    folder = sweep(tmp_path, STUDY | {"backtest": BACKTEST}, trials=slice(0))
    trips.unlink()
    for trial in folder.trials:
        run_to_end(TrialWorker(folder, trial))
    assert not folder.unsettled() and stored(folder)["days"] == direct["days"]
    profits = {name: own["profit"] for name, own in direct["methods"].items()}
    assert {row["label"]: row["profit"] for row in backtest_rows(folder)} == profits

    page = rl_platform.report(folder.path)
    assert "Recorded days" in text_of(page) and "elasticity" in text_of(page)
    best, other = rows(folder.path / "report/tables/backtest-nyc-midtown.csv")
    assert (best["method"], float(best["profit"])) == ("lif", pytest.approx(profits["lif"]))
    low, high = direct["differences"][0]["intervals"]["profit"]
    assert float(other["behind the best low"]) == pytest.approx(low)


def test_a_stopped_backtest_goes_on_from_its_last_day(tmp_path, trips, monkeypatch):
    dates, replay = [], Replayer.replay
    monkeypatch.setattr(backtests, "SLICE_SECONDS", 0)
    monkeypatch.setattr(
        Replayer, "replay", lambda *both: dates.append(both[1].date) or replay(*both)
    )
    folder = sweep(tmp_path, STUDY | {"backtest": BACKTEST}, trials=slice(0))
    worker = TrialWorker(folder, folder.trials[0])
    while not worker.done:
        worker.advance(stop=bool(dates))
    worker.close()
    assert (folder.statuses()[0].state, stored(folder)) == (State.PAUSED, None)
    run_to_end(TrialWorker(folder, folder.trials[0]))
    assert dates == [day["date"] for day in stored(folder)["days"]] and len(dates) == 3


def test_a_finished_sweep_gains_and_changes_a_backtest_and_keeps_its_runs(tmp_path, trips):
    study = STUDY | {"methods": ["random"]}
    evaluations = sweep(tmp_path, study).statuses()[0].run.path / "evaluations.json"
    written = evaluations.stat().st_mtime_ns
    assert sweep(tmp_path, study | {"backtest": BACKTEST}, trials=slice(0)).unsettled()
    assert len(stored(sweep(tmp_path, study | {"backtest": BACKTEST}))["days"]) == 3
    fewer = BACKTEST | {"dates": "2025-07-02:"}
    assert len(stored(sweep(tmp_path, study | {"backtest": fewer}))["days"]) == 2
    assert not sweep(tmp_path, study | {"backtest": BACKTEST}, trials=slice(0)).unsettled()
    assert evaluations.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backtest": {"dates": "2025"}}, "backtest: trips is missing"),
        ({"backtest": {"trips": "absent.parquet"}}, "backtest: .*absent.parquet"),
        ({"backtest": {"trips": "a", "replay": 2}}, "replays"),
        (
            {"backtest": BACKTEST, "scenario": "mrp-quadratic", "methods": "myp", "settings": {}},
            "problem has none",
        ),
    ],
)
def test_a_backtest_is_checked_before_anything_runs(changes, message):
    with pytest.raises(InputError, match=message):
        plan_sweep(STUDY | changes)
