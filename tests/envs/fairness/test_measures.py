import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from envs.errors import InputError
from envs.fairness import measures

POSITIVE_ONLY = {
    "nash": measures.MEASURES["nash"],
    "alpha_2": measures.MEASURES["alpha_2"],
    "alpha_0.3": lambda values: measures.alpha_fair(values, 0.3),
    "alpha_400": lambda values: measures.alpha_fair(values, 400),
}
MEASURES = {**measures.MEASURES, **POSITIVE_ONLY}


@given(
    st.lists(st.tuples(*[st.floats(0.01, 100)] * 2), min_size=1, max_size=12),
    st.floats(0, 1),
    st.randoms(use_true_random=False),
)
def test_every_measure_satisfies_the_four_axioms(pairs, share, random):
    shuffled = random.sample(range(len(pairs)), len(pairs))
    for name, measure in MEASURES.items():
        first, second = np.array(pairs).T - (0 if name in POSITIVE_ONLY else 50)
        for raised in np.eye(len(first)) * share:
            assert measure(first + raised) >= measure(first) - 1e-9, name
        mixed = share * measure(first) + (1 - share) * measure(second)
        assert measure(share * first + (1 - share) * second) >= mixed - 1e-9, name
        assert measure(first[shuffled]) == pytest.approx(measure(first), abs=1e-9), name
        assert measure(np.full(len(first), first[0])) == pytest.approx(first[0], abs=1e-9), name


def test_measures_match_their_definitions():
    values = np.random.default_rng(0).uniform(1, 9, 5)
    weights = 0.5 ** np.arange(1, 6) / (1 - 0.5**5)
    half_difference = np.abs(values[:, None] - values).mean() / 2
    expected = {
        "mean": sum(values) / 5,
        "ggf": min(weights @ order for order in itertools.permutations(values)),
        "nash": stats.gmean(values),
        "maxmin": min(values),
        "alpha_2": stats.hmean(values),
        "mean_minus_gini": values.mean() - half_difference,
        "mean_minus_deviation": values.mean() - np.abs(values - values.mean()).mean() / 2,
    }
    for name, measure in measures.MEASURES.items():
        both = measure(np.stack([values, 2 * values]))
        assert both == pytest.approx([expected[name], 2 * expected[name]]), name


def test_alpha_fairness_has_the_stated_limits():
    values = np.array([1e-3, 2.0, 5e4])
    assert measures.alpha_fair(values, 0) == values.mean()
    assert measures.alpha_fair(values, 1 + 1e-12) == pytest.approx(stats.gmean(values))
    assert measures.alpha_fair(values, 0.5) == pytest.approx(stats.pmean(values, 0.5))
    assert measures.alpha_fair(values, 1e9) == pytest.approx(1e-3)
    assert measures.alpha_fair(values, np.inf) == 1e-3


def test_ggf_works_where_its_weights_underflow():
    # The sum of n / 2^n is 2.
    with np.errstate(all="raise"):
        assert measures.ggf(np.arange(1.0, 200_001)[::-1]) == pytest.approx(2)


@pytest.mark.parametrize("lowest", [0.0, -2.0, np.nan])
def test_alpha_fairness_names_values_outside_its_domain(lowest):
    with pytest.raises(InputError, match="needs positive values"):
        measures.alpha_fair(np.array([3.0, lowest]), 1)
