"""Welfare measures: each turns the participants' values [..., N] into one number [...].

All are monotone, concave, symmetric, and equal to c when everyone gets c. Those are the
paper's four axioms, under which the policy with the best mean is also the fairest.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logsumexp

from envs.errors import InputError


class OutsideDomainError(InputError):
    """Values for which a measure is not defined."""


def mean(values: np.ndarray) -> np.ndarray:
    return np.mean(values, axis=-1)


def maxmin(values: np.ndarray) -> np.ndarray:
    """The value of the participant who is worst off."""
    return np.min(values, axis=-1)


def ggf(values: np.ndarray, decay: float = 0.5) -> np.ndarray:
    """The generalised Gini function: the n-th lowest value has a weight proportional to decay^n."""
    if not 0 <= decay <= 1:
        raise InputError(f"the GGF's decay must be from 0 to 1, not {decay:g}")
    ordered = np.sort(values, axis=-1)
    # The first weight is 1, so the weights that underflow in a large fleet do no harm.
    with np.errstate(under="ignore"):
        weights = decay ** np.arange(ordered.shape[-1], dtype=float)
        return ordered @ weights / weights.sum()


def alpha_fair(values: np.ndarray, alpha: float) -> np.ndarray:
    """The certainty equivalent of alpha-fairness: the mean at 0, Nash at 1, max-min at infinity."""
    if not alpha >= 0:
        raise InputError(f"alpha must be 0 or more, not {alpha:g}")
    if alpha == 0:
        return mean(values)
    if alpha == np.inf:
        return maxmin(values)
    if not np.min(values) > 0:
        raise OutsideDomainError(
            f"alpha-fairness needs positive values, and the lowest is {np.min(values):.4g}"
        )
    size = np.shape(values)[-1]
    return power_mean(values, np.full(size, 1 / size), alpha)


def power_mean(values: np.ndarray, shares: np.ndarray, alpha: float) -> np.ndarray:
    """(sum of shares x values^(1 - alpha))^(1 / (1 - alpha)), for positive values."""
    logs = np.log(values)
    centre = logs @ shares
    spread, power = logs - centre[..., None], 1 - alpha
    # Close to 1, the general form divides its rounding errors by 1 - alpha.
    if abs(power) < 1e-6:
        return np.exp(centre + power * (spread**2 @ shares) / 2)
    return np.exp(centre + logsumexp(power * spread, axis=-1, b=shares) / power)


def gini_dispersion(values: np.ndarray) -> np.ndarray:
    """Half the mean absolute difference of two participants: the mean times the Gini index."""
    ordered = np.sort(values, axis=-1)
    size = ordered.shape[-1]
    return (ordered - ordered[..., :1]) @ (2 * np.arange(size) + 1 - size) / size**2


def mean_minus_gini(values: np.ndarray) -> np.ndarray:
    return mean(values) - gini_dispersion(values)


def mean_minus_deviation(values: np.ndarray) -> np.ndarray:
    """The mean less half the mean absolute deviation; a larger penalty would not be monotone."""
    centre = mean(values)
    return centre - mean(np.abs(values - centre[..., None])) / 2


Measure = Callable[[np.ndarray], np.ndarray]

#: The measures that an evaluation reports.
MEASURES: dict[str, Measure] = {
    "mean": mean,
    "ggf": ggf,
    "nash": partial(alpha_fair, alpha=1),
    "maxmin": maxmin,
    "alpha_2": partial(alpha_fair, alpha=2),
    "mean_minus_gini": mean_minus_gini,
    "mean_minus_deviation": mean_minus_deviation,
}
