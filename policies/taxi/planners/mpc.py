"""`mpc`: the planner, solved again in every step from the fleet, the riders and the forecast."""

import numpy as np

from envs.core.model import State
from envs.scenarios.scenario import Scenario
from policies.taxi.baselines.static import priced_model
from policies.taxi.planners.plan_table import Planned, solve_plans
from policies.taxi.planners.planner import Planner, planned_weights, tuned
from policies.taxi.relaxation.chance.first_step import Requests
from policies.taxi.relaxation.chance.zone_values import DUE, SPANS, SPARE, VALUE, replan
from policies.taxi.relaxation.market import market_of
from policies.taxi.settings import MpcSettings


class Mpc(Planner):
    """Each search starts from the plan of `adaptive`, which also values the steps after the window.

    So a decision depends on the state alone, and not on the decisions before it.
    """

    def __init__(self, scenario: Scenario, settings: MpcSettings) -> None:
        model = priced_model(scenario)
        plans = solve_plans(model, planned_weights(scenario), adapts=True)
        usual, waiting = tuned(model)
        constants = usual._replace(
            height_markups=settings.premium * usual.height_markups,
            height_share=settings.premium * usual.height_share,
        )
        super().__init__(model, plans, constants, waiting, adapts=True)
        self._window, self._passes, self._trust = settings.window, settings.passes, settings.trust

    def planned(self, state: State, levels: np.ndarray, steps: np.ndarray) -> Planned:
        model, (episodes, ahead) = self.model, steps.shape
        horizon, reach = model.settings.horizon, np.arange(self._window + ahead + 1)
        forecasts = model.expected_levels(state, reach)
        later = np.minimum(state.step[:, None] + reach, horizon)
        starts, _, _ = self.plans.at(state.fleet / forecasts.mean(axis=1), later)
        plans = np.zeros((episodes, len(reach), DUE + SPANS, model.n_rows))
        plans[:, :, VALUE] = starts
        for episode, step in enumerate(state.step):
            if (left := min(horizon - step, len(reach))) < 2:
                continue
            market = market_of(model, max(int(state.fleet[episode]), model.n_types), self.weights)
            market = market.from_step(step, state.counts[episode]).until(left)
            known = Requests(state.major["requests"][episode], state.major["prices"][episode])
            plan = plans[episode, :left]
            market = market.at_level(forecasts[episode, :left])
            plan[:] = replan(market, plan, known, self._window, self._passes)
        spare, due = plans[:, 0, SPARE], plans[:, 0, DUE:]
        due[:, 0] -= spare
        old, new = super().planned(state, levels, steps), (plans[:, :ahead, VALUE], spare, due)
        values, spare, due = (a + self._trust * (b - a) for a, b in zip(old, new, strict=True))
        return values, spare, due
