"""The fluid plans that `fluid` acts on, at any fleet size."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from envs.core.settings import MAX_FLEET
from envs.taxi.model import TaxiModel
from policies.taxi.relaxation.fluid.optimum import fluid_plan, lookahead
from policies.taxi.relaxation.market import market_of

#: Away from the scenario's own fleet, plans are solved at sizes this factor apart.
FLEET_SPACING = 1.3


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
