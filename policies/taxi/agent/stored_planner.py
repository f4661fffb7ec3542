"""The planner as part of a policy's weights, so that a stored policy needs no search to act."""

import numpy as np
import torch
from torch import Tensor, nn

from envs.taxi.model import TaxiModel
from policies.taxi.chance.plan import DUE, MOST_PLANS, SPANS, Plans, fleet_range, solve_plans
from policies.taxi.outlook import Waiting
from policies.taxi.planner import Constants, Planner, tuned


class StoredPlanner(nn.Module):
    """Its constants and plans. They are solved afresh only for another market or other fleets.

    The buffers are padded with zeros, so that no setting changes their shapes.
    """

    constants: Tensor
    waiting: Tensor
    market: Tensor
    fleets: Tensor
    steps: Tensor

    def __init__(self, model: TaxiModel) -> None:
        super().__init__()
        self._model, self._market = model, _market_summary(model)
        self._planner: Planner | None = None
        constants, waiting = map(torch.tensor, tuned(model))
        self.register_buffer("constants", constants)
        self.register_buffer("waiting", waiting, persistent=model.settings.patience > 0)
        self.register_buffer("market", torch.zeros(len(self._market)))
        self.register_buffer("fleets", torch.zeros(MOST_PLANS))
        shape = MOST_PLANS, model.city.steps, DUE + SPANS, model.n_rows
        self.register_buffer("steps", torch.zeros(shape))
        self.register_load_state_dict_post_hook(_forget_planner)

    def policy(self) -> Planner:
        if self._planner is None:
            if not self._fits():
                self._store(solve_plans(self._model))
            solved = self.fleets > 0
            steps = self.steps[solved, : self._model.settings.horizon]
            plans = Plans(self.fleets[solved].double().cpu().numpy(), steps.cpu().numpy())
            constants = Constants(*self.constants.tolist()), Waiting(*self.waiting.tolist())
            self._planner = Planner(self._model, plans, *constants, adapts=True)
        return self._planner

    def _fits(self) -> bool:
        low, high = fleet_range(self._model)
        same = np.allclose(self.market.tolist(), self._market, rtol=1e-6, atol=0)
        return bool(same and self.fleets[0] <= low and high <= self.fleets.max())

    def _store(self, plans: Plans) -> None:
        count, horizon = plans.steps.shape[:2]
        self.market.copy_(torch.from_numpy(self._market))
        self.fleets.zero_()[:count] = torch.from_numpy(plans.fleets)
        self.steps.zero_()[:count, :horizon] = torch.from_numpy(plans.steps)


def _forget_planner(module: StoredPlanner, _: object) -> None:
    module._planner = None


def _market_summary(model: TaxiModel) -> np.ndarray:
    """What a plan depends on, the fleet aside. A hash would differ with a machine's rounding."""
    settings, rates = model.settings, model.base_rates
    tariff = settings.fixed_fare, settings.fare_per_step, settings.min_price, settings.max_price
    costs = model.drive_cost(1), model.drive_cost(100)
    demand = rates.sum(), (rates**2).sum(), (rates * model.durations).sum(), settings.elasticity
    return np.array([settings.horizon, settings.discount, *tariff, *costs, *demand])
