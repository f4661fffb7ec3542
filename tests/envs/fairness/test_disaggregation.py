import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from envs.errors import InputError
from envs.fairness.disaggregation import (
    LIF,
    NO_ACTION,
    RULES,
    disaggregate,
    find_rule,
    label_at_random,
)


def hand_out(rule, incomes, episodes=1):
    """Four participants in one state share three actions that pay 1, 5 and 3."""
    counts = np.tile([[[2, 1, 1]]], (episodes, 1, 1))
    rewards = np.tile([[[1.0, 5.0, 3.0]]], (episodes, 1, 1))
    order = rule.line_up(np.tile(incomes, (episodes, 1)), np.random.default_rng(0))
    return disaggregate(counts, rewards, np.zeros((episodes, 4), dtype=np.int64), order)


@given(st.integers(0, 10**6), st.sampled_from([*RULES.values(), LIF]))
def test_every_rule_keeps_the_counts(seed, rule):
    rng = np.random.default_rng(seed)
    states = rng.multinomial(rng.integers(1, 30), np.full(5, 0.2), size=3)
    counts = rng.multinomial(states[:, :3], np.full(4, 0.25))
    participants = label_at_random(states, rng)
    order = rule.line_up(rng.integers(3, size=participants.shape).astype(float), rng)
    actions = disaggregate(counts, rng.normal(size=counts.shape), participants, order)
    for episode, state, action in np.ndindex(counts.shape):
        taken = (participants[episode] == state) & (actions[episode] == action)
        assert taken.sum() == counts[episode, state, action]
    assert (actions[participants >= 3] == NO_ACTION).all()


def test_the_first_in_line_gets_the_best_action():
    assert hand_out(RULES["lowest-index"], [9.0, 8, 1, 2]).tolist() == [[1, 2, 0, 0]]
    assert hand_out(RULES["lowest-income"], [9.0, 8, 1, 2]).tolist() == [[0, 0, 1, 2]]
    assert hand_out(LIF, [7.0, 2, 2, 2], 20).tolist() == [[0, 1, 2, 0]] * 20


@pytest.mark.parametrize(
    ("rule", "incomes"), [("random", [1.0, 2, 3, 4]), ("lowest-income", [0.0] * 4)]
)
def test_fair_rules_make_every_arrangement_equally_likely(rule, incomes):
    _, frequencies = np.unique(hand_out(RULES[rule], incomes, 6000), axis=0, return_counts=True)
    assert len(frequencies) == 12
    assert stats.chisquare(frequencies).pvalue > 1e-3


def test_no_label_starts_in_a_special_state():
    participants = label_at_random(np.tile([1, 3], (4000, 1)), np.random.default_rng(0))
    assert participants.mean(axis=0) == pytest.approx([0.75] * 4, abs=0.03)


def test_a_misspelt_rule_gets_a_hint():
    with pytest.raises(InputError, match="did you mean 'lowest-income'"):
        find_rule("lowest_income")
