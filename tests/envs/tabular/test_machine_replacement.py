from collections import Counter
from itertools import product
from math import e

import numpy as np
import pytest
from scipy.stats import chisquare

from envs.core.episodes import Episodes
from envs.core.model import Action, Noise, State
from envs.errors import InfeasibleActionError, InputError
from envs.scenarios.scenario import load_scenario
from policies.tabular.exact.optimal import solve_exactly
from tests.support.brute_force import BruteForce

# The paper's four cost functions at S = 4, worked out by hand.
COSTS = {
    "linear": [0, 1, 2, 3],
    "quadratic": [0, 1, 4, 9],
    "exponential": [1, e, e**2, e**3],
    "rccc": [13.5] * 4,
}


def machines(**changes):
    return load_scenario("mrp-exponential", changes).model


def batch(counts, size=1):
    zeros = np.zeros(size, dtype=np.int64)
    counts = np.tile(counts, (size, 1, 1))
    return State(counts.sum(axis=2), {"state": zeros}, zeros), Action(zeros, counts)


@pytest.mark.parametrize(("operating", "replacing"), list(product(COSTS, COSTS)))
def test_rewards_are_one_less_the_share_of_the_largest_cost(operating, replacing):
    model = machines(states=4, operating_cost=operating, replacement_cost=replacing)
    costs = np.transpose([COSTS[operating], COSTS[replacing]])
    assert model.tables.rewards[0, 0] == pytest.approx(1 - costs / costs.max())


@pytest.mark.parametrize(("repair", "ages"), list(product([1, 0.6, 0], [True, False])))
def test_transitions_follow_the_story_coin_by_coin(repair, ages):
    stay, expected = 0.7, np.zeros((4, 2, 4))
    for wear, replaced, works, stays in product(range(4), (0, 1), (0, 1), (0, 1)):
        chance = (repair if works else 1 - repair) * (stay if stays else 1 - stay)
        renewed = replaced and works
        after = 0 if renewed else wear
        if not stays and (ages or not renewed):
            after = min(after + 1, 3)
        expected[wear, replaced, after] += chance
    model = machines(
        states=4, stay_probability=stay, repair_probability=repair, ages_after_replacement=ages
    )
    assert model.tables.transitions[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(("cost", "repair", "ages"), list(product(COSTS, [1, 0.6], [True, False])))
def test_the_count_optimum_is_that_of_labelled_machines(cost, repair, ages):
    model = machines(
        fleet=3,
        budget=2,
        operating_cost=cost,
        replacement_cost="linear" if cost == "rccc" else "rccc",
        repair_probability=repair,
        ages_after_replacement=ages,
    )
    assert solve_exactly(model, "dp").value == pytest.approx(BruteForce(model).optimum(), abs=1e-7)


@pytest.mark.parametrize("labelled", [False, True])
def test_simulated_steps_have_the_enumerated_law(labelled):
    model, size = machines(fleet=4, budget=2, repair_probability=0.6), 20_000
    wear, actions = (0, 1, 1, 2), (0, 0, 1, 1)
    oracle = BruteForce(model)
    state, action = batch(oracle.counts((0, wear), (0, actions)), size)
    if labelled:
        each = np.tile(wear, (size, 1)), np.tile(actions, (size, 1))
        after = model.next_participants(state, action.major, *each, Noise.from_seed(0))
        counts = np.eye(3, dtype=int)[after].sum(axis=1)
    else:
        outcome = model.step(state, action, Noise.from_seed(0))
        counts = outcome.state.counts
        assert outcome.participant[0] == pytest.approx(oracle.step((0, wear), (0, actions))[0])
    seen = Counter(map(tuple, counts))
    law = {key: p for key, p in oracle.next_counts((0, wear), (0, actions)).items() if p > 0}
    assert set(seen) == set(law)
    assert chisquare([seen[key] for key in law], [size * p for p in law.values()]).pvalue > 1e-3


def test_a_fleet_range_draws_every_size_with_its_own_budget():
    model = machines(train_fleets="8-31", budget_share=0.1)
    state = Episodes(model, Noise.from_seed(0), 2000).state
    assert set(state.fleet) == set(range(8, 32))
    assert (model.budgets(state)[:, 0] == state.fleet // 10).all()


def test_a_share_of_the_fleet_is_not_lost_to_rounding():
    assert 0.29 * 100 < 29
    assert machines(budget_share=0.29).budget_table(100).item() == 29


def test_replacements_past_the_budget_are_refused():
    with pytest.raises(InfeasibleActionError, match="uses 2 of resource 0, whose budget is 1"):
        machines().step(*batch([[3, 0], [0, 1], [0, 1]]), Noise.from_seed(0))


@pytest.mark.parametrize(
    "change",
    [{"states": 1}, {"budget": -1}, {"stay_probability": 1.1}, {"operating_cost": "cubic"}],
)
def test_a_bad_setting_is_named(change):
    with pytest.raises(InputError, match=f"mrp-exponential: {next(iter(change))}: "):
        machines(**change)
