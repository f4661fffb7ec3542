"""The search for the type weights under which a method serves the welfare best.

A relaxation's weights fall short, since randomness costs a small or confined type the most. So the
search measures the method's own policy, shifts weight to the types that are behind, and repeats.
"""

from collections.abc import Callable

import numpy as np

from policies.core.policy import LabelledPolicy, Policy
from policies.welfare.dual_ascent import Dual, Schedule
from policies.welfare.measurement import Evaluator


class WeightSearch:
    """Dual ascent from the weights `start` [K].

    Give `run` a method that can act at any weights. A learner, which changes between the steps,
    calls `measure` and `ascend` itself.

    resample: whether each measurement has new episodes, so that noise averages out over the steps.
    Otherwise all have the same ones, so that they can be compared.
    """

    def __init__(
        self, evaluator: Evaluator, schedule: Schedule, start: np.ndarray, resample: bool = False
    ) -> None:
        self._evaluator, self._schedule, self._resample = evaluator, schedule, resample
        self.dual = Dual(start, schedule.first_step, np.zeros(len(start)))
        #: The platform's value and V at each measurement, [measurements, 1 + K].
        self.history = np.zeros((0, 1 + len(start)))

    def measure(self, policy: Policy | LabelledPolicy) -> np.ndarray:
        """The policy's V [K]. The measurement joins the `history`."""
        samples = self._evaluator.samples(policy, len(self.history) if self._resample else 0)
        self.history = np.vstack([self.history, samples.mean(axis=0)])
        return self.history[-1, 1:]

    def ascend(self, values: np.ndarray) -> None:
        """Move the weights, given the types' `values` [K] under them."""
        self.dual = self.dual.stepped(self._evaluator.welfare, values, self._schedule)

    def run(self, policy_at: Callable[[np.ndarray], Policy], most_steps: int) -> np.ndarray:
        """Step until the weights settle, and return the best that were tried."""
        welfare, tried = self._evaluator.welfare, []
        # Only the part above this floor moves, and next to the floor a full step barely shows.
        floor = (1 - welfare.equity) * welfare.shares
        for _ in range(most_steps):
            tried.append(self.dual.weights)
            self.ascend(self.measure(policy_at(tried[-1])))
            at_rest = np.allclose(self.dual.weights - floor, tried[-1] - floor, rtol=1e-3)
            if at_rest or self.dual.step_size <= self._schedule.least_step:
                break
        return tried[self._evaluator.objective(self.history[-len(tried) :]).argmax()]
