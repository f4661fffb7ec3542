"""The method `fluid` for taxis: the fluid relaxation's plan as a feedback policy."""

import numpy as np

from envs.core.model import State
from envs.core.settings import MAX_FLEET
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.baselines.static import priced_model, with_static_price
from policies.taxi.control.dispatch import Waiting
from policies.taxi.control.feedback import FeedbackPolicy, Valuation, by_zone, near_term_values
from policies.taxi.control.pricing import one_charge_prices
from policies.taxi.planners.plan_table import FLEET_SPACING, Plans, PlanTable
from policies.taxi.planners.weight_tuning import searched_weights
from policies.taxi.relaxation.fluid.optimum import fluid_plan, lookahead
from policies.taxi.relaxation.market import market_of

# These never change: a stored cp-direct policy with `builds_on=fluid` names them by that word.
# `planner.Constants` explains each.
VALUE_SHARE, PERSISTENCE = 0.75, 0.8
HEIGHT_MARKUPS, HEIGHT_SHARE, WIDTH_FACTOR = 1.2, 0.1, 1.3
WAITING = Waiting(queue=0.85, deferral=0.42, pooling=0.55, contest=0.7)


class FluidPlans:
    """A `PlanTable` that grows: it solves the sizes on either side of a fleet when first asked."""

    def __init__(self, model: TaxiModel, weights: np.ndarray | None = None) -> None:
        self._model, self._weights, self._ahead = model, weights, np.arange(lookahead(model))
        self._solved: dict[float, np.ndarray] = {}
        self._covered: set[int] = set()
        self._cover({model.settings.fleet})

    def at(self, fleets: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The zone values after `steps` [B], [B, L, R], and the target supply, [B, R]."""
        if new := set(fleets.tolist()) - self._covered:
            self._cover(new)
        values, _, due = self._table.at(fleets, steps[:, None] + self._ahead)
        return values, due[:, 0]

    def _cover(self, fleets: set[int]) -> None:
        model, own, solved = self._model, self._model.settings.fleet, self._solved
        powers = np.log(np.array([*fleets]) / own) / np.log(FLEET_SPACING)
        around = own * FLEET_SPACING ** np.append(np.floor(powers), np.ceil(powers))
        for size in set(around) - set(solved):
            fleet = min(max(round(size), model.n_types), MAX_FLEET)
            _, values, target = fluid_plan(market_of(model, fleet, self._weights))
            later = np.pad(values[1:], ((0, 1), (0, 0)))
            solved[size] = np.stack([later, np.zeros_like(target), target], axis=1)
        sizes = sorted(solved)
        steps = np.stack([solved[size] for size in sizes])
        self._table = PlanTable(model, Plans(np.array(sizes), steps, self._weights))
        self._covered |= fleets


class WeightedFluid(FeedbackPolicy):
    """A zone has one supply: all taxis that are in it or bound for it."""

    def __init__(self, model: TaxiModel, weights: np.ndarray | None) -> None:
        super().__init__(model, one_charge_prices, WAITING, weights)
        self._plans = FluidPlans(model, weights)

    def plan(self, state: State) -> Valuation:
        model, markup = self.model, self.model.settings.markup
        values, target = self._plans.at(state.fleet, state.step)
        target = by_zone(model, target)
        return Valuation(
            VALUE_SHARE * values,
            # The plan's values are positive until the day ends.
            PERSISTENCE ** np.arange(values.shape[1])[:, None] * (values > 0),
            HEIGHT_MARKUPS * markup + HEIGHT_SHARE * near_term_values(model, state, values),
            target[:, None],
            WIDTH_FACTOR * np.sqrt(target + 1),
            np.ones((1, 1)),
            np.ones(len(state)),
        )


class FluidPolicy(WeightedFluid):
    def __init__(self, scenario: Scenario) -> None:
        weights = searched_weights(with_static_price(scenario), WeightedFluid)
        super().__init__(priced_model(scenario), weights)
