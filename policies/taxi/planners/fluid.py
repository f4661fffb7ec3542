"""`fluid` for taxis. Its plan knows no chance and keeps no reserve, so constants make up for it."""

import numpy as np

from envs.core.model import State
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.baselines.static import priced_model, with_static_price
from policies.taxi.control.outlook import Outlook, OutlookPolicy, by_zone, near_worth
from policies.taxi.control.pricing import one_charge_prices
from policies.taxi.control.waiting import Waiting
from policies.taxi.planners.fluid_table import PlanTable
from policies.taxi.planners.weight_tuning import searched_weights

# These never change: a stored cp-direct policy with `builds_on=fluid` names them by that word.
#: Chance wastes some of every taxi's time, so it is worth less than in the plan.
VALUE_SHARE = 0.75
#: The premium of an empty zone: this many times the markup c_r / eta, plus a share of its value.
PREMIUM_MARKUPS = 1.2
PREMIUM_SHARE = 0.1
#: The premium falls over this many times the square root of the taxis needed.
RESERVE_WIDTH = 1.3
#: How much of it is left with each further step ahead.
PERSISTENCE = 0.8
WAITING = Waiting(queue=0.85, deferral=0.42, pooling=0.55, contest=0.7)


class WeightedFluid(OutlookPolicy):
    """A zone has one stock: all taxis that are in it or bound for it."""

    def __init__(self, model: TaxiModel, weights: np.ndarray | None) -> None:
        super().__init__(model, one_charge_prices, WAITING, weights)
        self._plans = PlanTable(model, weights)

    def plan(self, state: State) -> Outlook:
        model, settings = self.model, self.model.settings
        values, needed = self._plans.at(state.fleet, state.step)
        needed = by_zone(model, needed)
        markup = settings.fare_per_step / settings.elasticity
        return Outlook(
            VALUE_SHARE * values,
            # The plan's values are positive until the day ends.
            PERSISTENCE ** np.arange(values.shape[1])[:, None] * (values > 0),
            PREMIUM_MARKUPS * markup + PREMIUM_SHARE * near_worth(model, state, values),
            needed[:, None],
            RESERVE_WIDTH * np.sqrt(needed + 1),
            np.ones((1, 1)),
            np.ones(len(state)),
        )


class FluidPolicy(WeightedFluid):
    def __init__(self, scenario: Scenario) -> None:
        weights = searched_weights(with_static_price(scenario), WeightedFluid)
        super().__init__(priced_model(scenario), weights)
