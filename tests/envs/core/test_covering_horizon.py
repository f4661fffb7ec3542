import itertools

import pytest

from envs.core.settings import ProblemSettings, covering_horizon


@pytest.mark.parametrize("discount", [0.001, 0.3, 0.95, 0.999])
@pytest.mark.parametrize("tail", [0.05, 1e-4])
def test_it_is_the_first_step_that_weighs_no_more_than_the_tail(discount, tail):
    first = next(step for step in itertools.count() if discount**step <= tail)
    assert covering_horizon(discount, tail) == first
    assert covering_horizon(discount, tail, limit=50) == min(first, 50)


def test_with_no_discount_or_no_tail_every_step_counts():
    assert covering_horizon(1, 0.01, limit=7) == covering_horizon(0.1, 0, limit=7) == 7


def test_default_horizons_are_those_that_stored_fingerprints_hold():
    horizons = [ProblemSettings(discount=each).horizon for each in (0.95, 0.99, 0.999, 0.99999)]
    assert horizons == [300, 917, 9206, 100_000]
