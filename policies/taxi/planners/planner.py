"""`planner`: the zone values and prices of the `chance` bound, as a feedback policy."""

from typing import NamedTuple

import numpy as np

from envs.core.model import State
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.baselines.static import priced_model, with_static_price
from policies.taxi.control.dispatch import Waiting
from policies.taxi.control.feedback import (
    FeedbackPolicy,
    Valuation,
    by_row,
    by_zone,
    near_term_values,
)
from policies.taxi.control.pricing import ranked_prices
from policies.taxi.planners.plan_table import Planned, Plans, PlanTable, solve_plans
from policies.taxi.planners.weight_tuning import searched_weights
from policies.taxi.relaxation.chance.zone_values import SPANS
from policies.taxi.relaxation.fluid.optimum import lookahead


class Constants(NamedTuple):
    """They shape the `Valuation`. A cp-direct policy stores them in this order."""

    #: What the plan's zone values are multiplied by.
    value_share: float = 0.88
    #: The correction's height: this many markups c_r / eta, plus a share of the zone's value.
    height_markups: float = 0.7
    height_share: float = 0.16
    #: How much of the correction at the plan's own supply its values already hold.
    included: float = 0.85
    #: The correction's width, over the square root of the target.
    width_factor: float = 0.87
    #: How much a taxi counts in a span's supply, for each step that it is due earlier, or later.
    earlier: float = 0.72
    later: float = 0.44
    #: How much of the correction is left with each further step ahead.
    persistence: float = 0.93
    #: `PlanTable`'s `cost_slope`, in markups.
    extrapolation_markups: float = 0.7


WITH_PATIENCE = Constants(0.72, 1.15, 0.11, 0.48, 0.8, 0.78, 0.47, 0.89)
#: With more taxis to a zone, a width of their square root makes the supplies oscillate.
LARGE_ZONE = 32
#: Numbers of taxis to a zone, and the `Waiting.contest` that suits each.
CONTESTS = (12, LARGE_ZONE), (0.6, 0.8)


def tuned(model: TaxiModel) -> tuple[Constants, Waiting]:
    constants = WITH_PATIENCE if model.settings.patience else Constants()
    size = model.settings.fleet / model.n_zones
    width = constants.width_factor * max(size / LARGE_ZONE, 1) ** (2 / 3)
    contest = float(np.interp(size, *CONTESTS))
    return constants._replace(width_factor=width), Waiting(contest=contest)


class Planner(FeedbackPolicy):
    """It solves nothing while it acts, whatever the fleet size.

    If it `adapts`, it takes a day with twice the demand for one with half the fleet.
    """

    def __init__(
        self, model: TaxiModel, plans: Plans, constants: Constants, waiting: Waiting, adapts: bool
    ) -> None:
        super().__init__(model, ranked_prices, waiting, plans.weights)
        self._adapts = adapts and model.levels is not None
        self._constants, self._markup = constants, model.settings.markup
        self.plans = PlanTable(model, plans, constants.extrapolation_markups * self._markup)
        self._ahead = np.arange(lookahead(model))
        gaps = np.subtract.outer(np.arange(SPANS), np.arange(SPANS))
        self._overlap = np.where(gaps > 0, constants.earlier, constants.later) ** np.abs(gaps)

    def plan(self, state: State) -> Valuation:
        model, constants, steps = self.model, self._constants, state.step[:, None] + self._ahead
        levels = np.ones((len(state), 1))
        if self._adapts:
            levels = model.expected_levels(state, 1 + self._ahead)
        values, spare, due = self.planned(state, levels.mean(axis=1), steps)
        spare, due = by_zone(model, spare), by_zone(model, due)
        near = near_term_values(model, state, values)
        height = constants.height_markups * self._markup + constants.height_share * near
        width = constants.width_factor * np.sqrt(np.maximum(due.sum(axis=1), 0) + 1)
        within_day = self.plans.annuities[steps] > 0
        persistence = (constants.persistence**self._ahead * within_day)[:, :, None]
        included = constants.included * height / (1 + np.exp(np.minimum(spare / width, 30)))
        included = by_row(included, model.n_rows) * model.may_serve
        base = constants.value_share * values - persistence * included[:, None]
        target = self._overlap @ due
        return Valuation(base, persistence, height, target, width, self._overlap, levels[:, 0])

    def planned(self, state: State, levels: np.ndarray, steps: np.ndarray) -> Planned:
        """The plan at `steps` [B, L], for demand at `levels` [B]."""
        values, spare, due = self.plans.at(state.fleet / levels, steps)
        return values, spare * levels[:, None], due * levels[:, None, None]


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
