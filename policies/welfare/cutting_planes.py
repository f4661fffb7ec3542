"""The best mixture of policies for a welfare, by Kelley's cutting-plane method.

An oracle solves the weighted problem. Each answer cuts the space of type weights. The best mixture
of the answers so far says which weights to ask about next, until no answer improves on it.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from envs.fairness.welfare import Welfare
from policies.core.linear_program import LinearProgram
from policies.welfare.program import FairPoint, WelfareProgram, leximin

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


class FairMixture(NamedTuple, Generic[Payload]):
    """The `payloads`, their probabilities `chances`, and the mixture's V [K] and objective.

    weights: w [K], under which every member is the best. With ties broken, all are positive.
    bound: no policy's objective is higher, however early the search stopped.
    bound_weights: those whose answer proves it.
    """

    payloads: list[Payload]
    chances: np.ndarray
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

    The oracle may be inexact, and its weights may hold zeros. It is first asked about `start`.
    """
    # The mean's weights are a supergradient of every welfare, where all types are equal.
    best_weights = welfare.shares if start is None else start
    answers = [oracle(best_weights)]
    bound = float(answers[0].bound)

    def mixtures() -> WelfareProgram:
        platform = np.array([answer.platform for answer in answers], dtype=float)
        values = np.array([answer.values for answer in answers], dtype=float)
        return mixture_program(platform, values, welfare, fairness_weight)

    def margin(point: FairPoint) -> float:
        return tolerance * (abs(point.platform) + fairness_weight * np.abs(point.values).max())

    def improves(point: FairPoint, weights: np.ndarray, proves: bool) -> bool:
        """Ask about `weights`, and say whether the answer beats `point` at the point's weights."""
        nonlocal bound, best_weights
        if len(answers) >= most_calls:
            return False
        answers.append(answer := oracle(weights))
        if proves and answer.bound < bound:
            bound, best_weights = float(answer.bound), weights
        scores = [each.platform + fairness_weight * point.weights @ each.values for each in answers]
        return scores[-1] > max(scores[: len(point.variables)]) + margin(point) / 2

    def break_tie(earlier: FairPoint, free: np.ndarray) -> FairPoint:
        while True:
            point = mixtures().break_tie(earlier, free)
            if not improves(point, point.weights, proves=False):
                return point

    point = mixtures().optimum()
    while not welfare.is_mean and fairness_weight and len(answers) < most_calls:
        if bound - point.platform - fairness_weight * welfare.value(point.values) <= margin(point):
            point = point._replace(weights=best_weights)
            break
        # The mixture's own weights swing widely, so halfway to the best so far comes first.
        halfway = (point.weights + best_weights) / 2
        if not any(improves(point, weights, proves=True) for weights in (halfway, point.weights)):
            break
        point = mixtures().optimum()
    if break_ties:
        point = leximin(point, welfare, break_tie)
    kept = np.flatnonzero(point.variables > LEAST_PROBABILITY)
    chances = point.variables[kept] / point.variables[kept].sum()
    members = [answers[index] for index in kept]
    platform = float(chances @ [member.platform for member in members])
    values = chances @ np.array([member.values for member in members])
    value = platform + fairness_weight * float(welfare.value(values))
    payloads = [member.payload for member in members]
    return FairMixture(payloads, chances, values, value, point.weights, bound, best_weights)


def mixture_program(
    platform: np.ndarray, values: np.ndarray, welfare: Welfare, fairness_weight: float
) -> WelfareProgram:
    """The LP over the probabilities of J policies, from their platform values [J] and V [J, K]."""
    program = LinearProgram(platform, sparse.coo_array(np.ones((1, len(platform)))), np.ones(1), 1)
    return WelfareProgram(program, values.T, welfare, fairness_weight)
