from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from envs.core.model import Action, Noise, State
from envs.fairness.disaggregation import find_rule
from envs.scenarios.scenario import load_scenario
from envs.taxi.model import TaxiModel
from policies.core.rollout import labelled_episodes, mean_objective
from policies.taxi.baselines import greedy, static
from policies.taxi.baselines.assignment import assign


def literal_lp(model, idle, requests, prices, fixed=None):
    """The paper's LP over (u1, u2, nu); with `fixed` counts, only nu is free."""
    zones, settings = len(idle), model.settings
    driving = (settings.cost_per_step * model.durations).ravel()
    fares = (settings.fixed_fare + settings.fare_per_step * prices * model.durations).ravel()
    leaving, arriving = np.kron(np.eye(zones), np.ones(zones)), np.tile(np.eye(zones), zones)
    each = np.eye(zones**2)
    sign = -1 if idle.sum() > requests.sum() else 1  # Case (i) has >= where case (ii) has <=.
    bounds = [(0, None)] * zones**2 + [(0, q) for q in requests.ravel()] + [(0, None)] * zones**2
    if fixed is not None:
        chosen = np.concatenate([fixed[:, zones:].ravel(), fixed[:, :zones].ravel()])
        bounds[: 2 * zones**2] = zip(chosen, chosen, strict=True)
    result = linprog(
        np.concatenate([driving, driving - fares, 0 * fares]),
        A_ub=sign * np.block([[arriving, 0 * leaving, -leaving], [0 * each, each, each]]),
        b_ub=sign * np.concatenate([np.zeros(zones), requests.ravel()]),
        A_eq=np.hstack([leaving, leaving, 0 * leaving]),
        b_eq=idle,
        bounds=bounds,
    )
    assert result.status == 0
    return -result.fun


@pytest.mark.parametrize(
    ("name", "cost", "states"),
    [("nyc-midtown", 0.54, 40), ("nyc-midtown", 9, 80), ("nyc-15", 4, 12)],
)
def test_assignment_is_an_optimum_of_the_papers_lp(name, cost, states):
    rng = np.random.default_rng(0)
    usual = load_scenario(name, {"cost_per_step": cost}).model
    zones = usual.n_zones
    # Observed durations need not be symmetric or obey the triangle inequality.
    durations = rng.integers(1, 9, (zones, zones)) * (1 - np.eye(zones, dtype=np.int64))
    cases = set()
    for model in (usual, TaxiModel(usual.settings, replace(usual.city, durations=durations))):
        size = states // 2
        requests = rng.poisson(rng.exponential(1, (size, zones, 1)), (size, zones, zones))
        counts = np.zeros((size, model.n_states), dtype=np.int64)
        counts[:, :zones] = rng.poisson(rng.exponential(zones, (size, zones)))
        counts[0, :zones] = rng.multinomial(requests[0].sum(), np.full(zones, 1 / zones))
        counts[:, zones] = 3
        prices = rng.uniform(0, 6, requests.shape)
        state = State(counts, {"requests": requests, "prices": prices}, np.zeros(size, dtype=int))
        actions = assign(model, state)
        model.check(state, Action(prices, actions))
        for *problem, action in zip(counts[:, :zones], requests, prices, actions, strict=True):
            cases.add(np.sign(problem[0].sum() - problem[1].sum()))
            assert literal_lp(model, *problem, action) == pytest.approx(literal_lp(model, *problem))
    assert cases == {-1, 0, 1}


def test_lif_follows_the_papers_definition_taxi_by_taxi():
    scenario = load_scenario("nyc-midtown", {"fleet": 7, "horizon": 60, "demand_scale": 8})
    model, policy = scenario.model, greedy.lowest_income_first(scenario)
    incomes, served = np.zeros(7), []

    def literal_step(state, taxis, action):
        assert (action.major == 5.10).all()
        waiting = state.major["requests"][0].copy()
        fares = 4.5 + 2.17 * state.major["prices"][0] * model.durations
        net = 0.95 * fares - 0.54 * model.durations
        for taxi in sorted(range(7), key=lambda taxi: (incomes[taxi], taxi)):
            zone = taxis[0, taxi]
            if zone < 4 and waiting[zone].any():
                best = max(np.flatnonzero(waiting[zone]), key=lambda end: net[zone, end])
                waiting[zone, best] -= 1
                incomes[taxi] += 0.95 ** int(state.step[0]) * net[zone, best]
                served.append(taxi)

    rule, seeds = find_rule(policy.disaggregation), np.random.SeedSequence(0)
    [episode] = labelled_episodes(model, policy, rule, 1, seeds, literal_step)
    assert len(served) > 100
    assert episode.values[0] == pytest.approx(incomes)


def test_the_searched_price_is_as_good_as_a_grid_on_other_episodes():
    scenario = load_scenario("nyc-midtown", {"fleet": 10, "horizon": 30})

    def value(price):
        policy = static.static_policy(scenario.with_settings({"static_price": price}))
        return mean_objective(scenario.model, policy, 200, np.random.SeedSequence(9)).mean()

    best_on_grid = max(map(value, np.arange(0, 6, 0.4)))
    assert value(static.best_static_price(scenario)) > 0.995 * best_on_grid


def test_static_searches_once_for_fleets_of_about_one_size(monkeypatch):
    searched = []
    monkeypatch.setattr(
        static,
        "best_static_price",
        lambda one: searched.append(one.settings.fleet) or len(searched),
    )
    scenario = load_scenario("nyc-midtown", {"fleet": 100})
    policy = static.static_policy(scenario)
    state = scenario.model.reset(np.array([95, 100, 108, 190, 200]), Noise.from_seed(0))
    assert policy.act(state, np.random.default_rng(0)).major[:, 0, 1].tolist() == [1, 1, 1, 2, 2]
    assert searched == [100, 195]
