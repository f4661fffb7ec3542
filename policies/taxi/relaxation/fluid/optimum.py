"""The optimum of the fluid relaxation: its bound, zone values and target supplies."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from envs.taxi.model import TaxiModel
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.market import Market, market_key

#: A taxi that the plan leaves waiting for this many steps is spare.
SPARE_STEPS = 4


class FluidPlan(NamedTuple):
    """bound: in objective units. values: v(t, r) in each type's own fares, [T, R].

    target: the taxis in each row or on the way to it after step t, less the spare ones, [T, R].
    """

    bound: float
    values: np.ndarray
    target: np.ndarray


def fluid_plan(market: Market) -> FluidPlan:
    def solve() -> dict[str, np.ndarray]:
        found = newton.minimise(market)
        values, target = found.values / market.row_weights, _target_supply(market, found)
        return {"bound": np.array(found.bound), "values": values, "needed": target}

    arrays = cached_arrays("taxi-fluid", market_key(market), solve)
    return FluidPlan(float(arrays["bound"]) * market.unit, arrays["values"], arrays["needed"])


def _target_supply(market: Market, found: newton.Solution) -> np.ndarray:
    (horizon, rows, zones), flows = found.served.shape, found.served + found.empty
    # Everyone who has set off for a zone, less those who have arrived there and left again.
    coming = flows.reshape(horizon, -1, zones, zones).sum(axis=2).reshape(horizon, rows)
    heading = (coming - flows.sum(axis=2)).cumsum(axis=0)
    waiting = found.empty[:, np.arange(rows), np.arange(rows) % zones]
    waiting = np.pad(waiting, ((0, SPARE_STEPS - 1), (0, 0)), "edge")
    spare = sliding_window_view(waiting, SPARE_STEPS, axis=0).min(axis=2)
    return np.maximum(market.supply.sum(axis=0) + heading - spare, 0)


def lookahead(model: TaxiModel) -> int:
    """L: the longest trip that is priced now ends this many steps from now."""
    return model.longest + 2
