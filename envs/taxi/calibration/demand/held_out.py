"""How well a calibration's total demand predicts days that it did not see."""

from collections.abc import Sequence
from datetime import date
from itertools import compress
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import gammaln, pdtr, softmax

from envs.taxi.calibration.demand.variation import Variation, bin_edges, binned, estimate_variation

FOLDS = 4
LEAST_DAYS = 8
PERIOD_MINUTES = 15
INTERVAL = 0.9
#: A day is very quiet if the model draws a quieter one less often than this.
RARE = 0.001
#: The log levels, in standard deviations, over which a count's distribution is averaged.
NORMAL_POINTS = np.linspace(-4.5, 4.5, 91)
NEWTON_STEPS = 50
DIGITS = 3


def held_out_fit(
    daily_trips: np.ndarray,
    dates: Sequence[date],
    step_minutes: float,
    smoothing: float,
    shortest: float,
) -> dict[str, Any] | None:
    """Cross-validate over contiguous blocks of the days [days, steps].

    `model` has the variation fitted to the other blocks, and `poisson` has none. The counts are the
    files' own, before any scale. shortest: as for `estimate_variation`.
    """
    if len(dates) < LEAST_DAYS:
        return None
    steps = daily_trips.shape[1]
    periods = bin_edges(steps, PERIOD_MINUTES / step_minutes, shortest)
    totals = {"day_totals": _Totals(np.array([0, steps])), "period_totals": _Totals(periods)}
    likelihoods: dict[str, list[np.ndarray]] = {"model": [], "poisson": []}
    for held in np.array_split(np.arange(len(dates)), FOLDS):
        seen = np.delete(daily_trips, held, axis=0)
        rates = seen.mean(axis=0)
        rates = gaussian_filter1d(rates, smoothing) if smoothing else rates
        # A trip in a period that had none is unlikely, not impossible.
        rates = np.maximum(rates, 0.5 / seen.size)
        counts, means = (binned(values, periods) for values in (daily_trips[held], rates))
        for name, variation in (
            ("model", estimate_variation(seen, shortest)),
            ("poisson", Variation()),
        ):
            likelihoods[name].append(log_likelihood(counts, means, variation.covariance(periods)))
            for total in totals.values():
                total.add(name, variation, daily_trips[held], rates)
    ranks = np.concatenate(totals["day_totals"].ranks["model"])[:, 0]
    return {
        "days": len(dates),
        "folds": FOLDS,
        "period_minutes": round(steps * step_minutes / (len(periods) - 1), 1),
        **{name: total.summary() for name, total in totals.items()},
        "log_likelihood": {name: _mean(parts) for name, parts in likelihoods.items()},
        "very_quiet_days": [day.isoformat() for day in compress(dates, ranks < RARE)],
    }


class _Totals:
    """The trips between `edges` on held-out days, against what each model predicts."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges = edges
        self.squares: dict[str, list[np.ndarray]] = {"recorded": [], "model": [], "poisson": []}
        self.ranks: dict[str, list[np.ndarray]] = {"model": [], "poisson": []}

    def add(self, name: str, variation: Variation, days: np.ndarray, rates: np.ndarray) -> None:
        counts, means = binned(days, self.edges), binned(rates, self.edges)
        relative = np.diag(variation.covariance(self.edges))
        self.squares[name].append(np.tile(means + means**2 * relative, (len(days), 1)))
        self.ranks[name].append(_ranks(counts, means, relative))
        if name == "model":
            self.squares["recorded"].append((counts - means) ** 2)

    def summary(self) -> dict[str, Any]:
        return {
            "deviation": {name: _mean(parts, 0.5) for name, parts in self.squares.items()},
            "coverage": {
                name: _mean([np.abs(rank - 0.5) <= INTERVAL / 2 for rank in ranks])
                for name, ranks in self.ranks.items()
            },
        }


def log_likelihood(counts: np.ndarray, means: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each day's log-likelihood, if `counts` [days, bins] are Poisson at `means` x a level.

    The level is lognormal, with this `covariance`. Laplace's method integrates over it.
    """
    of_logs = np.log1p(covariance)
    variances, axes = np.linalg.eigh(of_logs)
    loadings = (axes * np.sqrt(np.abs(variances)))[:, variances > 1e-10]
    offsets = np.log(means) - np.diag(of_logs) / 2
    return np.array([_laplace(day, offsets, loadings) for day in counts])


def _laplace(counts: np.ndarray, offsets: np.ndarray, loadings: np.ndarray) -> float:
    """One day's log-likelihood, if the log rates are offsets + loadings @ z for z ~ N(0, I)."""
    z = np.zeros(loadings.shape[1])
    for _ in range(NEWTON_STEPS):
        logs = offsets + loadings @ z
        rates = np.exp(logs)
        curvature = np.eye(len(z)) + (loadings.T * rates) @ loadings
        move = np.linalg.solve(curvature, (counts - rates) @ loadings - z)
        if (largest := np.abs(loadings @ move).max()) < 1e-6:
            break
        z += move / max(largest, 1)
    poisson = counts @ logs - rates.sum() - gammaln(counts + 1).sum()
    return float(poisson - (z @ z + np.linalg.slogdet(curvature)[1]) / 2)


def _ranks(counts: np.ndarray, means: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """P(X < count) + P(X = count) / 2, the mid-p value. relative: the level's variance."""
    spread, ranks = np.sqrt(np.log1p(relative)), np.zeros(counts.shape)
    points = NORMAL_POINTS if relative.any() else np.zeros(1)
    weights = softmax(-np.square(points) / 2)
    factorials = gammaln(counts + 1)
    for point, weight in zip(points, weights, strict=True):
        rates = means * np.exp(spread * point - spread**2 / 2)
        same = np.exp(counts * np.log(rates) - rates - factorials)
        ranks += weight * (pdtr(counts, rates) - same / 2)
    return ranks


def _mean(parts: list[np.ndarray], power: float = 1) -> float:
    return round(float(np.concatenate(parts).mean() ** power), DIGITS)
