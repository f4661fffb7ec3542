"""What is kept only for the policies and frozen source that earlier releases stored."""

import numpy as np

from policies.taxi.planners.plan_table import PlanTable


def folded_summary(original: tuple[float, ...], added: tuple[float, ...]) -> np.ndarray:
    """A market's summary in the length of the `original`, which stored policies fix.

    The `added` figures are 0 in the markets of the release that fixed it. They go into the first
    entry, times the roots of primes, so that changes to several are unlikely to cancel.
    """
    first, *rest = original
    return np.array([first + np.sqrt([2, 3, 5, 7, 11, 13]) @ added, *rest])


class AnyFleet(PlanTable):
    """`PlanTable` as a user's copy of the old `planner.py` reads it."""

    @property
    def worth(self) -> np.ndarray:
        return self.annuities
