"""One interval over the episodes of several seeds, for a method that is the same under each."""

import numpy as np
from scipy.special import stdtrit

from tuning.evaluation.estimates import CONFIDENCE, Estimate


def pooled_estimate(
    values: np.ndarray, ends: np.ndarray, sizes: np.ndarray, concave: bool = False
) -> Estimate:
    """Student's interval over all episodes, from each seed's mean [K] and its interval [K, 2].

    The interval of a `concave` measure is longer above, by a bias that more seeds do not shrink.
    Any other's is shorter on one side only where it was cut to possible values.
    """
    below, above = values - ends[:, 0], ends[:, 1] - values
    margins = below if concave else np.maximum(below, above)
    total, value = sizes.sum(), float(np.average(values, weights=sizes))
    variances = sizes * (margins / student_quantile(sizes - 1)) ** 2
    squares = ((sizes - 1) * variances + sizes * (values - value) ** 2).sum()
    margin = float(student_quantile(total - 1) * np.sqrt(squares / (total - 1) / total))
    bias = max(0, float(np.average(above - margins, weights=sizes)))
    return Estimate(value, [value - margin, value + bias + margin])


def student_quantile(freedom: np.ndarray) -> np.ndarray:
    return stdtrit(freedom, (1 + CONFIDENCE) / 2)
