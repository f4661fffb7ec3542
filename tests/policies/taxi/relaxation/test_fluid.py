import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from envs.core.model import Noise
from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from policies.core.rollout import mean_objective
from policies.problems import bounds_of
from policies.registry import untrained_policy
from policies.taxi.planners.fluid import FluidPlans
from policies.taxi.relaxation.bounds import hindsight_profit
from policies.taxi.relaxation.fluid import hessian, newton
from policies.taxi.relaxation.fluid.optimum import fluid_plan
from policies.taxi.relaxation.market import market_of
from policies.taxi.relaxation.welfare_multipliers import welfare_multipliers
from tests.support.rich_city import rich_city
from tests.support.tiny_cities import fluid_optimum, tiny_city


def objectives(scenario, method, episodes=200):
    policy = untrained_policy(method, scenario)
    return mean_objective(scenario.model, policy, episodes, np.random.SeedSequence(7))


@pytest.mark.parametrize(
    "changes", [{"fleet": 4, "max_price": 3}, {"fleet": 40, "commission_base": "net"}]
)
def test_the_bound_meets_an_independent_lp_and_holds_when_stopped_early(changes, monkeypatch):
    model = load_scenario("nyc-midtown", changes | {"horizon": 8}).model
    market = market_of(model, changes["fleet"])
    optimum = fluid_optimum(model) / market.unit
    assert newton.minimise(market).bound == pytest.approx(optimum, rel=2e-3)
    early = []
    for steps in (0, 1, 3, 10):
        monkeypatch.setattr(newton, "MAX_NEWTON_STEPS", steps)
        early.append(newton.minimise(market).bound)
    assert min(early) >= optimum
    assert early[0] > 1.05 * optimum


@pytest.mark.parametrize("seed", range(6))
def test_it_meets_the_lp_with_waiting_riders_traffic_and_the_fairest_mix_of_types(seed):
    model = tiny_city(seed, rich=True, patience=seed % 3, welfare="maxmin", fleet=2 + seed)
    weights, optimum = welfare_multipliers(model, 2 + seed), fluid_optimum(model, grid=161)
    assert optimum <= fluid_plan(market_of(model, 2 + seed, weights)).bound < 1.003 * optimum


@pytest.mark.parametrize("seed", range(8))
def test_hindsight_meets_the_lp_of_a_recorded_day(seed):
    # At this weight of the drivers, the objective is the profit.
    economy = {"fleet": 6, "fairness_weight": 6, "patience": seed % 3, "min_price": seed // 6 * 1.2}
    model, undiscounted = (
        tiny_city(seed, rich=seed % 2, max_price=6, discount=discount, **economy)
        for discount in (0.6, 1)
    )
    counts, extra = np.random.default_rng(seed).poisson(model.base_rates), 0.7 * model.base_rates

    def demand(t, i, j, price):
        appeal = np.exp(model.settings.elasticity * (1 - price))
        return counts[t, i, j] * min(appeal, 1) + extra[t, i, j] * max(appeal - 1, 0)

    optimum = fluid_optimum(undiscounted, demand)
    assert optimum <= hindsight_profit(model, counts, extra) < 1.004 * optimum


def test_weights_from_the_start_of_a_long_day_still_tighten_the_bound(monkeypatch):
    model = rich_city(horizon=30, patience=0, welfare="maxmin", fairness_weight=12).model
    monkeypatch.setattr("policies.taxi.relaxation.welfare_multipliers.MOST_OFFERS", 12 * 32 * 20)
    fair, mean = (
        newton.minimise(market_of(model, 12, w)).bound
        for w in (welfare_multipliers(model, 12), None)
    )
    assert fair < 0.99 * mean


def test_a_day_with_too_many_choices_has_no_bound_and_no_plan():
    types = [{"name": f"t{kind}", "share": 0.05} for kind in range(20)]
    scenario = load_scenario("nyc-manhattan", {"types": types, "patience": 5})
    assert bounds_of(scenario).upper_bounds() == {}
    with pytest.raises(InputError, match="98,304,000 choices"):
        untrained_policy("fluid", scenario)


def test_a_hessian_too_wide_for_its_band_gives_the_same_bound(monkeypatch):
    market = market_of(rich_city(horizon=25).model, 12, np.array([0.4, 0.6]))
    whole = newton.minimise(market).bound
    monkeypatch.setattr(hessian, "BAND_OPERATIONS", 2e4)
    assert newton.minimise(market).bound == pytest.approx(whole, rel=3e-4)


def test_a_large_rich_city_comes_close_to_its_bound_and_not_above():
    alike = {"day_variation": 0, "drift": 0, "horizon": 25}
    scenario = rich_city(fleet=120_000, demand_scale=10_000, **alike)
    share = objectives(scenario, "planner", 5).mean() / bounds_of(scenario).upper_bounds()["fluid"]
    assert 0.95 < share < 1


@pytest.mark.parametrize(
    ("name", "fleet", "horizon", "reference"),
    [("nyc-midtown", 30, 200, 61.04), ("nyc-15", 60, 120, 477.5), ("nyc-15", 300, 120, 596.8)],
)
def test_bounds_match_a_conic_solver(name, fleet, horizon, reference):
    scenario = load_scenario(name, {"fleet": fleet, "horizon": horizon, "commission_base": "net"})
    assert fluid_plan(market_of(scenario.model, fleet)).bound == pytest.approx(reference, rel=1e-3)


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
    bound = min(bounds_of(scenario).upper_bounds().values())
    for method in ("planner", "fluid", "lif", "random"):
        # On a day of one step the bound is exact, so the episodes must include its rare losses.
        values = objectives(scenario, method, 5000 if changes["horizon"] == 1 else 200)
        assert values.mean() - 4 * values.std() / np.sqrt(len(values)) <= bound * (1 + 1e-4)


def test_fluid_closes_the_gap_as_the_city_grows():
    def share(scale, method="fluid"):
        changes = {"fleet": 20 * scale, "demand_scale": scale, "horizon": 40}
        scenario = load_scenario("nyc-midtown", changes)
        bound = fluid_plan(market_of(scenario.model, 20 * scale)).bound
        return objectives(scenario, method).mean() / bound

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
    values, _ = FluidPlans(model).at(np.array([8, 12]), np.array([5, 5]))
    assert (values[0, 0] == fluid_plan(market_of(model, 8)).values[6]).all()
    assert values[1, 0] == pytest.approx(fluid_plan(market_of(model, 12)).values[6], abs=1)
    assert (values[0, 0] > values[1, 0] + 2).all()
