"""Days that differ, sorted into a few kinds from quiet to busy. A bound may be told the kind."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from envs.taxi.model import TaxiModel

#: One more kind for each such spread in the days' log levels, up to a limit.
SPREAD_PER_KIND, MOST_KINDS = 0.05, 6


class DemandStratum(NamedTuple):
    """Its chance, and on such days each step's mean level, and its variance over mean^2, [T]."""

    chance: float
    levels: np.ndarray
    variances: np.ndarray


def demand_strata(model: TaxiModel, most: int = MOST_KINDS) -> list[DemandStratum]:
    """By z, the day's mean log level under the weight of its discounted demand, standardised.

    The log levels and z are jointly normal, so the moments within an interval of z are exact.
    """
    settings, horizon = model.settings, model.settings.horizon
    if model.levels is None:
        return [DemandStratum(1.0, np.ones(horizon), np.zeros(horizon))]
    weights = settings.discount ** np.arange(horizon) * (model.base_rates.sum(axis=(1, 2)) + 1e-9)
    weights /= weights.sum()
    earlier, later = lfilter([1], [1, -model.levels.persistence], [weights, weights[::-1]])
    covariances = settings.day_variation**2 + settings.drift**2 * (earlier + later[::-1] - weights)
    spread = math.sqrt(covariances @ weights)
    count = min(int(spread / SPREAD_PER_KIND) + 1, MOST_KINDS, max(most, 1))
    # These edges leave about the least variance within the kinds.
    edges = math.sqrt(3) * ndtri(np.linspace(0, 1, count + 1))[:, None]
    chances, first, second = (
        np.diff(ndtr(edges - power * covariances / (spread or 1.0)), axis=0) for power in range(3)
    )
    second *= math.exp(settings.day_variation**2 + settings.drift**2)
    variances = (second * chances / first**2 - 1).clip(min=0)
    return list(map(DemandStratum, chances[:, 0].tolist(), first / chances, variances))
