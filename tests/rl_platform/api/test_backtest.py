import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rl_platform
from envs.core.model import Noise
from envs.scenarios.scenario import load_scenario
from envs.taxi.replay import ReplayedDay
from policies.registry import untrained_policy
from tests.support.rich_city import rich_city
from tests.support.trip_files import (
    MIDTOWN,
    NYC,
    PICKUP,
    in_window,
    make_trips,
    needs_nyc,
    save,
    step_counts,
)
from tuning.backtest.days import Replayer
from tuning.backtest.recording import RecordedDay
from tuning.backtest.replay import DayFigure
from tuning.taxi.replay import TaxiReplay

EARLIER, LATER = "2025-07-01:2025-07-07", "2025-07-08:2025-07-10"
DAY = "2025-01-01"
AT_ONE = {"static_price": 1}


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """Ten days of trips, and a scenario of 8:00 to 9:00 from the first seven."""
    folder = tmp_path_factory.mktemp("backtest")
    trips = make_trips(20_000, days=10)
    file, scenario = save(trips, folder / "trips.parquet"), folder / "city.json"
    options = {"zones": "161,162,163,164", "weekday": "all", "hours": "8-9", "dates": EARLIER}
    rl_platform.calibrate([file], out=scenario, settings={"fleet": 6}, **options)
    return scenario, file, in_window(trips, MIDTOWN, range(7), (8, 9))


class Spy(rl_platform.Policy):
    """Quotes 1, leaves every taxi where it is, and keeps what it is shown."""

    def __init__(self, model):
        self.model, self.states = model, []

    def act(self, state, rng):
        self.states.append(state)
        counts = np.zeros((len(state), *self.model.rules.shape), dtype=np.int64)
        rows = np.arange(self.model.n_rows)
        counts[:, rows, self.model.rules.fallback] = self.model.deciding(state)
        return rl_platform.Action(np.ones((len(state), *self.model.durations.shape)), counts)


def test_at_multiplier_one_the_policy_meets_the_files_own_trips_and_nothing_else(place):
    source, file, trips = place
    scenario = load_scenario(source, {"day_variation": 0.2, "patience": 1})
    for day in TaxiReplay(scenario).read([file], dates=LATER).days:
        spy = Spy(scenario.model)
        Replayer(scenario, spy, replays=2, seed=0).replay(day)
        own = step_counts(trips[trips[PICKUP].dt.date.astype(str) == day.date], MIDTOWN, (8, 9))
        met = np.array([state.major["requests"][:, :, :4] for state in spy.states])
        assert own.sum() > 20 and (met == own[:, None]).all()
        assert not any(state.hidden for state in spy.states)


@needs_nyc
def test_real_days_replay_the_counts_of_pandas():
    file = NYC / "days/village11_trips.csv.gz"
    options = {"dates": "2015-09-01:2015-09-06", "settings": AT_ONE, "replays": 1}
    days = rl_platform.backtest("nyc-village", "lif", trips=file, **options)["days"]
    trips = pd.read_csv(file, parse_dates=["time"], index_col="time").sort_index()
    within = trips["2015-09-01":"2015-09-04"].between_time("8:30", "9:30", inclusive="left")
    counts = within.groupby(within.index.strftime("%F")).size().to_dict()
    for figure in ("requests", "riders"):
        assert {day["date"]: day[figure] for day in days} == counts


def test_a_policy_cannot_tell_two_days_apart_before_they_differ():
    scenario, rng = rich_city(horizon=8), np.random.default_rng(0)
    counts, seen = rng.poisson(1, (8, 4, 4)), []
    for later in (0, 5):
        counts[5:], spy = later, Spy(scenario.model)
        Replayer(scenario, spy, replays=1, seed=0).replay(RecordedDay.of(DAY, False, counts))
        seen.append([np.hstack([*map(np.ravel, s.major.values())]) for s in spy.states])
    assert np.equal(*seen).all(axis=1).tolist() == [True] * 5 + [False] * 3


def test_the_types_earnings_add_up_to_the_drivers_part():
    scenario, counts = rich_city(horizon=8), np.zeros((8, 4, 4), dtype=np.int64)
    counts[:, 0, 1] = 3  # Only the eight taxis of the type `any` may pick up there.
    policy = untrained_policy("lif", scenario.with_settings(AT_ONE))
    day = Replayer(scenario, policy, 4, 0).replay(RecordedDay.of(DAY, False, counts))
    drivers = 8 * day["types"]["any"] + 4 * day["types"]["outer"]
    assert drivers == pytest.approx(day["profit"] - day["platform"])
    assert day["types"]["outer"] <= 0 < day["types"]["any"]


def test_the_command_gives_each_day_and_pairs_the_methods(cli, place, tmp_path):
    scenario, file, trips = place
    whole = pd.read_parquet(file)
    halves = [save(whole[half::2], tmp_path / f"{half}.csv") for half in (0, 1)]
    methods = ["--method", "static,fluid", "--set", "static_price=1"]
    ran = cli("backtest", scenario, *methods, "--trips", *halves, "--dates", LATER, "--json")
    result, counts = ran.json, trips.groupby(trips[PICKUP].dt.date.astype(str)).size()[7:]
    assert {day["date"]: day["requests"] for day in result["days"]} == counts.to_dict()
    assert [day["riders"] for day in result["days"]] == counts.tolist()
    assert sum(result["dropped"].values()) + counts.sum() == len(whole)
    assert result["warnings"] == [] and "warning" not in ran.err

    static, fluid = ([d["profit"] for d in own["days"]] for own in result["methods"].values())
    [gap] = result["differences"]
    assert (gap["method"], gap["against"]) == ("static", "fluid")
    paired = stats.ttest_rel(static, fluid).confidence_interval()
    assert gap["intervals"]["profit"] == pytest.approx(list(paired))
    assert gap["days_ahead"] == np.greater(static, fluid).sum()

    # A day's figures depend on neither the other days nor the other methods.
    alone = rl_platform.backtest(
        scenario, "static", trips=file, dates="2025-07-09", settings=AT_ONE
    )
    assert alone["days"] == result["days"][1:2]


def test_days_of_the_calibration_get_a_warning_and_the_text_says_what_replay_cannot_know(
    cli, place
):
    scenario, file, _ = place
    options = ["--dates", "2025-07-06:2025-07-08", "--replays", 1]
    ran = cli("backtest", scenario, "--method", "random", "--trips", file, *options)
    assert "2 of the 3 days were used in calibration (2025-07-06 to 2025-07-07)" in ran.err
    assert "2025-07-07 *" in ran.out and "2025-07-08 *" not in ran.out
    assert "unserved" in ran.out and "elasticity" in ran.out


def test_one_rider_by_hand(place):
    """Each zone has two riders at step 3. The lone taxi serves one, and then the other."""
    source, *_ = place
    changes = {"patience": 2, "static_price": 1, "fleet": 1, "horizon": 6}
    scenario = load_scenario(source, changes)
    counts = np.zeros((6, 4, 4), dtype=np.int64)
    counts[3, range(4), range(4)] = 2
    policy = untrained_policy("lif", scenario)
    day = Replayer(scenario, policy, 3, 0).replay(RecordedDay.of(DAY, False, counts))
    assert (day["requests"], day["served"], day["served_share"]) == (8, 2, 0.25)
    assert day["waiting_minutes"] == 1.5
    assert day["profit"] == pytest.approx(2 * scenario.settings.fixed_fare)


def test_riders_answer_prices_as_the_model_says_and_each_has_one_number_for_all_prices():
    model = load_scenario("nyc-midtown", {"horizon": 2}).model
    world, replays = ReplayedDay(model, np.full((2, 4, 4), 3)), 1500
    assert world.extra_rates.sum() == pytest.approx(96)
    step, multipliers = np.ones(replays, dtype=np.int64), (0, 0.5, 1, 2, 4)
    met = [
        world.new_requests(step, np.full((replays, 4, 4), price), None, {}, Noise.from_seed(0))
        for price in multipliers
    ]
    assert (np.diff(met, axis=0) <= 0).all()
    for price, riders in zip(multipliers, met, strict=True):
        appeal = np.exp(-model.settings.elasticity * (price - 1))
        added = max(appeal - 1, 0) * world.extra_rates[1]
        kept = min(appeal, 1)
        spread = np.sqrt((3 * kept * (1 - kept) + added) / replays)
        assert (abs(riders.mean(axis=0) - 3 * kept - added) <= 4 * spread).all()


@pytest.mark.parametrize("price", [0.3, 2.5])
def test_replaying_simulated_days_gives_the_value_of_evaluate(price, monkeypatch):
    monkeypatch.setattr(TaxiReplay, "hindsight", lambda self, day: 0)  # It takes most of the time.
    settings = {"horizon": 5, "fleet": 200, "demand_scale": 12, "static_price": price}
    settings |= {"patience": 1, "day_variation": 0.15}
    scenario, days, rng = load_scenario("nyc-midtown", settings), 200, np.random.default_rng(0)
    levels = np.exp(0.15 * stats.norm.ppf((np.arange(days) + 0.5) / days) - 0.15**2 / 2)
    replayer = Replayer(scenario, untrained_policy("lif", scenario), replays=1, seed=0)
    replayed = pd.DataFrame(
        replayer.replay(
            RecordedDay.of(str(date), False, rng.poisson(level * scenario.model.base_rates))
        )
        for date, level in zip(pd.date_range("2025", periods=days).date, levels, strict=True)
    )
    result = rl_platform.evaluate("nyc-midtown", "lif", settings=settings, episodes=3000)
    assert replayed["profit"].mean() == pytest.approx(result["day"]["profit"], rel=0.015)
    assert replayed["objective"].mean() == pytest.approx(result["objective"]["mean"], rel=0.015)


@pytest.mark.parametrize("changes", [{}, {"patience": 2, "day_variation": 0.2, "fleet": 20}])
def test_no_day_earns_more_than_its_bound(place, changes):
    scenario, file, _ = place
    options = {"dates": LATER, "settings": changes, "replays": 30}
    result = rl_platform.backtest(scenario, ["fluid", "static"], trips=file, **options)
    for own in result["methods"].values():
        assert all(0.3 * day["hindsight"] < day["profit"] < day["hindsight"] for day in own["days"])


def test_a_run_is_compared_with_methods_and_other_runs(cli, place, tmp_path):
    from tuning.runs.spec import plan_run
    from tuning.trainer.run import Run

    scenario, file, _ = place
    for name, method in (("a", "cp-direct"), ("b", "random")):
        spec = plan_run(load_scenario(scenario), method, steps=64, evaluation={"episodes": 2})
        run = Run(spec, tmp_path / name)
        while not run.trained:
            run.step()
        run.finish()
    options = ["--trips", file, "--dates", "2025-07-09", "--replays", 2, "--json"]
    result = cli(
        "backtest", "a", "--method", "cp-direct,random", "--method", "b", *options, cwd=tmp_path
    ).json
    assert list(result["methods"]) == ["cp-direct", "random", "b"]
    assert result["days"] == result["methods"]["cp-direct"]["days"]
    assert [gap["profit"] > 0 for gap in result["differences"]] == [True, True, False]
    assert result["differences"][2]["profit"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mrp-exponential", "--method", "whittle"], "machine-replacement problem has none"),
        (["nyc-midtown"], "a scenario needs --method"),
        (["nyc-midtown", "--method", "cp-direct"], "needs training"),
        (["nyc-midtown", "--method", "lif", "--method", "lif"], "named twice"),
        (["nyc-midtown", "--method", "lif", "fluid"], "each method needs its own --method"),
        (["nyc-midtown", "--method", "lif", "--set", "patiense=1"], "patience"),
        (["nyc-midtown", "--method", "lif", "--replays", "0"], "replays"),
        (["nyc-midtown", "--method", "lif", "--disaggregation", "best"], "lowest-income"),
        (["nyc-midtown", "--method", "lif", "--dates", "2031"], "no trips match"),
    ],
)
def test_bad_input_is_named(cli, place, arguments, message):
    ran = cli("backtest", *arguments, "--trips", place[1])
    assert (ran.code, ran.out) == (2, "") and message in ran.err


def test_the_general_code_takes_figures_limits_and_warnings_from_the_replay(
    cli, place, monkeypatch
):
    """With other declarations, no taxi figure is asked for or shown."""
    shares = iter([1.0, 0.9, 0.2] * 2)
    for name, value in {
        "size_key": "parcels",
        "own_figures": {"on_time": DayFigure((0, 1), "on time", format=".0%")},
        "measure": lambda *_: {"parcels": 7, "on_time": next(shares)},
        "warnings": lambda _, days: [f"only {len(days)} days"],
    }.items():
        monkeypatch.setattr(TaxiReplay, name, value)
    command = "backtest", place[0], "--method", "random", "--trips", place[1], "--dates", LATER
    result = cli(*command, "--replays", 1, "--json").json
    assert result["methods"]["random"]["intervals"]["on_time"] == [0, 1]
    assert result["warnings"] == ["only 3 days"]
    tables = cli(*command, "--replays", 1).out.partition("± is")[0]
    assert "parcels" in tables and "on time" in tables and "70%" in tables
    assert "served" not in tables and "requests" not in tables


def test_days_far_from_the_scenarios_demand_get_a_warning(place):
    scenario, file, _ = place
    options = {"dates": LATER, "replays": 1, "settings": {"demand_scale": 5}}
    warnings = rl_platform.backtest(scenario, "random", trips=file, **options)["warnings"]
    assert "times the requests that the scenario expects" in warnings[-1]
