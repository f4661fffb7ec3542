"""The demand level: a hidden factor on all of a step's demand, and its Kalman filter."""

import math

import numpy as np

from envs.caching.kernels import kernel
from envs.taxi.settings import TaxiSettings

#: No forecast is lower, however quiet the day has been.
LOWEST_FORECAST = 0.05
#: The columns of a `demand` array: two estimates, then their variances and their covariance.
DAY, DRIFT, DAY_VARIANCE, COVARIANCE, DRIFT_VARIANCE = range(5)


class Levels:
    """The level is exp(day + drift), over its mean. Both are normal, and the drift is an AR(1).

    `hidden` [B, 2] holds those two. `demand` [B, 5] is a Kalman filter of the level less 1, split
    in the same way, from each step's total of new requests against its mean at level 1.
    """

    def __init__(self, settings: TaxiSettings, step_minutes: float) -> None:
        self._spreads = np.array([settings.day_variation, settings.drift])
        #: The share of the drift that is left after a step.
        self.persistence = math.exp(-step_minutes / settings.drift_minutes)
        day, both = np.expm1(np.cumsum(self._spreads**2))
        #: What is known before a day's first requests.
        self.prior = np.array([0, 0, day, 0, both - day])

    def first(self, episodes: int, rng: np.random.Generator) -> np.ndarray:
        return self._spreads * rng.standard_normal((episodes, 2))

    def following(self, hidden: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shock = self._spreads[DRIFT] * math.sqrt(1 - self.persistence**2)
        moved = hidden.copy()
        moved[:, DRIFT] *= self.persistence
        moved[:, DRIFT] += shock * rng.standard_normal(len(hidden))
        return moved

    def level(self, hidden: np.ndarray) -> np.ndarray:
        """The factor on the base rates, [B]."""
        return np.exp(hidden[:, DAY] + hidden[:, DRIFT] - self._spreads @ self._spreads / 2)

    def updated(self, demand: np.ndarray, seen: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """The filter a step later, in which `seen` [B] requests came where `usual` [B] would."""
        return _updated(demand, seen, usual, self.persistence, self.prior[DRIFT_VARIANCE])

    def forecast(self, demand: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """The expected level [B, A], at so many steps `ahead` [A] of the last requests seen."""
        levels = 1 + demand[:, DAY, None] + demand[:, DRIFT, None] * self.persistence**ahead
        return np.maximum(levels, LOWEST_FORECAST)


@kernel
def _updated(
    demand: np.ndarray, seen: np.ndarray, usual: np.ndarray, decay: float, long_run_var: float
) -> np.ndarray:
    after = np.empty_like(demand)
    for episode, (day, drift, day_var, cov, drift_var) in enumerate(demand):
        drift, cov = decay * drift, decay * cov
        drift_var = long_run_var + decay**2 * (drift_var - long_run_var)
        level, mean = max(1 + day + drift, LOWEST_FORECAST), usual[episode]
        with_day, with_drift = day_var + cov, cov + drift_var
        # A count's own variance is its mean.
        gain = 1 / (mean * (with_day + with_drift) + level)
        innovation = gain * (seen[episode] - mean * level)
        after[episode, DAY] = day + with_day * innovation
        after[episode, DRIFT] = drift + with_drift * innovation
        after[episode, DAY_VARIANCE] = day_var - gain * mean * with_day**2
        after[episode, COVARIANCE] = cov - gain * mean * with_day * with_drift
        after[episode, DRIFT_VARIANCE] = drift_var - gain * mean * with_drift**2
    return after
