"""The planner as part of a policy's weights, so that a stored policy needs no search to act."""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from envs.core.settings import MAX_FLEET
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.baselines.static import priced_model
from policies.taxi.control.dispatch import Waiting
from policies.taxi.planners.plan_table import MOST_PLANS, Plans, fleet_range, solve_plans
from policies.taxi.planners.planner import Constants, Planner, planned_weights, tuned
from policies.taxi.relaxation.chance.zone_values import DUE, SPANS
from policies.taxi.relaxation.market import market_of


class StoredPlanner(nn.Module):
    """The planner's constants and plans. It plans again only for another market or other fleets.

    The buffers are padded with zeros, so that no setting changes their shapes.
    """

    constants: Tensor
    waiting: Tensor
    market: Tensor
    weights: Tensor
    fleets: Tensor
    steps: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self._scenario, model = scenario, priced_model(scenario)
        self._model, self._market = model, _market_summary(model)
        self._planner: Planner | None = None
        constants, waiting = map(torch.tensor, tuned(model))
        self.register_buffer("constants", constants)
        self.register_buffer("waiting", waiting, persistent=model.settings.patience > 0)
        self.register_buffer("market", torch.zeros(len(self._market)))
        self.register_buffer("weights", torch.zeros(model.n_types), persistent=model.n_types > 1)
        self.register_buffer("fleets", torch.zeros(MOST_PLANS))
        shape = MOST_PLANS, model.city.steps, DUE + SPANS, model.n_rows
        self.register_buffer("steps", torch.zeros(shape))
        self.register_load_state_dict_post_hook(_forget_planner)

    def policy(self) -> Planner:
        if self._planner is None:
            if not self._fits():
                # A trained policy keeps the weights that it was trained from.
                weights = self._weights() if self.fleets.any() else planned_weights(self._scenario)
                self._store(solve_plans(self._model, weights, adapts=True))
            solved = self.fleets > 0
            steps = self.steps[solved, : self._model.settings.horizon].cpu().numpy()
            plans = Plans(self.fleets[solved].double().cpu().numpy(), steps, self._weights())
            constants = Constants(*self.constants.tolist()), Waiting(*self.waiting.tolist())
            self._planner = Planner(self._model, plans, *constants, adapts=True)
        return self._planner

    def drop_stale_plans(self, trained_on: Scenario) -> None:
        """Two markets can have one summary, so compare all that the plans were solved from."""
        if trained_on.fingerprint == self._scenario.fingerprint:
            return
        models = cast(TaxiModel, trained_on.model), self._model
        then, now = (_plan_inputs(model, self._weights()) for model in models)
        if not all(map(_same, then, now)):
            self.market.zero_()
            self._planner = None

    def _weights(self) -> np.ndarray | None:
        return self.weights.double().cpu().numpy() if self.weights.any() else None

    def _fits(self) -> bool:
        low, high = fleet_range(self._model)
        same = np.allclose(self.market.tolist(), self._market, rtol=1e-6, atol=0)
        return bool(same and self.fleets[0] <= low and high <= self.fleets.max())

    def _store(self, plans: Plans) -> None:
        count, horizon = plans.steps.shape[:2]
        self.market.copy_(torch.from_numpy(self._market))
        if plans.weights is not None:
            self.weights.copy_(torch.from_numpy(plans.weights))
        self.fleets.zero_()[:count] = torch.from_numpy(plans.fleets)
        self.steps.zero_()[:count, :horizon] = torch.from_numpy(plans.steps)


def _forget_planner(module: StoredPlanner, _: object) -> None:
    module._planner = None


def _plan_inputs(model: TaxiModel, weights: np.ndarray | None) -> list[np.ndarray]:
    """What a plan depends on, the fleet aside. The objective's unit does not change it."""
    market = market_of(model, MAX_FLEET, weights)._replace(unit=1.0)
    return [np.asarray(part) for part in (*market, model.settings.level_std)]


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-12, atol=0)


def _market_summary(model: TaxiModel) -> np.ndarray:
    """It goes where the weights go without their scenario. A hash would differ with rounding."""
    settings, rates = model.settings, model.base_rates
    tariff = settings.fixed_fare, settings.fare_per_step, settings.min_price, settings.max_price
    costs = [model.drive_cost(fleet).mean() for fleet in (1, 100)]
    demand = rates.sum(), (rates**2).sum(), (rates * model.distances).sum(), settings.elasticity
    kinds = np.arange(1, model.n_types + 1)
    extensions = (
        settings.patience,
        (rates * np.abs(model.travel - model.distances)).sum() / (rates.sum() + 1),
        settings.level_std,
        np.sqrt(np.flatnonzero(~model.may_serve) + 1).sum(),
        np.abs(model.costs_per_step - model.costs_per_step.mean()) @ kinds,
        settings.type_sizes(MAX_FLEET) @ (kinds - 1) / MAX_FLEET,
    )
    # Stored policies fix the summary's length, so the extensions, all 0 in a plain market, share
    # the first entry. With the roots of primes as factors, their changes are unlikely to cancel.
    first = settings.horizon + np.sqrt([2, 3, 5, 7, 11, 13]) @ extensions
    return np.array([first, settings.discount, *tariff, *costs, *demand])
