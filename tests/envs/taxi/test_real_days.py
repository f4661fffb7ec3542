"""Waiting riders, changing traffic, types of taxi and days that differ."""

import numpy as np
import pytest
from scipy import stats

from envs.core.model import Action, Noise
from envs.errors import InfeasibleActionError, InputError
from envs.scenarios.scenario import load_scenario
from policies.sampler.parameters import RandomPolicy
from tests.support.rich_city import rich_city


def staying(model, state, price=1.0):
    counts = np.zeros((len(state), *model.rules.shape), dtype=np.int64)
    rows = np.arange(model.n_rows)
    counts[:, rows, model.n_jobs + rows % model.n_zones] = state.counts[:, rows]
    return Action(np.full((len(state), model.n_zones, model.n_zones), price), counts)


def test_counts_follow_a_simulation_of_each_taxi_and_rider():
    scenario = rich_city(fleet=24)
    model, city, policy = scenario.model, scenario.data["city"], RandomPolicy(scenario)
    noise, rng = Noise.from_seed(0), np.random.default_rng(0)
    state = model.reset(np.array([24]), noise)
    kinds, zones = np.divmod(np.repeat(np.arange(8), state.counts[0, :8]), 4)
    idle_at, riders, quoted, waits = np.zeros(24, dtype=int), [], np.ones((4, 4)), []
    for step in range(40):
        requests = state.major["requests"][0].reshape(4, 3, 4)
        for origin, to in np.argwhere(requests[:, 0]):
            riders += [(origin, to, step, quoted[origin, to])] * requests[origin, 0, to]
        riders = [rider for rider in riders if step - rider[2] <= 2]
        waiting = np.zeros((4, 3, 4), dtype=int)
        for origin, to, came, _ in riders:
            waiting[origin, step - came, to] += 1
        assert (waiting == requests).all()
        rows = (4 * kinds + zones)[idle_at <= step]
        assert np.bincount(rows, minlength=8).tolist() == state.counts[0, :8].tolist()

        action, profits = policy.act(state.visible(), rng), np.zeros(2)
        action = Action(action.major / 4, action.counts)
        for row in range(8):
            kind, origin = divmod(row, 4)
            taxis = np.flatnonzero((kinds == kind) & (zones == origin) & (idle_at <= step))
            for taxi, job in zip(taxis, np.arange(16).repeat(action.counts[0, row]), strict=True):
                age, to = divmod(job, 4)
                distance = city["distances"][origin][to]
                profits[kind] -= (0.54, 0.9)[kind] * distance
                if age < 3:
                    rider = next(one for one in riders if one[:3] == (origin, to, step - age))
                    riders.remove(rider)
                    profits[kind] += 4.5 + 2.17 * rider[3] * distance
                    waits.append(age)
                    assert kind == 0 or origin >= 2
                away = city["durations_by_period"][step // 20][origin][to]
                zones[taxi], idle_at[taxi] = to, step + away + 1
        assert model.type_rewards(state, action)[0] == pytest.approx(0.95 * profits / [16, 8])
        state, platform, _ = model.step(state, action, noise)
        assert platform[0] == pytest.approx(0.05 * profits.sum())
        quoted = action.major[0]
    assert np.bincount(waits, minlength=3).min() > 3


def test_types_share_the_riders_and_keep_to_their_zones():
    model, noise = rich_city(fleet=300).model, Noise.from_seed(0)
    state = model.reset(np.array([300]), noise)
    state.major["requests"][0, :, 1] = 1

    def serve(*rows):
        action = staying(model, state)
        for row in rows:
            action.counts[0, row, 1] += 1
            action.counts[0, row, model.n_jobs + row % 4] -= 1
        model.check(state, action)

    serve(0, 6, 3)
    for rows in [(2, 6), (4,)]:
        with pytest.raises(InfeasibleActionError):
            serve(*rows)


@pytest.fixture(scope="module")
def days():
    """3,000 days at multiplier 1: each step's new requests, true level and forecast of it."""
    changes = {"day_variation": 0.2, "drift": 0.15, "drift_minutes": 30, "demand_scale": 5}
    model, noise = load_scenario("nyc-midtown", changes).model, Noise.from_seed(0)
    state, steps = model.reset(np.full(3000, 4), noise), []
    for _ in range(21):
        level, forecast = model.levels.level(state.hidden["level"]), model.expected_levels
        assert not state.visible().hidden
        seen = state.major["requests"].sum(axis=(1, 2))
        steps.append((seen, level, forecast(state.visible(), np.ones(1))[:, 0]))
        state = model.step(state, staying(model, state), noise).state
    return model.base_rates.sum(axis=(1, 2))[:21], *np.array(steps).transpose(1, 2, 0)


def test_days_keep_their_mean_and_vary_as_a_lognormal_level_does(days):
    usual, seen, levels, _ = days
    assert seen.mean(axis=0) == pytest.approx(usual, rel=0.025)
    logs = np.log(levels[:, 10])
    assert stats.kstest(logs, "norm", (-(0.25**2) / 2, 0.25)).pvalue > 0.01
    for lag in (1, 10, 20):
        expected = np.expm1(0.2**2 + 0.15**2 * np.exp(-3 * lag / 30))
        found = np.cov(seen[:, 0] / usual[0], seen[:, lag] / usual[lag])[0, 1]
        assert found == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("step", [0, 5, 20])
def test_the_forecast_is_as_good_as_least_squares_on_all_requests_so_far(days, step):
    _, seen, levels, forecasts = days
    known = np.column_stack([np.ones(len(seen)), seen[:, : step + 1]])
    least = np.linalg.lstsq(known, levels[:, step])[1][0]
    assert ((forecasts - levels)[:, step] ** 2).sum() == pytest.approx(least, rel=0.03)
    assert least < 0.5 * ((levels[:, step] - 1) ** 2).sum()


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("nyc-midtown", {"pickup_zones": "161, 7"}, "pickup_zones: the city has no zone 7"),
        ("nyc-midtown", {"patience": 31}, "patience"),
        (
            "nyc-manhattan",
            {"patience": 30, "types": [{"name": n, "count": 2} for n in range(20)]},
            "over the limit of 2,000,000",
        ),
    ],
)
def test_bad_settings_are_named(name, changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario(name, changes).model.describe()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"distances": np.ones((4, 4)).tolist()}, "distances: must be 0 within a zone"),
        ({"durations_by_period": [[[0, 1], [1, 0]]]}, "durations_by_period"),
    ],
)
def test_bad_tables_are_named(change, message):
    with pytest.raises(InputError, match=message):
        rich_city(city=change).model.describe()
