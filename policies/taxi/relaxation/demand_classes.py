"""Demand classes: days grouped from quiet to busy. The bounds reveal a day's class in advance."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from envs.taxi.model import TaxiModel

#: One more class for each such standard deviation of the days' log levels, up to a limit.
SPREAD_PER_CLASS, MOST_CLASSES = 0.05, 6


class DemandClass(NamedTuple):
    """Given the class: each step's mean demand level, and its variance over mean^2, [T]."""

    probability: float
    levels: np.ndarray
    variances: np.ndarray


def demand_classes(model: TaxiModel, most: int = MOST_CLASSES) -> list[DemandClass]:
    """Intervals of z, the day's standardised mean log level, weighted by discounted demand.

    The log levels and z are jointly normal, so the moments within an interval of z are exact.
    """
    settings, horizon = model.settings, model.settings.horizon
    if model.levels is None:
        return [DemandClass(1.0, np.ones(horizon), np.zeros(horizon))]
    weights = settings.discount ** np.arange(horizon) * (model.base_rates.sum(axis=(1, 2)) + 1e-9)
    weights /= weights.sum()
    earlier, later = lfilter([1], [1, -model.levels.persistence], [weights, weights[::-1]])
    covariances = settings.day_variation**2 + settings.drift**2 * (earlier + later[::-1] - weights)
    spread = math.sqrt(covariances @ weights)
    count = min(int(spread / SPREAD_PER_CLASS) + 1, MOST_CLASSES, max(most, 1))
    # These edges leave about the least variance within the classes.
    edges = math.sqrt(3) * ndtri(np.linspace(0, 1, count + 1))[:, None]
    probabilities, first, second = (
        np.diff(ndtr(edges - power * covariances / (spread or 1.0)), axis=0) for power in range(3)
    )
    second *= math.exp(settings.day_variation**2 + settings.drift**2)
    variances = (second * probabilities / first**2 - 1).clip(min=0)
    return list(map(DemandClass, probabilities[:, 0].tolist(), first / probabilities, variances))
