"""The upper bounds for taxis, `fluid` and `chance`. Both hold under every pricing rule.

Demand classes group the days from quiet to busy. The bounds reveal a day's class in advance.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from typing_extensions import override

from envs.fairness.welfare import Welfare
from envs.taxi.model import TaxiModel
from policies.core.bounds import Bounds
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.chance.certificate import MOST_LISTED, certified_bound
from policies.taxi.relaxation.chance.search import Search, Stage, busy_taxis, searched_steps
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.fluid.optimum import fluid_plan
from policies.taxi.relaxation.market import MAX_OFFERS, Market, count_offers, market_key, market_of
from policies.taxi.relaxation.welfare_multipliers import fairest_flow, welfare_multipliers

#: Randomness wastes some of every taxi's time, so the search starts below the fluid values.
START_SHARE = 0.85
STAGES = (Stage(0.02, 0.02, 0.02, evaluations=50), Stage(0.004, 0.004, 0.004, evaluations=60))
#: Past this much work, `chance` must promise to take this share off the fluid bound.
MUCH_WORK, LITTLE_GAIN = 500_000, 0.02
#: One more class for each such standard deviation of the days' log levels, up to a limit.
SPREAD_PER_CLASS, MOST_CLASSES = 0.05, 6
#: Large cities get fewer demand classes.
OFFERS_IN_ALL_CLASSES = 1_500_000
HINDSIGHT_TOLERANCE = 1e-3


class DemandClass(NamedTuple):
    """Given the class: each step's mean demand level, and its variance over mean^2, [T]."""

    probability: float
    levels: np.ndarray
    variances: np.ndarray


class TaxiBounds(Bounds):
    @override
    def upper_bounds(self) -> dict[str, float]:
        """Each is an expectation over the demand classes, at one set of type weights."""
        model, fleet = self.scenario.model, self.scenario.settings.fleet
        assert isinstance(model, TaxiModel)
        if count_offers(model) > MAX_OFFERS:
            return {}
        market = market_of(model, fleet, welfare_multipliers(model, fleet))
        classes = demand_classes(model, OFFERS_IN_ALL_CLASSES // count_offers(model))
        probabilities = np.array([day.probability for day in classes])
        plans = [fluid_plan(market.at_level(day.levels)) for day in classes]
        bounds = {"fluid": float(probabilities @ [plan.bound for plan in plans])}
        values = np.array([plan.values for plan in plans]) * market.row_weights
        mean_values = np.tensordot(probabilities, values, 1)
        if merits_chance_bound(market, mean_values, bounds["fluid"] / market.unit):
            found = map(partial(_cached_chance_bound, market), classes, values)
            bounds["chance"] = float(probabilities @ [*found]) * market.unit
        return bounds

    @override
    def bounded_welfare(self) -> str:
        model, settings = self.scenario.model, self.scenario.settings
        assert isinstance(model, TaxiModel)
        welfare, weights = Welfare.of(settings), welfare_multipliers(model, settings.fleet)
        unweighted = weights is not None and np.array_equal(weights, welfare.shares)
        return "mean" if unweighted and not welfare.is_mean else settings.welfare

    @override
    def relaxed_types(self) -> np.ndarray:
        assert isinstance(self.scenario.model, TaxiModel)
        return fairest_flow(self.scenario.model, self.scenario.settings.fleet)["values"]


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


def _cached_chance_bound(market: Market, day: DemandClass, fluid_values: np.ndarray) -> float:
    market = market.at_level(day.levels)

    def solve() -> dict[str, np.ndarray]:
        return {"bound": np.array(chance_bound(market, fluid_values, day.variances))}

    key = market_key(market, day.variances, fluid_values)
    return float(cached_arrays("taxi-chance-bound", key, solve)["bound"])


def chance_bound(market: Market, fluid_values: np.ndarray, variances: np.ndarray) -> float:
    """In the market's unit of money. variances: see `certified_bound`."""
    start = START_SHARE * fluid_values
    search = Search(market, start)
    for stage in STAGES:
        search.improve(1, stage)
    # Where price limits bind, the search's estimate is rough, and its start can be the better.
    return min(certified_bound(market, v, variances) for v in (start, search.flows.values))


def merits_chance_bound(market: Market, fluid_values: np.ndarray, fluid_bound: float) -> bool:
    """The gap to `fluid` shrinks as zones grow, and with the fleet's share of the fluid bound."""
    if market.patience:  # A zone of the relaxation could hire for the riders whom it has seen.
        return False
    size = max(busy_taxis(market), 1.0)
    work = searched_steps(market) * market.distances.size * size
    promise = market.fleet * fluid_values[0].mean() / size**0.5
    return size < MOST_LISTED / 2 and (work < MUCH_WORK or promise > LITTLE_GAIN * fluid_bound)


def hindsight_profit(model: TaxiModel, counts: np.ndarray, extra_rates: np.ndarray) -> float:
    """An upper bound on the mean of fares less driving costs, undiscounted, on a recorded day.

    counts: the riders who come at multiplier 1. extra_rates: see `Market`. Both are [T, M, M].
    """
    market = market_of(model, model.settings.fleet)._replace(
        base_rates=np.array(counts, dtype=float, order="C"),
        extra_rates=np.array(extra_rates, dtype=float, order="C"),
        drive_costs=model.costs_per_step,
        unit=1.0,
        discount=1.0,
    )
    return newton.minimise(market, HINDSIGHT_TOLERANCE).bound
