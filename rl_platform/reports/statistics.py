"""Estimates over seeds, and differences between two methods."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from rl_platform.reports.records import Evaluation
from tuning.evaluation.estimates import CONFIDENCE, Estimate, mean_estimate

OBJECTIVE = "objective_mean"
UNDEFINED = Estimate(None, None)


def over_seeds(evaluations: Sequence[Evaluation], figure: str) -> Estimate:
    """The mean over seeds, with Student's interval. One seed has the interval of its episodes.

    A figure that some seed lacks is undefined: the mean of the others would flatter it.
    """
    values = [evaluation.figures.get(figure) for evaluation in evaluations]
    if not values or None in values:
        return UNDEFINED
    if len(values) == 1:
        return Estimate(values[0], evaluations[0].intervals.get(figure))
    return mean_estimate(np.array(values))


def difference(first: Sequence[Evaluation], second: Sequence[Evaluation]) -> tuple[Estimate, str]:
    """The first's objective less the second's, and what its interval rests on.

    A seed fixes the evaluation's episodes, so seeds that both have are compared in pairs.
    """
    others = {evaluation.seed: evaluation for evaluation in second}
    pairs = [(own, others[own.seed]) for own in first if own.seed in others]
    if len(pairs) > 1:
        ours, theirs = map(_objectives, zip(*pairs, strict=True))
        return mean_estimate(ours - theirs), f"{len(pairs)} paired seeds"
    if len(first) > 1 and len(second) > 1:
        return _welch(_objectives(first), _objectives(second)), "unpaired seeds"
    if pairs and pairs[0][0].episodes == pairs[0][1].episodes:
        ours, theirs = (np.array(evaluation.trace()["objectives"]) for evaluation in pairs[0])
        return mean_estimate(ours - theirs), "episodes of 1 seed"
    gap = _objectives(first).mean() - _objectives(second).mean()
    return Estimate(float(gap), None), "too few seeds"


def _objectives(evaluations: Sequence[Evaluation]) -> np.ndarray:
    return np.array([evaluation.figures[OBJECTIVE] for evaluation in evaluations])


def _welch(first: np.ndarray, second: np.ndarray) -> Estimate:
    gap, sizes = float(first.mean() - second.mean()), np.array([len(first), len(second)])
    variances = np.array([first.var(ddof=1), second.var(ddof=1)]) / sizes
    if not variances.any():
        return Estimate(gap, [gap, gap])
    freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    margin = float(stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances.sum()))
    return Estimate(gap, [gap - margin, gap + margin])
