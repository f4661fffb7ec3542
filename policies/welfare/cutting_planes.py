"""The best mixture of policies for a welfare, by Kelley's cutting-plane method.

An oracle solves the weighted problem. Each answer cuts the space of type weights. The best mixture
of the answers so far says which weights to ask about next, until no answer improves on it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from envs.fairness.welfare import Welfare
from policies.core.linear_program import LinearProgram
from policies.welfare.program import FairPoint, Tie, WelfareProgram, leximin

Payload = TypeVar("Payload")
#: A member with a smaller probability is left out of the mixture.
LEAST_PROBABILITY = 1e-7


class Answer(NamedTuple, Generic[Payload]):
    """What an oracle finds for the weights w: a policy's platform value and V [K], an upper bound
    on platform + lambda w @ V over all policies, and whatever stands for the policy."""

    platform: float
    values: np.ndarray
    bound: float
    payload: Payload


@dataclass(frozen=True)
class FairMixture(Generic[Payload]):
    """The `payloads`, their probabilities `chances`, and the mixture's platform, V and `value`.

    weights: w [K], under which every member is the best. With ties broken, all are positive.
    bound: no policy's objective is higher, however early the search stopped.
    bound_weights: those whose answer proves it.
    """

    payloads: list[Payload]
    chances: np.ndarray
    platform: float
    values: np.ndarray
    value: float
    weights: np.ndarray
    bound: float
    bound_weights: np.ndarray


def maximise_welfare(
    oracle: Callable[[np.ndarray], Answer[Payload]],
    welfare: Welfare,
    fairness_weight: float,
    *,
    tolerance: float = 1e-7,
    most_calls: int = 1000,
    break_ties: bool = True,
    start: np.ndarray | None = None,
) -> FairMixture[Payload]:
    """Maximise platform + lambda W(V) to a relative `tolerance`. The mean takes one call.

    The oracle may be inexact, and its weights may hold zeros. It is first asked about `start`,
    which must be a supergradient of W if its answer has a finite bound.
    """
    # The mean's weights are a supergradient of every welfare, where all types are equal.
    start = welfare.shares if start is None else start
    search = _Search(oracle, welfare, fairness_weight, tolerance, most_calls, start)
    point = search.optimum()
    if break_ties:
        point = leximin(point, welfare, search.break_tie)
    members = np.flatnonzero(point.variables > LEAST_PROBABILITY)
    chances = point.variables[members] / point.variables[members].sum()
    answers = [search.answers[member] for member in members]
    platform = float(chances @ [answer.platform for answer in answers])
    values = chances @ np.array([answer.values for answer in answers])
    value = platform + fairness_weight * float(welfare.value(values))
    payloads = [answer.payload for answer in answers]
    return FairMixture(
        payloads, chances, platform, values, value, point.weights, search.bound, search.best_weights
    )


def mixture_program(
    platform: np.ndarray, values: np.ndarray, welfare: Welfare, fairness_weight: float
) -> WelfareProgram:
    """The LP over the probabilities of J policies, from their platform values [J] and V [J, K]."""
    program = LinearProgram(platform, sparse.coo_array(np.ones((1, len(platform)))), np.ones(1), 1)
    return WelfareProgram(program, values.T, welfare, fairness_weight)


class _Search(Generic[Payload]):
    def __init__(
        self,
        oracle: Callable[[np.ndarray], Answer[Payload]],
        welfare: Welfare,
        fairness_weight: float,
        tolerance: float,
        most_calls: int,
        start: np.ndarray,
    ) -> None:
        self.oracle, self.welfare, self.fairness_weight = oracle, welfare, fairness_weight
        self.tolerance, self.most_calls = tolerance, most_calls
        self.answers = [oracle(start)]
        self.bound, self.best_weights = float(self.answers[0].bound), start

    def optimum(self) -> FairPoint:
        point = self._mixtures().optimum()
        if self.welfare.is_mean or not self.fairness_weight:
            return point
        while len(self.answers) < self.most_calls:
            value = point.platform + self.fairness_weight * self.welfare.value(point.values)
            if self.bound - value <= self._margin(point):
                return point._replace(weights=self.best_weights)
            # The mixture's own weights swing widely, so halfway to the best so far comes first.
            halfway = (point.weights + self.best_weights) / 2
            if not any(self._improves(point, w, proves=True) for w in (halfway, point.weights)):
                break
            point = self._mixtures().optimum()
        return point

    def break_tie(self, tie: Tie) -> FairPoint:
        while True:
            point = self._mixtures().break_tie(tie)
            if not self._improves(point, point.weights, proves=False):
                return point

    def _improves(self, point: FairPoint, weights: np.ndarray, proves: bool) -> bool:
        """Ask about `weights`, and say whether the answer beats `point` at the point's weights."""
        if len(self.answers) >= self.most_calls:
            return False
        self.answers.append(answer := self.oracle(weights))
        if proves and answer.bound < self.bound:
            self.bound, self.best_weights = float(answer.bound), weights
        scores = [
            known.platform + self.fairness_weight * point.weights @ known.values
            for known in self.answers
        ]
        return scores[-1] > max(scores[: len(point.variables)]) + self._margin(point) / 2

    def _margin(self, point: FairPoint) -> float:
        size = abs(point.platform) + self.fairness_weight * np.abs(point.values).max()
        return self.tolerance * float(size)

    def _mixtures(self) -> WelfareProgram:
        platform = np.array([answer.platform for answer in self.answers], dtype=float)
        values = np.array([answer.values for answer in self.answers], dtype=float)
        return mixture_program(platform, values, self.welfare, self.fairness_weight)
