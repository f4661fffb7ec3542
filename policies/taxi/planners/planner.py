"""`planner`: the zone values and prices of the bound that keeps chance, as a feedback policy."""

from typing import NamedTuple

import numpy as np

from envs.core.model import State
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.baselines.static import priced_model, with_static_price
from policies.taxi.control.outlook import Outlook, OutlookPolicy, by_row, by_zone, near_worth
from policies.taxi.control.pricing import ranked_prices
from policies.taxi.control.waiting import Waiting
from policies.taxi.planners.plan_table import AnyFleet, Plans, Rows, solve_plans
from policies.taxi.planners.weight_tuning import searched_weights
from policies.taxi.relaxation.chance.zone_values import SPANS
from policies.taxi.relaxation.fluid.optimum import lookahead


class Constants(NamedTuple):
    """A cp-direct policy stores these in this order, so add new ones by a new `builds_on`."""

    #: The share of the plan's values that a taxi is worth.
    value_share: float = 0.88
    #: The premium of an empty zone: this many times the markup c_r / eta, and a share of its value.
    premium_markups: float = 0.7
    premium_share: float = 0.16
    #: How much of the premium at the plan's own stock its values already hold.
    included: float = 0.85
    #: The premium falls over this many times the square root of the taxis needed.
    reserve_width: float = 0.87
    #: How much a taxi counts in a stock, for each step that it is due earlier, or later.
    earlier: float = 0.72
    later: float = 0.44
    #: How much of the premium is left with each further step ahead.
    persistence: float = 0.93
    #: Beyond the sizes solved, a taxi's rent rises by this many markups as the fleet shrinks by e.
    rent_markups: float = 0.7


WITH_PATIENCE = Constants(0.72, 1.15, 0.11, 0.48, 0.8, 0.78, 0.47, 0.89)
#: With more taxis to a zone, a premium that falls over their square root makes the stocks swing.
LARGE_ZONE = 32
#: The taxis to a zone, and the `contest` that suits them.
CONTESTS = (12, LARGE_ZONE), (0.6, 0.8)


def tuned(model: TaxiModel) -> tuple[Constants, Waiting]:
    constants = WITH_PATIENCE if model.settings.patience else Constants()
    size = model.settings.fleet / model.n_zones
    width = constants.reserve_width * max(size / LARGE_ZONE, 1) ** (2 / 3)
    contest = float(np.interp(size, *CONTESTS))
    return constants._replace(reserve_width=width), Waiting(contest=contest)


class Planner(OutlookPolicy):
    """It solves nothing while it acts, whatever the fleet size.

    If it `adapts`, it takes a day with twice the demand for one with half the fleet.
    """

    def __init__(
        self, model: TaxiModel, plans: Plans, constants: Constants, waiting: Waiting, adapts: bool
    ) -> None:
        super().__init__(model, ranked_prices, waiting, plans.weights)
        self._adapts = adapts and model.levels is not None
        settings, self._constants = model.settings, constants
        self._markup = settings.fare_per_step / settings.elasticity
        self.plans = AnyFleet(model, plans, constants.rent_markups * self._markup)
        self._ahead = np.arange(lookahead(model))
        gaps = np.subtract.outer(np.arange(SPANS), np.arange(SPANS))
        self._overlap = np.where(gaps > 0, constants.earlier, constants.later) ** np.abs(gaps)

    def plan(self, state: State) -> Outlook:
        model, constants, steps = self.model, self._constants, state.step[:, None] + self._ahead
        levels = np.ones((len(state), 1))
        if self._adapts:
            levels = model.expected_levels(state, 1 + self._ahead)
        values, spare, due = self.rows(state, levels.mean(axis=1), steps)
        spare, due = by_zone(model, spare), by_zone(model, due)
        worth = near_worth(model, state, values)
        height = constants.premium_markups * self._markup + constants.premium_share * worth
        width = constants.reserve_width * np.sqrt(np.maximum(due.sum(axis=1), 0) + 1)
        fading = (constants.persistence**self._ahead * (self.plans.worth[steps] > 0))[:, :, None]
        included = constants.included * height / (1 + np.exp(np.minimum(spare / width, 30)))
        included = by_row(included, model.n_rows) * model.may_serve
        planned = constants.value_share * values - fading * included[:, None]
        needed = self._overlap @ due
        return Outlook(planned, fading, height, needed, width, self._overlap, levels[:, 0])

    def rows(self, state: State, levels: np.ndarray, steps: np.ndarray) -> Rows:
        """The plan at `steps` [B, L], for demand at `levels` [B]."""
        values, spare, due = self.plans.at(state.fleet / levels, steps)
        if self._adapts:
            spare, due = spare * levels[:, None], due * levels[:, None, None]
        return values, spare, due


def planner_policy(scenario: Scenario) -> Planner:
    return _fixed_planner(priced_model(scenario), planned_weights(scenario))


def adaptive_policy(scenario: Scenario) -> Planner:
    model = priced_model(scenario)
    plans = solve_plans(model, planned_weights(scenario), adapts=True)
    return Planner(model, plans, *tuned(model), adapts=True)


def planned_weights(scenario: Scenario) -> np.ndarray | None:
    """The types' weights that the planner, and all that builds on it, plans for."""
    return searched_weights(with_static_price(scenario), _fixed_planner)


def _fixed_planner(model: TaxiModel, weights: np.ndarray | None) -> Planner:
    return Planner(model, solve_plans(model, weights), *tuned(model), adapts=False)
