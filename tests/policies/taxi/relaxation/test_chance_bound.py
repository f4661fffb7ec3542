import numpy as np
import pytest
from scipy.optimize import differential_evolution
from scipy.stats import multinomial, poisson

from envs.scenarios.scenario import load_scenario
from policies.problems import bounds_of
from policies.taxi.relaxation.bounds import chance_bound, merits_chance_bound
from policies.taxi.relaxation.chance import certificate, first_step
from policies.taxi.relaxation.chance.certificate import Offers, certified_bound
from policies.taxi.relaxation.chance.crowding import Tariff, Zone, crowding_table, price_zone
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.fluid.optimum import fluid_plan
from policies.taxi.relaxation.market import market_of
from tests.support.tiny_cities import optimum, tiny_city


def test_no_zone_values_put_the_bound_below_the_exact_optimum():
    ratios = []
    for seed in range(16):
        model, rng = tiny_city(seed), np.random.default_rng(seed)
        market = market_of(model, model.settings.fleet)
        best = optimum(model) / model.objective_weights(model.settings.fleet)[0]
        fluid = newton.minimise(market)
        values, alike = fluid.values, np.zeros(model.settings.horizon)
        bound = chance_bound(market, values, alike)
        assert best <= bound * (1 + 1e-9)
        for spread in (0.1, 1, 30):
            anywhere = values * rng.random() + rng.normal(0, spread, values.shape)
            assert best <= certified_bound(market, anywhere, alike) * (1 + 1e-9)
        if best > 0:
            ratios.append([bound / best, fluid.bound / best])
    with_chance, without = np.median(ratios, axis=0)
    assert with_chance < 1.1 and without > 1.25


def test_it_holds_for_weighted_types_in_traffic_at_a_level_that_the_policy_knows():
    ratios = []
    for seed in range(6):
        model, rng = tiny_city(seed, rich=True), np.random.default_rng(seed)
        weights, spread = rng.dirichlet([1, 1]), [0, 0.3, 0.9][seed // 2]
        market, variances = market_of(model, 2, weights), np.full(model.settings.horizon, spread**2)
        levels = {1 - spread, 1 + spread}
        best = np.mean([optimum(model, weights, level, grid=7) for level in levels]) / market.unit
        fluid = newton.minimise(market)
        bound = chance_bound(market, fluid.values, variances)
        assert best <= min(bound, fluid.bound) * (1 + 1e-9)
        for noise in (0.1, 1, 30):
            anywhere = fluid.values * rng.random() + rng.normal(0, noise, fluid.values.shape)
            assert best <= certified_bound(market, anywhere, variances) * (1 + 1e-9)
        ratios.append(bound / fluid.bound)
    assert np.mean(ratios) < 0.92


def test_it_allows_for_zones_that_hire_more_taxis_on_a_busy_day():
    market = market_of(load_scenario("nyc-midtown", {"fleet": 8, "horizon": 8}).model, 8)
    values, alike = 0.85 * fluid_plan(market).values, np.zeros(8)
    known = np.mean([certified_bound(market.at_level(x), values, alike) for x in (0.5, 1.5)])
    assert certified_bound(market, values, alike) < known
    assert known < certified_bound(market, values, alike + 0.5**2) < 1.05 * known


@pytest.mark.parametrize("spread", [0.05, 0.5])
def test_the_mean_of_the_best_line_is_covered_and_nearly_met_by_some_law(spread):
    slopes = np.arange(12.0)
    heights = -0.03 * (slopes - 4.3) ** 2
    odds = np.geomspace(1e-3, 1e3, 2001)[:, None]
    low, high = (
        (heights + slopes * spread * shift).max(axis=1) for shift in (-(odds**0.5), odds**-0.5)
    )
    two_points = ((low + odds[:, 0] * high) / (1 + odds[:, 0])).max()
    limit = certificate._mean_maximum(heights, slopes, 12, spread, 11.0)
    assert two_points <= limit < 1.15 * two_points


def mean_gain(tariff, zone, taxis, prices):
    """Of the best `taxis` requests: the k-th best is above u if k requests are."""
    gains = np.maximum(zone.gains + tariff.fare_per_step * zone.distances * prices, 0)
    order = np.argsort(-gains)
    above = (zone.rates * np.exp(tariff.elasticity * (1 - prices)))[order].cumsum()
    widths = -np.diff(gains[order], append=0)
    return poisson.sf(np.arange(taxis)[:, None], above).sum(axis=0) @ widths


@pytest.mark.parametrize(
    ("tariff", "taxis", "slack"),
    [
        (Tariff(2.17, 0.51, 0.0, 10.0), 1, 0.01),
        (Tariff(2.17, 0.51, 0.0, 10.0), 4, 0.01),
        (Tariff(2.17, 0.51, 1.0, 2.0), 2, 0.01),
        (Tariff(2.17, 2.0, 0.0, 10.0), 2, 0.05),
    ],
)
def test_tangents_cover_the_best_prices_that_a_global_search_finds(tariff, taxis, slack):
    rng = np.random.default_rng(taxis)
    zone = Zone(np.array([0.0, 1, 1, 2, 4]), rng.uniform(0.5, 2, 5), np.array([4.0, 1, -2, -3, -6]))
    best = -differential_evolution(
        lambda prices: -mean_gain(tariff, zone, taxis, prices), [tariff[2:]] * 5, rng=0, popsize=6
    ).fun
    offers = Offers(zone.distances, zone.rates, zone.gains[None], np.ones(1))
    for _ in range(50):
        anywhere = rng.uniform(*tariff[2:], (5, 3))
        assert certificate._tangent_bound(tariff, offers, taxis, anywhere, 0)[1] >= best
    scratch, prices = (np.empty(5), np.empty(5)), anywhere
    price_zone(tariff, zone, float(taxis), crowding_table()[1], 1.0, scratch, prices)
    limits = [certificate._tangent_bound(tariff, offers, taxis, prices, k % 3)[1] for k in range(7)]
    assert best <= min(limits) <= best * (1 + slack)


@pytest.mark.parametrize("fleet", [3, 40, 120])
def test_the_first_step_is_its_mean_over_the_random_start(fleet):
    settings = {"fleet": fleet, "horizon": 1, "demand_scale": fleet / 3}
    market = market_of(load_scenario("nyc-midtown", settings).model, fleet)
    rng = np.random.default_rng(0)
    gains = rng.normal(0, 3, (4, 4))
    paid = gains + market.fare_per_step * market.distances
    left = multinomial.rvs(fleet, [0.25] * 4, size=40_000, random_state=rng)
    requests, total = rng.poisson(market.base_rates[0], (40_000, 4, 4)), 0
    for i in range(4):
        for j in np.argsort(-paid[i]):
            served = np.minimum(left[:, i], requests[:, i, j]) * (paid[i, j] > 0)
            left[:, i] -= served
            total += served.mean() * paid[i, j]
    assert (
        0.99 * total
        < first_step.mean_gain(market, paid)[0]
        < (1.01 if fleet < 100 else 1.04) * total
    )


def test_taxis_that_are_not_listed_still_count(monkeypatch):
    scenario = load_scenario("nyc-midtown", {"fleet": 60, "demand_scale": 8, "horizon": 6})
    market = market_of(scenario.model, 60)
    values = fluid_plan(market).values
    listed = certified_bound(market, values, np.zeros(6))
    monkeypatch.setattr(certificate, "MOST_LISTED", 2)
    assert certified_bound(market, values, np.zeros(6)) > listed


@pytest.mark.parametrize(("fleet", "prototype"), [(60, 410.1), (180, 567.3)])
def test_the_bound_is_as_tight_as_a_separate_implementation(fleet, prototype):
    settings = {"fleet": fleet, "horizon": 80, "commission_base": "net"}
    found = bounds_of(load_scenario("nyc-15", settings)).upper_bounds()["chance"]
    assert 0.99 * prototype < found < 1.002 * prototype


def test_it_is_skipped_where_it_costs_much_and_gains_little():
    assert [*bounds_of(load_scenario("nyc-midtown", {"horizon": 3})).upper_bounds()] == [
        "fluid",
        "chance",
    ]
    assert [
        *bounds_of(load_scenario("nyc-midtown", {"horizon": 3, "patience": 1})).upper_bounds()
    ] == ["fluid"]
    dense = {"horizon": 3, "fleet": 5000, "demand_scale": 1000}
    assert [*bounds_of(load_scenario("nyc-midtown", dense)).upper_bounds()] == ["fluid"]
    market = market_of(load_scenario("nyc-manhattan").model, 2000)
    assert merits_chance_bound(market, np.ones((1, 1)), fluid_bound=10_000)
    assert not merits_chance_bound(market, np.ones((1, 1)), fluid_bound=200_000)
