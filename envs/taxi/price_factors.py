"""The paper's low-rank prices: a network's outputs in [0, 1]^P as multipliers.

They are the factors L_O and L_D [M, r_p], L_O alone, two scalars or nothing, by the pricing rule.
"""

import numpy as np

from envs.errors import InputError
from envs.taxi.settings import TaxiSettings


def first_factors(settings: TaxiSettings, zones: int) -> np.ndarray:
    """Those of 1 / eta, the multiplier that earns the most from the variable fare, [P]."""
    factors, low, high = zones * settings.price_rank, settings.min_price, settings.max_price
    size = {"od": 2 * factors, "origin": factors, "uniform": 2, "static": 0}[settings.pricing]
    return np.full(size, np.clip((1 / settings.elasticity - low) / (high - low), 0, 1))


def prices_from(settings: TaxiSettings, zones: int, parameters: np.ndarray) -> np.ndarray:
    """From [B, P] to [B, M, M]."""
    shape, low, high = (len(parameters), zones, zones), settings.min_price, settings.max_price
    if settings.pricing == "static":
        if settings.static_price is None:
            raise InputError("static_price: static pricing needs a multiplier here")
        return np.full(shape, settings.static_price)
    if settings.pricing == "uniform":
        scores = parameters.mean(axis=1, dtype=float)[:, None, None]
    else:
        factors = parameters.reshape(len(parameters), -1, zones, settings.price_rank)
        means = factors @ np.full(settings.price_rank, 1 / settings.price_rank)
        scores = means[:, 0, :, None]
        if settings.pricing == "od":
            scores = (scores + means[:, 1, None, :]) / 2
    return np.broadcast_to(low + (high - low) * scores, shape).clip(low, high)
