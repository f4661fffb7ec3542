from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from benchmarks.literal_sampler import LiteralSampler, largest_remainders
from envs.core.rules import ActionRules
from policies.agents.laws import draw_record, draws_log_prob
from policies.sampler.count_sampler import CountSampler
from policies.sampler.kernels import category_budgets


def rules_of(consumption, categories=None):
    """consumption: [R, A, K]; action 0 is free."""
    n_states, n_actions, _ = np.shape(consumption)
    return ActionRules(
        sparse.csr_array(np.reshape(consumption, (n_states * n_actions, -1)).astype(float)),
        np.array(categories or [0] * n_actions),
        np.zeros(n_states, dtype=int),
    )


def random_instance(rng, categories=None, largest=400):
    n_states, n_actions, n_resources = rng.integers([1, 2, 1], 5)
    shape = n_states, n_actions, n_resources
    consumption = rng.choice([0, 0, 0, 0.1, 1, 2.5], shape)
    consumption[:, 0] = 0
    kinds = range(n_actions) if categories == "each" else rng.integers(2, size=n_actions)
    rules = rules_of(consumption, list(kinds))
    deciding = rng.integers(0, rng.choice([4, largest]), (1, n_states))
    return rules, deciding, rng.choice([0, 0.3, 1, 7, 150.5], (1, n_resources))


def repeated(times, *arrays):
    return [np.tile(array, (times, *[1] * np.ndim(array))) for array in arrays]


seeds = st.integers(0, 2**32)


@given(seeds)
def test_lemma_every_sample_is_feasible(seed):
    rng = np.random.default_rng(seed)
    rules, deciding, budgets = random_instance(rng, largest=10**6)
    sampler = CountSampler(rules)
    shares = rng.choice([0, 0.2, 1], (1, rules.shape[0], rules.n_categories))
    priorities = rng.choice([0, 1e-9, 0.5, 1], (1, *rules.shape))
    logits = rng.normal(0, 200, priorities.shape)
    usable = sampler.usable_budgets(budgets, rng.random(budgets.shape))
    assert (usable <= budgets).all()
    rules.check(sampler.sample(deciding, usable, shares, priorities, rng), deciding, usable)
    rules.check(sampler.sample_logits(deciding, budgets, logits, rng).counts, deciding, budgets)
    rules.check(sampler.apportion(deciding, budgets, logits), deciding, budgets)


@given(seeds)
def test_lemma_a_category_for_each_action_reaches_any_feasible_action(seed):
    rng = np.random.default_rng(seed)
    rules, _, _ = random_instance(rng, categories="each")
    wanted = rng.integers(0, rng.choice([3, 500]), (1, *rules.shape))
    deciding, budgets = wanted.sum(axis=2), rules.resource_use(wanted)
    shares = wanted / np.maximum(deciding, 1)[:, :, None]
    drawn = CountSampler(rules).sample(deciding, budgets, shares, rng.random(wanted.shape), rng)
    assert (drawn == wanted).all()


@given(seeds)
def test_category_budgets_are_the_largest_remainders(seed):
    rng = np.random.default_rng(seed)
    deciding, shares = rng.integers(0, 1000, 6), rng.random((6, 3)) * rng.integers(2, size=(6, 1))
    split = category_budgets(deciding[None], shares[None])[0]
    assert (split == largest_remainders(deciding, shares)).all()


def test_each_whole_budget_gets_an_equal_stretch():
    sampler = CountSampler(rules_of([[[0], [1]]]))
    proportions = (np.arange(300)[:, None] + 0.5) / 300
    usable = sampler.usable_budgets(np.full((300, 1), 2.0), proportions)
    assert np.bincount(usable.astype(int).ravel()).tolist() == [100, 100, 100]


OWN_CAPS = [[[0, 0], [1, 0], [0, 1]]]
SHARED = [[[0, 0], [1, 0], [1, 1]], [[0, 0], [2, 0], [0, 1.5]]]
LAWS = {
    "own caps, single draws": (OWN_CAPS, None, [6], [2, 1]),
    "own caps, blocks": (OWN_CAPS, None, [60], [21, 30]),
    "shared resources": (SHARED, None, [3, 4], [4, 2.5]),
    "shared resources, blocks": (SHARED, None, [30, 25], [30, 20]),
    "shared resources, two categories": (SHARED, [1, 0, 0], [5, 6], [5, 3]),
}


@pytest.mark.parametrize("case", LAWS)
def test_blocks_have_the_law_of_the_literal_algorithm(case):
    consumption, categories, deciding, budgets = LAWS[case]
    rules, rng, samples = rules_of(consumption, categories), np.random.default_rng(0), 1500
    shares = np.tile([0.7, 0.3][: rules.n_categories], (len(deciding), 1))
    priorities = np.array([[0.3, 0.6, 0.9], [0.5, 0.4, 0.8]])[: len(deciding)]
    inputs = np.array(deciding), np.array(budgets, dtype=float), shares, priorities
    oracle = LiteralSampler(rules)
    literal = np.array([oracle.sample(*inputs, rng) for _ in range(samples)])
    fast = CountSampler(rules).sample(*repeated(20 * samples, *inputs), rng)

    def p_value(one, other):
        tallies = [Counter(map(bytes, part.reshape(len(part), -1))) for part in (one, other)]
        common = [key for key, count in (tallies[0] + tallies[1]).items() if count >= 100]
        table = np.array([[tally[key] for key in common] for tally in tallies])
        rare = np.array([len(one), len(other)]) - table.sum(axis=1)
        return stats.chi2_contingency(
            np.column_stack([table, rare]) if rare.any() else table
        ).pvalue

    assert p_value(literal, fast) > 1e-3
    other = CountSampler(rules).sample(*repeated(20 * samples, *inputs[:3], priorities**2), rng)
    assert p_value(literal, other) < 1e-3


def log_prob(sampler, logits, draws):
    record = {name: torch.from_numpy(part) for name, part in draw_record(draws).items()}
    return draws_log_prob(sampler, logits.expand(len(draws.counts), -1, -1), record).sum(dim=1)


@pytest.mark.parametrize("case", list(LAWS)[:4])
def test_likelihood_ratios_turn_one_law_into_another(case):
    """What PPO relies on: reweighted old samples give the means of the new logits."""
    consumption, _, deciding, budgets = LAWS[case]
    sampler, rng = CountSampler(rules_of(consumption)), np.random.default_rng(1)
    old = rng.normal(0, 0.5, sampler.rules.shape)
    new = old + rng.normal(0, 1.2 / np.sqrt(sum(deciding)), old.shape)
    before, after = (
        sampler.sample_logits(*repeated(60_000, deciding, budgets, logits), rng)
        for logits in (old, new)
    )
    scores = [log_prob(sampler, torch.tensor(logits), before) for logits in (old, new)]
    ratios = (scores[1] - scores[0]).exp().numpy()
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    reweighted = np.average(before.counts, axis=0, weights=ratios)
    shift = np.abs(before.counts.mean(axis=0) - after.counts.mean(axis=0)).max()
    assert np.abs(reweighted - after.counts.mean(axis=0)).max() < shift / 5


def test_log_probability_of_draws_worked_by_hand():
    # Two participants; action 1 has room for one. It comes up first, second or never.
    sampler, chance = CountSampler(rules_of([[[0], [1]]])), 0.3
    logits = np.log([[1 - chance, chance]])
    draws = sampler.sample_logits(*repeated(500, [2], [1.0], logits), np.random.default_rng(0))
    found = np.unique(log_prob(sampler, torch.tensor(logits), draws).exp().numpy().round(9))
    assert found == pytest.approx(sorted([chance, (1 - chance) * chance, (1 - chance) ** 2]))


@pytest.mark.parametrize("case", list(LAWS)[:4])
def test_the_gradient_matches_finite_differences(case):
    consumption, _, deciding, budgets = LAWS[case]
    sampler, rng = CountSampler(rules_of(consumption)), np.random.default_rng(2)
    logits = rng.normal(size=sampler.rules.shape)
    draws = sampler.sample_logits(*repeated(4, deciding, budgets, logits), rng)
    start = torch.tensor(logits, requires_grad=True)
    assert torch.autograd.gradcheck(lambda point: log_prob(sampler, point, draws), start)


def test_apportioning_gives_the_mean_of_many_draws_and_the_likeliest_single_one():
    sampler, rng = CountSampler(rules_of(SHARED)), np.random.default_rng(3)
    logits = rng.normal(size=sampler.rules.shape)
    inputs = repeated(200, [30_000, 25_000], [30_000.0, 20_000.0], logits)
    mean = sampler.sample_logits(*inputs, rng).counts.mean(axis=0)
    assert sampler.apportion(*inputs)[0] == pytest.approx(mean, rel=0.02)
    alone = sampler.apportion(*repeated(1, [1, 0], [5.0, 5.0], logits))[0]
    assert alone[0].argmax() == logits[0].argmax()
