import numpy as np
import pytest
from scipy import stats

from envs.core.model import Action, Noise
from envs.errors import InfeasibleActionError, InputError
from envs.scenarios.scenario import Scenario, load_scenario
from envs.taxi.calibration.geography.zone_map import ZoneMap
from envs.taxi.kernels import poisson_counts
from policies.sampler.parameters import RandomPolicy


@pytest.mark.parametrize("base", ["fare", "net"])
def test_counts_follow_a_simulation_taxi_by_taxi(base):
    scenario = load_scenario("nyc-midtown", {"fleet": 25, "commission_base": base})
    model, policy = scenario.model, RandomPolicy(scenario)
    noise, rng, durations = Noise.from_seed(0), np.random.default_rng(0), model.durations
    state = model.reset(np.array([25]), noise)
    zones = np.repeat(np.arange(4), state.counts[0, :4])
    idle_at, trips = np.zeros(25, dtype=int), 0
    for step in range(60):
        assert np.bincount(zones[idle_at <= step], minlength=4).tolist() == [*state.counts[0, :4]]
        action, quoted = policy.act(state, rng), state.major["prices"][0]
        action.counts[0, :, 4:] = (
            np.diag(action.counts[0, :, 4:].sum(axis=1)) if step % 3 else (action.counts[0, :, 4:])
        )
        fares = costs = 0.0
        for origin in range(4):
            taxis = np.flatnonzero((zones == origin) & (idle_at <= step))
            jobs = np.repeat(np.arange(8), action.counts[0, origin])
            for taxi, job in zip(taxis, jobs, strict=True):
                steps = durations[origin, job % 4]
                fares += (job < 4) * (4.5 + 2.17 * quoted[origin, job % 4] * steps)
                costs += 0.54 * steps
                trips += job < 4
                zones[taxi], idle_at[taxi] = job % 4, step + steps + 1
        state, platform, driver = model.step(state, action, noise)
        assert platform[0] == pytest.approx(0.05 * (fares - costs if base == "net" else fares))
        assert platform[0] + 25 * driver[0] == pytest.approx(fares - costs)
        assert (state.major["prices"] == action.major).all()
    assert trips > 20


@pytest.mark.parametrize("rate", [0.05, 3.0, 55.0, 500.0])
def test_requests_are_poisson(rate):
    rng = np.random.default_rng(0)
    counts = poisson_counts(np.full(40_000, rate), rng.random(40_000), rng)
    values = np.arange(counts.max() + 1)
    assert (
        np.abs(np.bincount(counts).cumsum() / 40_000 - stats.poisson.cdf(values, rate)).max() < 0.01
    )


def test_prices_set_the_next_demand_and_policies_share_its_randomness():
    model = load_scenario("nyc-midtown").model

    def requests(price):
        noise = Noise.from_seed(0)
        state = model.reset(np.full(4000, 30), noise)
        counts = np.zeros((4000, 4, 8), dtype=int)
        counts[:, range(4), range(4, 8)] = state.counts[:, :4]
        action = Action(np.full((4000, 4, 4), price), counts)
        return model.step(state, action, noise).state.major["requests"]

    cheap, dear = requests(1.0), requests(3.0)
    assert (cheap >= dear).all()
    assert cheap.mean(axis=0) == pytest.approx(model.base_rates[1], abs=0.05)
    assert dear.sum() / cheap.sum() == pytest.approx(np.exp(-0.51 * 2), rel=0.03)
    with pytest.raises(InfeasibleActionError, match="from 0 to 10"):
        requests(10.5)


@pytest.mark.parametrize(("pricing", "distinct"), [("od", 16), ("origin", 4), ("uniform", 1)])
def test_each_pricing_rule_allows_its_own_variety(pricing, distinct):
    model = load_scenario("nyc-midtown", {"pricing": pricing}).model
    factors = np.random.default_rng(0).random((1, len(model.major_parameter_start)))
    assert len(np.unique(model.major_action(factors))) == distinct
    assert (model.major_action(np.ones_like(factors)) == 10).all()
    assert (model.major_action(np.zeros_like(factors)) == 0).all()


def test_a_day_cannot_outlast_the_demand():
    with pytest.raises(InputError, match="nyc-midtown: horizon: 999 steps"):
        load_scenario("nyc-midtown", {"horizon": 999}).model.describe()


@pytest.mark.parametrize("name", ["nyc-midtown", "nyc-15", "nyc-manhattan"])
@pytest.mark.parametrize("scale", [0.01, 1.4])
def test_longer_paths_take_as_long_as_a_slower_calibration(name, scale):
    model = load_scenario(name, {"distance_scale": scale}).model
    zones = model.city.zones
    expected = np.ceil(ZoneMap.tlc().distances_km(zones) * scale - 1e-9)
    np.testing.assert_array_equal(model.durations, expected)
    assert model.describe()["durations"] == expected.tolist()


@pytest.mark.parametrize(
    "change",
    [
        {"centroids_km": None},
        {"adjacency": np.zeros((4, 4)).tolist()},
        {"durations": (3 - 3 * np.eye(4)).tolist()},
    ],
)
def test_a_city_without_path_lengths_opens_but_cannot_be_stretched(change):
    body = load_scenario("nyc-midtown").to_json()
    del body["distance_scale"]
    scenario = Scenario.from_json(body | {"city": body["city"] | change}, "town.json")
    assert scenario.model.n_zones == 4
    with pytest.raises(InputError, match=r"town\.json: distance_scale: the city has no path"):
        scenario.with_settings({"distance_scale": 2}).model.describe()


def test_stretched_trips_keep_to_the_limit():
    with pytest.raises(InputError, match=r"distance_scale: the longest trip .* limit of 200"):
        load_scenario("nyc-15", {"distance_scale": 100}).model.describe()
