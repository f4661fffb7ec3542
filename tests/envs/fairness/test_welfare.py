import numpy as np
import pytest

from envs.core.settings import ProblemSettings
from envs.fairness import measures
from envs.fairness.welfare import Welfare

SIZES = [3, 1, 5, 2]
MEASURES = [
    ({"welfare": "mean"}, measures.mean),
    ({"welfare": "maxmin"}, measures.maxmin),
    ({"welfare": "ggf"}, measures.ggf),
    ({"welfare": "ggf", "ggf_decay": 0.9}, lambda values: measures.ggf(values, 0.9)),
    ({"welfare": "ggf", "ggf_decay": 1}, measures.mean),
    ({"welfare": "nash"}, lambda values: measures.alpha_fair(values, 1)),
    ({"welfare": "alpha", "welfare_alpha": 7}, lambda values: measures.alpha_fair(values, 7)),
    ({"welfare": "alpha", "welfare_alpha": 0.3}, lambda values: measures.alpha_fair(values, 0.3)),
    ({"welfare": "maxmin", "equity": 0.25}, lambda v: 0.75 * v.mean(-1) + 0.25 * v.min(-1)),
]


def welfare_of(sizes, **settings):
    types = [{"name": f"type {k}", "count": size} for k, size in enumerate(sizes)]
    return Welfare.of(ProblemSettings.parse({"types": types, **settings}, "test"))


@pytest.mark.parametrize(("settings", "measure"), MEASURES)
def test_welfare_is_the_measure_over_the_participants(settings, measure):
    values = np.random.default_rng(0).uniform(0.5, 9, (20, len(SIZES)))
    expected = measure(values.repeat(SIZES, axis=1))
    assert welfare_of(SIZES, **settings).value(values) == pytest.approx(expected)


@pytest.mark.parametrize("settings", [settings for settings, _ in MEASURES])
def test_the_weights_touch_the_welfare_and_lie_above_it(settings):
    welfare, rng = welfare_of(SIZES, **settings), np.random.default_rng(1)
    others = rng.uniform(0.1, 9, (200, len(SIZES)))
    for values in rng.integers(1, 4, (20, len(SIZES))):
        weights = welfare.weights(values)
        assert weights @ values == pytest.approx(welfare.value(values))
        assert (others @ weights >= welfare.value(others) - 1e-9).all()


def test_ggf_becomes_maxmin_in_a_large_fleet_unless_its_ranks_are_fixed():
    values, large = np.array([4.0, 1, 3, 2]), [100_000 * size for size in SIZES]
    assert welfare_of(large, welfare="ggf").value(values) == 1
    scaled = welfare_of(large, welfare="ggf", ggf_ranks=sum(SIZES))
    assert scaled.value(values) == pytest.approx(measures.ggf(values.repeat(SIZES)))


def test_nash_refuses_a_negative_value_and_takes_zero():
    welfare = welfare_of([1, 1], welfare="nash")
    assert welfare.value([0, 5]) == pytest.approx(0)
    assert np.isfinite(welfare.weights([-1, 5])).all()
    with pytest.raises(measures.OutsideDomainError, match="at least 0"):
        welfare.value([-1, 5])
