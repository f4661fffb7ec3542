"""`planner`: the zone values and prices of the bound that keeps chance, as a feedback policy."""

from typing import NamedTuple

import numpy as np

from envs.model import State
from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.taxi.chance.plan import DUE, SPANS, SPARE, VALUE, Plans, solve_plans, steps_worth
from policies.taxi.outlook import Outlook, OutlookPolicy, Waiting, by_row, by_zone, near_worth
from policies.taxi.plan import lookahead
from policies.taxi.pricing import ranked_prices
from policies.taxi.static import with_static_price

#: A plan's values at the coming steps [B, L, R], its spare taxis [B, R] and the others [B, K, R].
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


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


def tuned(model: TaxiModel) -> tuple[Constants, Waiting]:
    return Constants(), Waiting()


class Planner(OutlookPolicy):
    """It solves nothing while it acts, whatever the fleet size.

    If it `adapts`, it takes a day with twice the demand for one with half the fleet.
    """

    def __init__(
        self, model: TaxiModel, plans: Plans, constants: Constants, waiting: Waiting, adapts: bool
    ) -> None:
        super().__init__(model, ranked_prices, waiting)
        self._adapts = adapts and model.levels is not None
        settings, self._constants = model.settings, constants
        self._markup = settings.fare_per_step / settings.elasticity
        self._log_fleets, self._ahead = np.log(plans.fleets), np.arange(lookahead(model))
        after_the_day = (0, len(self._ahead))
        self._steps = np.pad(plans.steps.astype(float), ((0, 0), after_the_day, (0, 0), (0, 0)))
        worth = steps_worth(settings.discount, settings.horizon)
        self._worth = np.pad(np.append(worth[1:], 0), after_the_day)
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
        fading = (constants.persistence**self._ahead * (self._worth[steps] > 0))[:, :, None]
        included = constants.included * height / (1 + np.exp(np.minimum(spare / width, 30)))
        included = by_row(included, model.n_rows) * model.may_serve
        planned = constants.value_share * values - fading * included[:, None]
        needed = self._overlap @ due
        return Outlook(planned, fading, height, needed, width, self._overlap, levels[:, 0])

    def rows(self, state: State, levels: np.ndarray, steps: np.ndarray) -> Rows:
        """The plan at `steps` [B, L], for demand at `levels` [B]."""
        values, spare, due = self._plan_at(np.log(state.fleet / levels), steps)
        if self._adapts:
            spare, due = spare * levels[:, None], due * levels[:, None, None]
        return values, spare, due

    def _plan_at(self, log_fleets: np.ndarray, steps: np.ndarray) -> Rows:
        solved = self._log_fleets
        position = np.interp(log_fleets, solved, np.arange(len(solved)))
        lower = position.astype(int)
        values, now = self._steps[lower[:, None], steps, VALUE], self._steps[lower, steps[:, 0]]
        if (share := (position - lower)[:, None, None]).any():
            upper = np.minimum(lower + 1, len(solved) - 1)
            values += share * (self._steps[upper[:, None], steps, VALUE] - values)
            now += share * (self._steps[upper, steps[:, 0]] - now)
        spare, due = now[:, SPARE], now[:, DUE:]
        due[:, 0] -= spare
        beyond = log_fleets - log_fleets.clip(solved[0], solved[-1])
        if (far := beyond != 0).any():
            values[far], spare[far], due[far] = self._stretched(
                (values[far], spare[far], due[far]), log_fleets[far], beyond[far], steps[far]
            )
        return values, spare, due

    def _stretched(
        self, plan: Rows, log_fleets: np.ndarray, beyond: np.ndarray, steps: np.ndarray
    ) -> Rows:
        """The nearest plan, for fleets that are exp(`beyond`) times its own.

        More taxis lower the rent until it is gone, and the rest are spare. Fewer take from the
        spare ones, and then raise the rent. Rides follow the rent as they follow a price.
        """
        (values, spare, due), fleets, worth = plan, np.exp(log_fleets), self._worth[steps]
        busy, per_log = due.sum(axis=(1, 2)).clip(1e-9), self._constants.rent_markups * self._markup
        rent = values[:, 0].mean(axis=1).clip(1e-9) / worth[:, 0].clip(1) / per_log
        kept = np.exp(-beyond.clip(0) / rent)
        raised = np.log(busy / fleets).clip(0) * (beyond < 0)
        growth = np.exp(rent * (1 - kept) - raised)
        values = values * kept[:, None, None] + (per_log * raised[:, None] * worth)[:, :, None]
        unused = (fleets - busy * growth).clip(0) / spare.sum(axis=1).clip(1e-9)
        return values, spare * unused[:, None], due * growth[:, None, None]


def planner_policy(scenario: Scenario) -> Planner:
    model = with_static_price(scenario).model
    assert isinstance(model, TaxiModel)
    return Planner(model, solve_plans(model), *tuned(model), adapts=False)
