"""The fluid plan of a taxi market: its upper bound, zone values and stocks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from envs.settings import MAX_FLEET
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi import dual
from policies.taxi.market import Market, market_key, market_of

#: Away from the scenario's own fleet, plans are solved at sizes this factor apart.
FLEET_SPACING = 1.3
#: A taxi that the plan leaves waiting for this many steps is spare.
SPARE_STEPS = 4


class FluidPlan(NamedTuple):
    """bound: in objective units. values: v(t, r) in each type's own fares, [T, R].

    needed: the taxis in each row or on the way to it after step t, spare ones aside, [T, R].
    """

    bound: float
    values: np.ndarray
    needed: np.ndarray


def fluid_plan(market: Market) -> FluidPlan:
    def solve() -> dict[str, np.ndarray]:
        found = dual.minimise(market)
        values, needed = found.values / market.row_weights, _needed(market, found)
        return {"bound": np.array(found.bound), "values": values, "needed": needed}

    arrays = cached_arrays("taxi-fluid", market_key(market), solve)
    return FluidPlan(float(arrays.pop("bound")) * market.unit, **arrays)


def _needed(market: Market, found: dual.Solution) -> np.ndarray:
    (horizon, rows, zones), flows = found.served.shape, found.served + found.empty
    # Everyone who has set off for a zone, less those who have arrived there and left again.
    coming = flows.reshape(horizon, -1, zones, zones).sum(axis=2).reshape(horizon, rows)
    heading = (coming - flows.sum(axis=2)).cumsum(axis=0)
    waiting = found.empty[:, np.arange(rows), np.arange(rows) % zones]
    waiting = np.pad(waiting, ((0, SPARE_STEPS - 1), (0, 0)), "edge")
    spare = sliding_window_view(waiting, SPARE_STEPS, axis=0).min(axis=2)
    return np.maximum(market.supply.sum(axis=0) + heading - spare, 0)


class PlanTable:
    """The plans for any fleet sizes, interpolated between ones that are solved when first used."""

    def __init__(self, model: TaxiModel, weights: np.ndarray | None = None) -> None:
        self._model, self.weights = model, weights
        self._tables: dict[int, np.ndarray] = {}
        self._table(0)

    def at(self, fleets: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The zone values of the steps that follow [B, L, R], and the taxis needed [B, R]."""
        if (fleets == self._model.settings.fleet).all():
            rows = self._table(0)[steps]
            return rows[:, :-1], rows[:, -1]
        positions = np.log(fleets / self._model.settings.fleet) / np.log(FLEET_SPACING)
        rows = sum(
            np.maximum(1 - np.abs(positions - anchor), 0)[:, None, None]
            * self._table(anchor)[steps]
            for anchor in {*np.floor(positions).tolist(), *np.ceil(positions).tolist()}
        )
        assert isinstance(rows, np.ndarray)
        return rows[:, :-1], rows[:, -1]

    def _table(self, anchor: float) -> np.ndarray:
        """[T + 1, L + 1, R]: for each step, the L values and then the taxis needed."""
        if (key := int(anchor)) not in self._tables:
            model = self._model
            fleet = round(model.settings.fleet * FLEET_SPACING**key)
            fleet = min(max(fleet, model.n_types), MAX_FLEET)
            plan, ahead = fluid_plan(market_of(model, fleet, self.weights)), lookahead(model)
            later = np.pad(plan.values[1:], ((0, ahead + 1), (0, 0)))
            windows = sliding_window_view(later, ahead, axis=0).transpose(0, 2, 1)
            needed = np.pad(plan.needed, ((0, 1), (0, 0)))
            self._tables[key] = np.concatenate([windows, needed[:, None]], axis=1)
        return self._tables[key]


def lookahead(model: TaxiModel) -> int:
    """L: the longest trip that is priced now ends this many steps from now."""
    return model.longest + 2
