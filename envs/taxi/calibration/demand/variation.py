"""The overdispersion of demand: its variation between and within days, beyond Poisson noise.

The simulator multiplies every rate by a level exp(day + drift) over its mean. The fit matches the
covariances of the level, by Gaussian quasi-likelihood, and not those of its logarithm: a few very
quiet days would widen that, and the simulator would then draw days far busier than any recorded.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

LEAST_DAYS = 5
MOST_BINS = 30
#: With fewer trips in a bin, sampling noise passes for variation too often.
LEAST_BIN_TRIPS = 8
#: What a parameter must add to the log-likelihood. Noise alone does so about one time in 200.
PENALTY = 3.3
LARGEST_SPREAD = 2.0
#: The `noise` of a file of every 100th trip, and of every second trip.
LEAST_NOISE, MOST_NOISE = 0.01, 0.5


@dataclass(frozen=True)
class Variation:
    """day, drift: standard deviations of the log level. drift_steps: the drift's correlation time.

    noise: a count's own variance over a Poisson's. It is 1 / k in a file of every k-th trip.
    """

    day: float = 0.0
    drift: float = 0.0
    drift_steps: float = 1.0
    noise: float = 1.0

    def covariance(self, edges: np.ndarray) -> np.ndarray:
        """The covariance of the level's means over the bins between `edges`, [bins, bins]."""
        correlation = np.exp(-np.arange(edges[-1]) / self.drift_steps)
        by_lag = np.expm1(self.day**2 + self.drift**2 * correlation)
        # The variance of a sum over n steps, of which any two sums' covariance is a difference.
        of_sum = np.append(0, np.cumsum(2 * np.cumsum(by_lag) - by_lag[0]))
        sums = -np.diff(np.diff(of_sum[np.abs(edges[:, None] - edges)], axis=0), axis=1) / 2
        return sums / np.outer(np.diff(edges), np.diff(edges))

    def counting_noise(self, means: np.ndarray) -> np.ndarray:
        """The counts' own covariance. Keeping every k-th trip also rounds them at each edge."""
        edges = 2 * np.eye(len(means)) - np.eye(len(means), k=1) - np.eye(len(means), k=-1)
        return np.diag(self.noise * means) + (1 - self.noise**2) / 12 * edges


def bin_edges(steps: int, width: float, shortest: float) -> np.ndarray:
    """Nearly equal bins of at least about `width` steps, each a multiple of `shortest`."""
    unit = max(shortest, 1)
    units = max(int(steps / unit), 1)
    bins = min(max(int(steps / width), 1), units)
    starts = np.arange(bins) * units // bins * unit
    return np.append(starts.round().astype(int), steps)


def binned(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sums of [..., steps] between the `edges`, [..., bins]."""
    return np.add.reduceat(values, edges[:-1], axis=-1)


def estimate_variation(daily_trips: np.ndarray, shortest: float = 1) -> Variation:
    """The variation with the best penalised quasi-likelihood, from the counts [days, steps].

    shortest: the steps within which the times of trips are not known.
    """
    steps, per_step = daily_trips.shape[1], daily_trips.mean()
    if len(daily_trips) < 2 or not per_step:
        return Variation()
    width = max(steps / MOST_BINS, LEAST_BIN_TRIPS / per_step)
    fit = _Fit(daily_trips, bin_edges(steps, width, shortest))
    choices = [(), ("day",)]
    if len(fit.means) >= 3:
        choices.append(("day", "drift", "drift_steps"))
        if fit.roughness() < (1 + MOST_NOISE) / 2:
            choices += [(*free, "noise") for free in choices]
    fitted = {fit.best(free): len(free) for free in reversed(choices)}
    return min(fitted, key=lambda variation: fit.loss(variation) + PENALTY * fitted[variation])


class _Fit:
    """The days' counts in the bins between `edges`, but for bins that are always empty."""

    def __init__(self, daily_trips: np.ndarray, edges: np.ndarray) -> None:
        counts = binned(daily_trips, edges)
        self.edges, self.degrees_of_freedom = edges, len(counts) - 1
        self.busy = np.flatnonzero(counts.any(axis=0))
        self.means = counts[:, self.busy].mean(axis=0)
        self.sample_covariance = np.atleast_2d(np.cov(counts[:, self.busy], rowvar=False))

    def loss(self, variation: Variation) -> float:
        """The negative Gaussian log-likelihood, up to a constant."""
        levels = variation.covariance(self.edges)[np.ix_(self.busy, self.busy)]
        total = levels * np.outer(self.means, self.means) + variation.counting_noise(self.means)
        factor = cho_factor(total, check_finite=False)
        misfit = np.trace(cho_solve(factor, self.sample_covariance, check_finite=False))
        return float(self.degrees_of_freedom * (np.log(np.diag(factor[0])).sum() + misfit / 2))

    def roughness(self) -> float:
        """How much the level seems to change from bin to bin, over what Poisson noise would do."""
        change = np.diff(np.diag(1 / self.means), axis=0)
        seen = np.diag(change @ self.sample_covariance @ change.T)
        return float(np.mean(seen / (change**2 @ self.means)))

    def best(self, free: tuple[str, ...]) -> Variation:
        """Fit the `free` parameters, on a log scale so that 0.01 is found as well as 1."""
        # Imported once the files are read, so as not to add to the peak of memory.
        from scipy.optimize import minimize

        if not free:
            return Variation()
        width, steps = self.edges[1], self.edges[-1]
        spread = math.sqrt(math.log1p(max(self.sample_covariance.sum(), 0) / self.means.sum() ** 2))
        # A slower drift could not be told from the day's level, nor a quicker one from noise.
        lowest_start_highest = {
            "day": (1e-4, max(spread, 0.01), LARGEST_SPREAD),
            "drift": (1e-4, max(spread / 2, 0.05), LARGEST_SPREAD),
            "drift_steps": (width, math.sqrt(width * steps), steps),
            "noise": (LEAST_NOISE, MOST_NOISE / 2, MOST_NOISE),
        }
        low, start, high = np.log([lowest_start_highest[name] for name in free]).T

        def of(logs: np.ndarray) -> Variation:
            return Variation(**dict(zip(free, np.exp(logs).tolist(), strict=True)))

        found = minimize(
            lambda logs: self.loss(of(logs)) / self.degrees_of_freedom,
            start.clip(low, high),
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
        )
        return of(found.x)
