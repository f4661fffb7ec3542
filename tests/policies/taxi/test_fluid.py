import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from envs.model import Noise
from envs.scenario import load_scenario
from policies.methods import untrained_policy
from policies.rollout import mean_objective
from policies.taxi import dual
from policies.taxi.bounds import upper_bounds
from policies.taxi.market import market_of
from policies.taxi.plan import PlanTable, fluid_plan, plan_for_fleet


def objectives(scenario, method, episodes=200):
    policy = untrained_policy(method, scenario)
    return mean_objective(scenario.model, policy, episodes, np.random.SeedSequence(7))


def primal_value(market):
    """The fluid problem as an LP, in which each pair mixes prices from a fine grid."""
    horizon, zones, _ = market.base_rates.shape
    grid = np.linspace(market.min_price, market.max_price, 81)
    gains, flows, offers = [], [], []
    for t, i, j in np.ndindex(horizon, zones, zones):
        steps, weight = market.travel[t, i, j], market.discount**t
        for price in [None, *(grid if t else [1.0])]:
            column, gain = len(gains), -market.drive_costs[0] * steps
            if price is not None:
                gain += market.fixed_fare + market.fare_per_step * steps * price
                rate = market.base_rates[t, i, j] * np.exp(-market.elasticity * (price - 1))
                offers.append((1 / rate, (t * zones + i) * zones + j, column))
            gains.append(weight * gain)
            flows.append((1, t * zones + i, column))
            if t + steps + 1 < horizon:
                flows.append((-1, (t + steps + 1) * zones + j, column))

    def matrix(entries):
        values, rows, columns = zip(*entries, strict=True)
        return sparse.coo_array((values, (rows, columns)))

    start = np.repeat(np.eye(horizon)[0], zones) * market.fleet / zones
    limits = np.ones(market.base_rates.size)
    return -linprog(-np.array(gains), matrix(offers), limits, matrix(flows), start).fun


@pytest.mark.parametrize(
    "changes", [{"fleet": 4, "max_price": 3}, {"fleet": 40, "commission_base": "net"}]
)
def test_the_bound_meets_an_independent_lp_and_holds_when_stopped_early(changes):
    market = market_of(
        load_scenario("nyc-midtown", changes | {"horizon": 8}).model, changes["fleet"]
    )
    optimum = primal_value(market)
    assert dual.minimise(market).bound == pytest.approx(optimum, rel=2e-3)
    early = [dual.minimise(market, newton_steps=steps).bound for steps in (0, 1, 3, 10)]
    assert min(early) >= optimum
    assert early[0] > 1.05 * optimum


@pytest.mark.parametrize(
    ("name", "fleet", "horizon", "reference"),
    [("nyc-midtown", 30, 200, 61.04), ("nyc-15", 60, 120, 477.5), ("nyc-15", 300, 120, 596.8)],
)
def test_bounds_match_a_conic_solver(name, fleet, horizon, reference):
    scenario = load_scenario(name, {"fleet": fleet, "horizon": horizon, "commission_base": "net"})
    assert fluid_plan(scenario).bound == pytest.approx(reference, rel=1e-3)


@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {
            "fleet": st.sampled_from([1, 7, 60, 5000]),
            "demand_scale": st.sampled_from([0.1, 1, 100]),
            "horizon": st.sampled_from([1, 2, 15]),
            "commission_base": st.sampled_from(["fare", "net"]),
            "fairness_weight": st.sampled_from([0, 1, 50]),
            "elasticity": st.sampled_from([0.05, 0.51, 3]),
            "cost_per_step": st.sampled_from([0, 0.54, 6]),
            "discount": st.sampled_from([0.5, 0.99]),
            "pricing": st.sampled_from(["od", "origin", "uniform"]),
            "min_price": st.sampled_from([0, 1.5]),
        }
    )
)
def test_no_policy_exceeds_the_bound(changes):
    scenario = load_scenario("nyc-midtown", changes)
    bound = min(upper_bounds(scenario).values())
    for method in ("planner", "fluid", "lif", "random"):
        values = objectives(scenario, method)
        # On a day of one step the bound is exact, and a rare loss may be in no episode.
        assert values.mean() - 4 * values.std() / np.sqrt(len(values)) <= bound * (1 + 1e-4)


def test_fluid_closes_the_gap_as_the_city_grows():
    def share(scale, method="fluid"):
        changes = {"fleet": 20 * scale, "demand_scale": scale, "horizon": 40}
        scenario = load_scenario("nyc-midtown", changes)
        return objectives(scenario, method).mean() / fluid_plan(scenario).bound

    assert share(1, "static") + 0.05 < share(1) < share(30) < 1
    assert share(10_000) > 0.97


@pytest.mark.parametrize(("pricing", "most"), [("origin", 4), ("uniform", 1), ("static", 1)])
def test_fluid_keeps_to_the_pricing_rule(pricing, most):
    scenario = load_scenario("nyc-midtown", {"pricing": pricing, "horizon": 20})
    state = scenario.model.reset(np.array([30]), Noise.from_seed(0))
    prices = untrained_policy("fluid", scenario).act(state, np.random.default_rng(0)).major
    assert len(np.unique(prices)) == most


def test_plans_between_solved_sizes_are_close_to_their_own():
    model = load_scenario("nyc-midtown", {"fleet": 8, "horizon": 30}).model
    values, _ = PlanTable(model).at(np.array([8, 12]), np.array([5, 5]))
    assert (values[0, 0] == plan_for_fleet(model, 8).values[6]).all()
    assert values[1, 0] == pytest.approx(plan_for_fleet(model, 12).values[6], abs=1)
    assert (values[0, 0] > values[1, 0] + 2).all()
