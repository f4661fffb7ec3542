"""The search for the type weights under which a method serves the welfare best.

A relaxation's weights fall short, since randomness costs a small or confined type the most. So the
search measures the method's own policy, shifts weight to the types that are behind, and repeats.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from policies.core.policy import LabelledPolicy, Policy
from policies.welfare.dual_ascent import Dual, Schedule
from policies.welfare.measurement import Evaluator

PolicyAt = Callable[[np.ndarray], Policy | LabelledPolicy]


class Candidate(NamedTuple):
    """The policy for the `weights` [K], and its `Evaluator.samples`."""

    weights: np.ndarray
    policy: Policy | LabelledPolicy
    samples: np.ndarray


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
        """The policy's samples. Their mean joins the `history`."""
        samples = self._evaluator.samples(policy, len(self.history) if self._resample else 0)
        self.history = np.vstack([self.history, samples.mean(axis=0)])
        return samples

    def ascend(self, values: np.ndarray) -> None:
        """Move the weights, given the types' `values` [K] under them."""
        self.dual = self.dual.stepped(self._evaluator.welfare, values, self._schedule)

    def run(
        self, policy_at: PolicyAt, most_steps: int, goals: ArrayLike = np.nan
    ) -> list[Candidate]:
        """Step until the weights settle, and return all that were tried.

        goals: V [K] in a max-min relaxation. A type exactly at its goal needs no more weight.
        """
        tried = []
        for _ in range(most_steps):
            policy = policy_at(weights := self.dual.weights)
            tried.append(Candidate(weights, policy, self.measure(policy)))
            values = self.history[-1, 1:]
            done = np.isclose(values, goals, rtol=1e-6)
            self.ascend(values if done.all() else np.where(done, values[~done].mean(), values))
            at_rest = np.allclose(self.dual.weights, weights, rtol=1e-3)
            if at_rest or self.dual.step_size <= self._schedule.least_step:
                break
        return tried
