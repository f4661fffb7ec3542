"""The agent here divides one unit of effort between the types, so SciPy can find the optimum."""

import itertools

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from envs.fairness.welfare import Welfare
from policies.welfare.dual_ascent import Dual, Schedule

SIZES = np.array([5, 3, 2])
BASES, GAINS = np.array([2, 1, 1.2]), np.array([3, 1, 2.0])
WELFARES = [
    Welfare("maxmin", SIZES),
    Welfare("maxmin", SIZES, equity=0.3),
    Welfare("ggf", SIZES, fall=3),
    Welfare("nash", SIZES),
    Welfare("alpha", SIZES, alpha=30),
]


def best_response(weights, bases, gains):
    """V = bases + gains * sqrt(effort), for the efforts that maximise weights @ V."""
    return bases + gains * weights * gains / np.linalg.norm(weights * gains)


def ascend(welfare, bases=BASES, gains=GAINS, steps=20):
    dual = Dual(welfare.shares, 0.5, np.zeros(len(bases)))
    for _ in range(steps):
        dual = dual.stepped(welfare, best_response(dual.weights, bases, gains), Schedule(0.5, 0.02))
        yield dual.weights, best_response(dual.weights, bases, gains)


@pytest.mark.parametrize("welfare", WELFARES)
def test_the_last_of_twenty_steps_average_to_the_best_welfare(welfare):
    def loss(efforts):
        return -welfare.value(BASES + GAINS * np.sqrt(efforts.T / efforts.sum(axis=0)[..., None]))

    options = {"rng": 0, "tol": 1e-5, "vectorized": True, "updating": "deferred", "polish": False}
    best = -differential_evolution(loss, [(1e-9, 1)] * 3, **options).fun
    values = np.mean([values for _, values in ascend(welfare)][-6:], axis=0)
    assert welfare.value(best_response(welfare.shares, BASES, GAINS)) < 0.99 * best
    assert welfare.value(values) == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize("welfare", WELFARES[:3])
def test_the_weights_are_a_blend_of_those_that_the_measure_gives_to_ranks(welfare):
    groups = np.array([*itertools.product([0, 1], repeat=3)], dtype=float)
    for weights, _ in ascend(welfare):
        assert weights.sum() == pytest.approx(1)
        assert (groups @ weights >= welfare.value(groups) - 1e-9).all()


def test_max_min_goes_on_to_level_the_others_when_the_worst_off_cannot_be_helped():
    *_, (_, values) = ascend(WELFARES[0], np.array([2, 2, 0.5]), np.array([3, 1, 0.0]), steps=30)
    assert values == pytest.approx([2 + 0.9**0.5, 2 + 0.9**0.5, 0.5], abs=0.02)
