"""The search for zone values that minimise the `chance` bound, by L-BFGS on a smoothed estimate.

The variables are opportunity costs: an idle taxi's value less that of one that gets no rider. Zone
values follow from them backwards in time. The gradient in a cost is the supply of taxis in the
zone, which follows forwards, less the number that it would hire at that cost.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from envs.core.settings import covering_horizon
from policies.taxi.relaxation.chance.certificate import drive_values
from policies.taxi.relaxation.chance.crowding import crowding_table, pairs_by_distance
from policies.taxi.relaxation.chance.estimate import Flows, backward_pass, forward_pass
from policies.taxi.relaxation.chance.first_step import Requests, known_gain, mean_gain
from policies.taxi.relaxation.market import Market

#: The share of the discounted weight that lies beyond the steps of one search.
SEARCH_TAIL = 0.01
#: The least log of an opportunity cost. Below it, the log barrier goes on as a straight line.
LOWEST = -40.0
#: Fictitious taxis in a row in each step until any can reach it. They keep its cost finite.
FICTITIOUS_TAXIS = 0.3


class Stage(NamedTuple):
    """The temperatures of the maxima over taxis, empty drives and types, in typical fares."""

    hiring: float
    driving: float
    sharing: float
    evaluations: int


def searched_steps(market: Market) -> int:
    """Step 0, whose zone values are not searched, and the steps that matter after it."""
    return 1 + covering_horizon(market.discount, SEARCH_TAIL, len(market.base_rates) - 1)


def busy_taxis(market: Market) -> float:
    """About how many taxis find a rider in one zone and step."""
    zones = len(market.distances)
    return min(market.base_rates[: searched_steps(market)].sum(axis=2).mean(), market.fleet / zones)


class Search:
    """Improves `values` [T, R] over a stretch of steps at a time. Later ones stay as they are.

    known: the first step's requests, which are otherwise drawn from its rates.
    """

    def __init__(self, market: Market, values: np.ndarray, known: Requests | None = None) -> None:
        self._market, self._known = market, known
        rates = market.base_rates
        self._pairs = *pairs_by_distance(market.distances), market.decay
        demand = rates.sum(axis=2) * math.exp(market.elasticity * (1 - market.min_price) - 0.5)
        most = np.minimum(demand + 3 * np.sqrt(demand) + 1, market.fleet)
        self._last_rows = np.searchsorted(crowding_table()[0], most, side="right") - 1
        # Where zones are large, listed sizes lie far apart and need more smoothing.
        self._size = max(busy_taxis(market) / 20, 1.0)
        self.flows = Flows(
            values.copy(),
            np.zeros(values.shape),
            np.zeros(values.shape),
            np.zeros((*values.shape, len(market.distances))),
            np.zeros((*values.shape, len(market.distances))),
            np.zeros(demand.shape, dtype=np.int64),
            np.ones(demand.shape),
        )
        #: The mean idle taxis, [T, R].
        self.idle = np.zeros(values.shape)

    def improve(
        self, first: int, stage: Stage, span: int | None = None, warm: bool = False
    ) -> None:
        """Search `span` steps from `first`, which is at least 1. Earlier flows stay as they are.

        warm: whether the values come from a search at this stage, and so hold its smoothing.
        """
        market, flows, fare = self._market, self.flows, self._market.usual_fare
        steps = np.arange(first, min(first + (span or searched_steps(market)), len(flows.values)))
        if not len(steps):
            return
        hiring, driving = fare * stage.hiring * self._size, fare * stage.driving
        temperatures = hiring, driving, fare * stage.sharing
        weights = market.discount ** (steps - first)[:, None]
        scale = weights**0.5 / fare
        # Costs are a softplus: small ones matter by their ratio, large ones by their difference.
        softness = fare * stage.hiring**0.5
        drives = drive_values(market, flows.values)[steps]
        unhired = _soft_maximum(drives, driving)[0] if warm else drives.max(axis=2)
        costs = flows.values[steps] - unhired
        least = hiring * len(market.distances) / market.fleet / (10 if warm else 1)
        costs = np.maximum(costs, least) / softness
        start = softness * (costs + np.log(-np.expm1(-costs)))
        arriving = market.supply.copy()
        if first > 1:
            forward_pass(market, flows, arriving, 0, first)
            # Earlier flows may overdraw a row, and with no supply its cost would be infinite.
            arriving[first:] = arriving[first:].clip(0)
            arriving[first] = arriving[first].clip(FICTITIOUS_TAXIS * min(busy_taxis(market), 1))
        unit = fare * self._size
        extra = FICTITIOUS_TAXIS * (steps[:, None] < _first_arrivals(market))

        def estimate(point: np.ndarray) -> tuple[float, np.ndarray]:
            raw = point.reshape(start.shape) / scale / softness
            beyond = np.maximum(LOWEST - raw, 0)
            raw += beyond
            # A taxi has no opportunity cost where it may not serve.
            costs = softness * np.logaddexp(raw, 0) * market.may_serve
            crowding = *crowding_table(), self._last_rows
            total = backward_pass(market, self._pairs, crowding, flows, costs, first, temperatures)
            total += (weights * (arriving[steps] * flows.values[steps] + extra * costs)).sum()
            if first == 1:
                total += self._first_step(*temperatures[1:]) / market.discount
            self.idle = arriving.copy()
            forward_pass(market, flows, self.idle, first if first > 1 else 0, steps[-1] + 1)
            excess = self.idle[steps] + extra - flows.hired[steps] - flows.spare[steps]
            slopes = weights * excess * market.may_serve * expit(raw) / scale
            return (total + hiring * (weights * beyond).sum()) / unit, slopes.ravel() / unit

        options = {"maxfun": stage.evaluations, "maxcor": 20, "ftol": 1e-7, "gtol": 0}
        point = (start * scale).ravel()
        found = minimize(estimate, point, method="L-BFGS-B", jac=True, options=options)
        estimate(found.x)  # The last point tried need not be the best.

    def _first_step(self, driving: float, sharing: float) -> float:
        """Fill in step 0, and give its part of the estimate."""
        market, flows, zones = self._market, self.flows, len(self._market.distances)
        near = market.travel[0].max() + 2
        drives = drive_values(market, flows.values[:near])[0]
        spare, flows.shares[0] = _soft_maximum(drives, driving)
        gains = drives + (market.row_weights * market.fixed_fare - spare)[:, None]
        if self._known is not None:
            gain, flows.rides[0] = known_gain(market, gains, self._known)
            return gain + market.supply[0] @ spare
        fares = market.fare_weights[:, None, None] * market.fare_per_step * market.distances
        gains = gains.reshape(fares.shape) + fares
        present = (market.supply[0] * market.may_serve).reshape(-1, zones, 1)
        gains += sharing * np.log((present / present.sum(axis=0).clip(1e-300)).clip(1e-300))
        pooled, takers = _soft_maximum(gains.transpose(1, 2, 0), sharing)
        gain, rides = mean_gain(market, pooled)
        flows.rides[0] = (takers.transpose(2, 0, 1) * rides).reshape(-1, zones)
        return gain + market.supply[0] @ spare


def _first_arrivals(market: Market) -> np.ndarray:
    """About the first step at which each row can have an idle taxi, [R]."""
    due, zones = market.supply > 0, len(market.distances)
    own = np.where(due.any(axis=0), due.argmax(axis=0), len(due)).reshape(-1, zones)
    return np.minimum(own, (own[:, :, None] + market.travel[0] + 1).min(axis=1)).ravel()


def _soft_maximum(values: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """The soft maximum over the last axis, and each entry's share of it."""
    best = values.max(axis=-1, keepdims=True)
    odds = np.exp((values - best) / temperature)
    total = odds.sum(axis=-1, keepdims=True)
    return (best + temperature * np.log(total))[..., 0], odds / total
