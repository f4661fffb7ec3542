"""The oracle picks from a list of points, so that SciPy can find the best mixture directly."""

import numpy as np
import pytest
from scipy import optimize

from envs.fairness.welfare import Welfare
from policies.welfare.cutting_planes import Answer, maximise_welfare

SIZES = np.array([3, 1, 2])
WELFARES = [
    Welfare("maxmin", SIZES),
    Welfare("maxmin", SIZES, equity=0.3),
    Welfare("ggf", SIZES, fall=6 * np.log(2)),
    Welfare("nash", SIZES),
    Welfare("alpha", SIZES, alpha=0.2),
    Welfare("alpha", SIZES, alpha=30, equity=0.8),
]


def best_mixture(platform, values, welfare, weight=1.0, **options):
    def oracle(weights):
        scores = platform + weight * values @ weights
        return Answer(platform[best := scores.argmax()], values[best], scores[best], best)

    return maximise_welfare(oracle, welfare, weight, **options)


def by_scipy(platform, values, welfare, weight):
    """Maximise t below W. A measure of ranks is the least of its values over all orders."""
    orders = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])
    planes = np.array([welfare.weights(order) for order in orders])
    above = welfare.value if welfare.is_smooth else planes.__matmul__
    constraints = [
        {"type": "eq", "fun": lambda x: x[1:].sum() - 1},
        {"type": "ineq", "fun": lambda x: above(x[1:] @ values) - x[0]},
    ]
    found = optimize.minimize(
        lambda x: -(x[1:] @ platform + weight * x[0]),
        np.full(len(platform) + 1, 1 / len(platform)),
        bounds=[(None, None)] + [(0, 1)] * len(platform),
        constraints=constraints,
        options={"ftol": 1e-12},
    )
    return -found.fun


@pytest.mark.parametrize("welfare", WELFARES)
def test_the_mixture_is_the_best_and_the_bound_is_tight(welfare):
    rng = np.random.default_rng(0)
    platform, values = rng.normal(0, 0.3, 12), rng.dirichlet(np.ones(3), 12) * [9, 3, 6] + 0.1
    found, best = best_mixture(platform, values, welfare, 2), by_scipy(platform, values, welfare, 2)
    assert found.value == pytest.approx(best, abs=1e-5)
    assert found.bound == pytest.approx(best, abs=1e-5)
    assert found.chances @ values[found.payloads] == pytest.approx(found.values)
    assert best_mixture(platform, values, welfare, 2, most_calls=2).bound >= best - 1e-6


@pytest.mark.parametrize("welfare", [WELFARES[0], Welfare("ggf", 1000 * SIZES, fall=4000.0)])
def test_ties_are_broken_upwards(welfare):
    values = np.array([[1, 1, 1], [1, 2, 2], [1, 8, 2], [1, 2, 5], [0, 20, 20]], dtype=float)
    found = best_mixture(np.zeros(5), values, welfare)
    assert found.values == pytest.approx([1, 4, 4], abs=1e-5)
    assert found.weights.min() > 0
    assert (values @ found.weights).max() == pytest.approx(found.values @ found.weights)
