"""The plan of the relaxation with chance: zone values, and the taxis that each zone expects."""

import math
from typing import NamedTuple

import numpy as np

from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi.chance.search import Search, Stage, searched_steps
from policies.taxi.dual import Market
from policies.taxi.plan import market_key, market_of

#: Warmer than the bound's: a real zone cannot choose its number of taxis.
STAGE = Stage(0.09, 0.02, evaluations=80)
#: K: taxis are expected in each of the next K - 1 steps, or later.
SPANS = 6
#: The rows of a plan's step, before its K rows of taxis due.
VALUE, SPARE, DUE = range(3)
#: Plans are solved at no more than this many fleet sizes, and if that allows, this factor apart.
MOST_PLANS, FLEET_SPACING = 5, 1.3


class Plans(NamedTuple):
    """fleets: rising sizes [P]. steps: for each, what `chance_plan` gives, [P, T, 2 + K, M]."""

    fleets: np.ndarray
    steps: np.ndarray


def fleet_range(model: TaxiModel) -> tuple[int, int]:
    sizes = (model.settings.fleet, *(model.settings.train_fleets or ()))
    return min(sizes), max(sizes)


def solve_plans(model: TaxiModel) -> Plans:
    """At the scenario's fleet size, and across its `train_fleets`."""
    low, high = fleet_range(model)
    count = min(math.ceil(math.log(high / low, FLEET_SPACING)) + 1, MOST_PLANS - 1)
    fleets = sorted({model.settings.fleet, *map(round, np.geomspace(low, high, count))})
    plans = [chance_plan(market_of(model, fleet)) for fleet in fleets]
    return Plans(np.array(fleets), np.stack(plans))


def chance_plan(market: Market) -> np.ndarray:
    """What each zone looks ahead to after step t, float32 [T, 2 + K, M].

    VALUE: v(t + 1, i). SPARE: the taxis idle at t + 1 that it has no use for. Then the taxis due.
    """
    return cached_arrays("taxi-chance-plan", market_key(market), lambda: _solve(market))["plan"]


def _solve(market: Market) -> dict[str, np.ndarray]:
    horizon, zones, _ = market.base_rates.shape
    # A first guess, from how scarce taxis are.
    scarcity = min(market.base_rates.sum(axis=(1, 2)).mean() / market.fleet, 1.0)
    rent = (market.fixed_fare + market.fare_per_step / market.elasticity) / 2 * scarcity**2
    search = Search(market, np.tile(rent * steps_worth(market.discount, horizon)[:, None], zones))
    # A search hardly sees its last steps, for the discount, so the next one goes over them again.
    span = searched_steps(market)
    for first in range(1, horizon, max(2 * span // 3, 1)):
        search.improve(first, STAGE)
        if first + span >= horizon and market.discount ** (horizon - first) > 0.1:
            break

    flows, plan = search.flows, np.zeros((horizon, DUE + SPANS, zones), dtype=np.float32)
    plan[:-1, VALUE] = flows.values[1:]
    plan[:-1, SPARE] = flows.spare[1:]
    leaving = (
        flows.rides + np.maximum(search.idle - flows.rides.sum(axis=2), 0)[..., None] * flows.shares
    )
    due = np.zeros((horizon, zones))
    for steps in range(market.durations.max(), -1, -1):
        due = (leaving * (market.durations == steps)).sum(axis=1) + np.pad(
            due[:-1], ((1, 0), (0, 0))
        )
        plan[:, DUE + min(steps, SPANS - 1)] += due
    return {"plan": plan}


def steps_worth(discount: float, horizon: int) -> np.ndarray:
    """What 1 in each remaining step is worth at each step, [T]."""
    return (1 - discount ** np.arange(horizon, 0, -1)) / (1 - discount)
