import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from envs.scenarios.scenario import load_scenario
from policies.core.rollout import mean_objective
from policies.taxi.planners.plan_table import Plans
from policies.taxi.planners.planner import Planner, tuned
from policies.taxi.relaxation.chance.first_step import Requests, known_gain
from policies.taxi.relaxation.chance.zone_values import DUE, VALUE, chance_plan, replan
from policies.taxi.relaxation.market import market_of
from tests.support.rich_city import rich_city


def test_it_moves_an_old_plan_to_the_one_solved_afresh_for_the_present_fleet():
    model = rich_city(horizon=16, fleet=24).model
    market, counts = market_of(model, 24), np.zeros(model.n_states, dtype=np.int64)
    counts[[0, 4, model.n_rows + 1]] = 12, 8, 4
    rest, old = market.at_level(1.4).from_step(4, counts), chance_plan(market)[4:]
    new, fresh = replan(rest, old, None, 12, 40), chance_plan(rest)
    before, after = (np.abs(plan - fresh)[:, VALUE].mean() for plan in (old, new))
    assert after < before / 5
    assert fresh[:, VALUE].max() < 10 * market.usual_fare
    assert new[0, DUE:].sum() == pytest.approx(24, rel=0.01)
    assert (replan(rest, old, None, 5, 3)[5:] == old[5:]).all()


def test_riders_who_are_there_already_are_served_as_an_assignment_would():
    model, rng = load_scenario("nyc-midtown", {"patience": 1}).model, np.random.default_rng(0)
    taxis, gains = np.array([0, 2, 5, 30]), rng.normal(-2, 4, (4, 4))
    known = Requests(rng.poisson(1, (4, 8)), rng.uniform(0, 3, (4, 8)))
    market, best = market_of(model, 37).from_step(3, taxis), 0
    worths = np.tile(gains, 2) + model.fares(known.prices) - model.settings.fixed_fare
    for idle, worth, riders in zip(taxis, worths, known.counts, strict=True):
        table = np.tile(worth.clip(min=0).repeat(riders), (idle, 1))
        best += table[linear_sum_assignment(table, maximize=True)].sum()
    gain, rides = known_gain(market, gains, known)
    assert gain == pytest.approx(best)
    assert (rides.sum(axis=1) <= taxis).all()


def test_the_planner_earns_more_on_a_plan_that_knows_that_riders_wait():
    model = load_scenario("nyc-village").model
    market, earned = market_of(model, model.settings.fleet), []
    for believed in (market, market._replace(patience=0)):
        plans = Plans(market.fleets, chance_plan(believed)[None], None)
        policy = Planner(model, plans, *tuned(model), adapts=False)
        earned.append(mean_objective(model, policy, 400, np.random.SeedSequence(0)))
    lead = earned[0] - earned[1]
    assert lead.mean() > 3 * lead.std() / np.sqrt(len(lead))
