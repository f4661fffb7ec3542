"""The paper's simple rules for machine replacement, stated for any tabular problem."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from envs.core.model import Action, State
from envs.core.rules import BUDGET_TOLERANCE
from envs.scenarios.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.core.policy import DeterministicPolicy, LabelledPolicy
from policies.sampler.count_sampler import CountSampler
from policies.tabular.control.knapsack import best_counts


class OldestFirst(DeterministicPolicy):
    """Spend all that the budgets allow, from the last state and the last action backwards."""

    def __init__(self, scenario: Scenario) -> None:
        self.model = model = cast(TabularModel, scenario.model)
        self.sampler = CountSampler(model.rules)
        costly = model.tables.consumption.sum(axis=0) > 0
        # Among types, a state's own position comes first, and then the last type.
        order = np.arange(costly.size).reshape(-1, model.n_types).T.reshape(costly.shape)
        self.ranks = np.where(costly, 1.0 + order, -1.0)
        self.ranks[np.arange(model.n_states), model.rules.fallback] = 0

    def decide(self, state: State) -> Action:
        ranks = np.broadcast_to(self.ranks, (len(state), *self.ranks.shape))
        counts = self.sampler.fill_greedily(state.counts, self.model.budgets(state), ranks)
        return Action(np.zeros(len(state), dtype=np.int64), counts)


class Myopic(DeterministicPolicy):
    """The feasible action with the highest objective in this step."""

    def __init__(self, scenario: Scenario) -> None:
        self.model = cast(TabularModel, scenario.model)

    def decide(self, state: State) -> Action:
        model, budgets = self.model, self.model.budgets(state)
        actions = []
        for major in range(model.n_major_actions):
            majors = np.full(len(state), major)
            scores = model.pair_scores(state, majors)
            counts = best_counts(scores, state.counts, budgets, model.tables.consumption)
            actions.append(Action(majors, counts))
        return best_of(actions, [model.objective(*model.rewards(state, a)) for a in actions])


class EqualResources(LabelledPolicy):
    """Treat the participants in turn, whatever their state, with the last costly action.

    Each step takes as many turns as the tightest major state that affords any can pay for.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.model = model = cast(TabularModel, scenario.model)
        costly = (model.tables.consumption.sum(axis=0) > 0) & model.rules.allowed
        last = costly.shape[1] - 1 - costly[:, ::-1].argmax(axis=1)
        self.treatment = np.where(costly.any(axis=1), last, model.rules.fallback)
        use = model.tables.consumption[:, np.arange(model.n_states), self.treatment]
        self.most_use = use.max(axis=1)

    def assign(
        self, state: State, participants: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        fleet, needed = participants.shape[1], self.most_use > 0
        budgets = self.model.budget_table(fleet)[:, needed] + BUDGET_TOLERANCE
        affordable = (budgets / self.most_use[needed]).min(axis=1, initial=fleet).astype(np.int64)
        turns = affordable[affordable > 0].min(initial=fleet)
        places = (np.arange(fleet) - turns * state.step[:, None]) % fleet
        treated = (places < turns) & (affordable[state.major["state"], None] > 0)
        resting = self.model.rules.fallback[participants]
        actions = np.where(treated, self.treatment[participants], resting)
        return np.zeros(len(state), dtype=np.int64), actions


def best_of(actions: Sequence[Action], values: Sequence[np.ndarray]) -> Action:
    """In each episode, the first of the actions with the highest value."""
    chosen = np.argmax(values, axis=0), np.arange(len(values[0]))
    return Action(*(np.stack(part)[chosen] for part in zip(*actions, strict=True)))
