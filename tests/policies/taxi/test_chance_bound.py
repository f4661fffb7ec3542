from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.optimize import differential_evolution
from scipy.stats import binom, multinomial, poisson

from envs.scenario import load_scenario
from envs.taxi.city import City
from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings
from policies.taxi import dual
from policies.taxi.bounds import chance_bound, is_worth_it, upper_bounds
from policies.taxi.chance import certificate
from policies.taxi.chance.certificate import Offers, certified_bound
from policies.taxi.chance.crowding import Tariff, Zone, crowding_table, share_out, spread_prices
from policies.taxi.chance.opening import opening
from policies.taxi.market import market_of
from policies.taxi.plan import fluid_plan


def tiny_city(seed):
    """Two zones, with any setting that the bound depends on drawn at random."""
    rng = np.random.default_rng(seed)
    horizon, low = int(rng.integers(2, 6)), rng.choice([0, 0, 0.8, 1.5])
    there, back = rng.integers(1, 3, 2).tolist()
    city = {
        "zones": [1, 2],
        "adjacency": [[0, 1], [1, 0]],
        "durations": [[0, there], [back, 0]],
        "period_minutes": 3,
        "mean_trips": (rng.exponential(1, (horizon, 2, 2)) * (rng.random((2, 2)) < 0.9)).tolist(),
    }
    settings = TaxiSettings(
        fleet=int(rng.integers(1, 4)),
        horizon=horizon,
        smoothing=0,
        discount=rng.choice([0.6, 0.95]),
        fixed_fare=rng.choice([0, 1, 4.5]),
        cost_per_step=rng.choice([0, 0.54, 3]),
        commission_base=rng.choice(["fare", "net"]),
        fairness_weight=rng.choice([0, 1, 20]),
        elasticity=rng.choice([0.3, 0.51, 2]),
        min_price=low,
        max_price=low + rng.choice([0.5, 3, 10]),
    )
    return TaxiModel(settings, City.from_json(city))


def optimum(model, grid=9):
    """Backward induction over every state, count action and combination of prices on a grid.

    A state lists each taxi's (steps left, zone). Rewards are from the paper's equations.
    """
    settings, durations, fleet = model.settings, model.durations, model.settings.fleet
    pairs, share = list(np.ndindex(2, 2)), settings.commission
    prices = np.linspace(settings.min_price, min(settings.max_price, settings.min_price + 6), grid)

    def reward(steps, price):
        fare = 0 if price is None else settings.fixed_fare + settings.fare_per_step * steps * price
        cost = settings.cost_per_step * steps
        platform = share * (fare - cost * (settings.commission_base == "net"))
        return platform + settings.fairness_weight * (fare - cost - platform) / fleet

    @cache
    def value(step, taxis):
        """Before the step's prices are set. Arrays have axes for 4 prices and 4 request counts."""
        if step == settings.horizon:
            return 0.0
        counts, chance, quoted, requests = np.arange(fleet + 1), 1.0, {}, {}
        for axis, (i, j) in enumerate(pairs):
            offered = np.ones(1) if step == 0 else prices[:1] if i == j else prices
            quoted[i, j] = offered.reshape(-1, *[1] * (7 - axis))
            requests[i, j] = counts.reshape(-1, *[1] * (3 - axis))
            rate = model.base_rates[step, i, j] * np.exp(settings.elasticity * (1 - quoted[i, j]))
            exactly = poisson.pmf(requests[i, j], rate)
            chance = chance * np.where(requests[i, j] < fleet, exactly, poisson.sf(fleet - 1, rate))
        idle = [zone for left, zone in taxis if not left]
        best = np.full(chance.shape, -np.inf)
        for jobs in product(product(range(2), (True, False)), repeat=len(idle)):
            later, earned, feasible = [(left - 1, zone) for left, zone in taxis if left], 0.0, True
            for i, (j, serves) in zip(idle, jobs, strict=True):
                later.append((int(durations[i, j]), j))
                earned = earned + reward(durations[i, j], quoted[i, j] if serves else None)
                taken = sum(job == (i, (j, True)) for job in zip(idle, jobs, strict=True))
                feasible = feasible & (requests[i, j] >= taken)
            earned = earned + settings.discount * value(step + 1, tuple(sorted(later)))
            best = np.maximum(best, np.where(feasible, earned, -np.inf))
        return (chance * best).sum(axis=(4, 5, 6, 7)).max()

    starts = [((0, 0),) * first + ((0, 1),) * (fleet - first) for first in range(fleet + 1)]
    return sum(binom.pmf(first, fleet, 0.5) * value(0, at) for first, at in enumerate(starts))


def test_no_zone_values_put_the_bound_below_the_exact_optimum():
    ratios = []
    for seed in range(16):
        model, rng = tiny_city(seed), np.random.default_rng(seed)
        market = market_of(model, model.settings.fleet)
        best = optimum(model) / model.objective_weights(model.settings.fleet)[0]
        fluid = dual.minimise(market)
        values = fluid.values
        bound = chance_bound(market, values)
        assert best <= bound * (1 + 1e-9)
        for spread in (0.1, 1, 30):
            anywhere = values * rng.random() + rng.normal(0, spread, values.shape)
            assert best <= certified_bound(market, anywhere) * (1 + 1e-9)
        if best > 0:
            ratios.append([bound / best, fluid.bound / best])
    with_chance, without = np.median(ratios, axis=0)
    assert with_chance < 1.1 and without > 1.25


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
    row, (rides, charges), prices = crowding_table()[1][taxis - 1], np.empty((2, 5)), anywhere
    _, fullness = share_out(tariff, zone, float(taxis), row, 1.0, rides, charges)
    spread_prices(tariff, zone, float(taxis), row, fullness, rides, charges, prices)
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
    assert 0.99 * total < opening(market, paid)[0] < (1.01 if fleet < 100 else 1.04) * total


def test_taxis_that_are_not_listed_still_count(monkeypatch):
    scenario = load_scenario("nyc-midtown", {"fleet": 60, "demand_scale": 8, "horizon": 6})
    market, values = market_of(scenario.model, 60), fluid_plan(scenario).values
    listed = certified_bound(market, values)
    monkeypatch.setattr(certificate, "MOST_LISTED", 2)
    assert certified_bound(market, values) > listed


@pytest.mark.parametrize(("fleet", "prototype"), [(60, 410.1), (180, 567.3)])
def test_the_bound_is_as_tight_as_a_separate_implementation(fleet, prototype):
    settings = {"fleet": fleet, "horizon": 80, "commission_base": "net"}
    found = upper_bounds(load_scenario("nyc-15", settings))["chance"]
    assert 0.99 * prototype < found < 1.002 * prototype


def test_it_is_skipped_where_it_costs_much_and_gains_little():
    assert [*upper_bounds(load_scenario("nyc-midtown", {"horizon": 3}))] == ["fluid", "chance"]
    dense = {"horizon": 3, "fleet": 5000, "demand_scale": 1000}
    assert [*upper_bounds(load_scenario("nyc-midtown", dense))] == ["fluid"]
    market = market_of(load_scenario("nyc-manhattan").model, 2000)
    assert is_worth_it(market, np.ones((1, 1)), fluid_bound=10_000)
    assert not is_worth_it(market, np.ones((1, 1)), fluid_bound=200_000)
