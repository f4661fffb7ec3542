"""The fluid relaxation as a feedback policy.

The relaxation's value is concave in the fleet's shares, and its duals at any shares are a plane
that touches it there. The policy keeps the planes of states that it visits, and takes the whole
count action that maximises this step's objective plus the value of the expected next shares. It
blends nearby planes, since the next shares are random and the relaxation ignores that.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from envs.model import Action, Noise, State
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.cache import cached_arrays
from policies.deterministic import DeterministicPolicy
from policies.tabular.exact.lattice import sorted_distinct
from policies.tabular.heuristics import best_of
from policies.tabular.knapsack import best_counts
from policies.tabular.relaxation import Relaxation, step_tables

PLAN_ENTRIES = 6_000
#: The planes of one round of simulation, and the matrix entries that all its LPs may hold.
PLANES, ROUND_ENTRIES, ROUNDS = 24, 1_000_000, 2
FRANK_WOLFE_STEPS = 3
#: The width of the blend, as a multiple of how far the planes lie above the value on average.
BLEND = 1.0


class FluidPolicy(DeterministicPolicy):
    """The method `fluid`."""

    def __init__(self, scenario: Scenario) -> None:
        model, plan = cast(TabularModel, scenario.model), cached_plan(scenario)
        self._lookahead = Lookahead(model, plan["planes"], plan["widths"])

    def decide(self, state: State) -> Action:
        return self._lookahead.decide(state)


def cached_plan(scenario: Scenario) -> dict[str, np.ndarray]:
    """The `planes` and `widths` of a `Lookahead`."""
    model = cast(TabularModel, scenario.model)
    key = scenario.fingerprint + model.tables.digest()
    return cached_arrays("planes-2", key, lambda: _plan(model))


class Proposals(NamedTuple):
    """For each major action: the best counts [B, H, S, A] and their value [B, H], what one
    participant adds to it on each pair [B, H, S, A], and its slope in the next shares [B, H, S]."""

    counts: np.ndarray
    values: np.ndarray
    scores: np.ndarray
    slopes: np.ndarray


class Lookahead:
    """planes: [G, J, S], each an upper bound on the value. widths: of their blend, [G].

    worth: from fleet sizes [B] to what the planes' values are multiplied by there.
    """

    def __init__(
        self,
        model: TabularModel,
        planes: np.ndarray,
        widths: np.ndarray,
        steps: int = FRANK_WOLFE_STEPS,
        worth: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    ) -> None:
        self.model, self.planes, self.widths = model, planes, widths[:, None, None]
        self._steps, self._worth = steps, worth

    def decide(self, state: State) -> Action:
        proposals = self.propose(state)
        major = proposals.values.argmax(axis=1)
        return Action(major, proposals.counts[np.arange(len(state)), major])

    def propose(self, state: State) -> Proposals:
        rows, inverse = sorted_distinct(np.column_stack([state.major["state"], state.counts]))
        distinct = State(rows[:, 1:].copy(), {"state": rows[:, 0]}, np.zeros(len(rows), np.int64))
        majors = range(self.model.n_major_actions)
        found = [self._best(distinct, np.full(len(rows), major)) for major in majors]
        return Proposals(*(np.stack(part, axis=1)[inverse] for part in zip(*found, strict=True)))

    def _best(self, state: State, major: np.ndarray) -> tuple[np.ndarray, ...]:
        """Frank-Wolfe: the best action for the value's slope at the mean of the earlier ones."""
        model, fleet = self.model, state.fleet[:, None]
        worth, budgets = self._worth(state.fleet), model.budgets(state)
        discount = model.settings.discount * worth
        moves = model.tables.transitions[state.major["state"], major] / fleet[:, :, None, None]
        immediate = model.pair_scores(state, major)

        def judged(counts: np.ndarray) -> tuple[Action, np.ndarray]:
            action = Action(major, counts)
            later, _ = self._value(np.einsum("bsa,bsat->bt", counts, moves))
            expected = np.einsum("gb,bg->b", later, model.major_probabilities(state, action))
            return action, model.objective(*model.rewards(state, action)) + discount * expected

        def completed(counts: np.ndarray) -> np.ndarray:
            unplaced = state.counts - counts.sum(axis=2)
            counts[:, np.arange(model.n_states), model.rules.fallback] += unplaced
            return counts

        total = np.zeros(immediate.shape, dtype=np.int64)
        law = model.major_probabilities(state, Action(major, completed(total.copy())))
        shares, candidates = state.counts / fleet, []
        for step in range(1, self._steps + 1):
            slope = np.einsum("gbt,bg->bt", self._value(shares)[1], law)
            scores = immediate + discount[:, None, None] * np.einsum("bsat,bt->bsa", moves, slope)
            counts = best_counts(scores, state.counts, budgets, model.tables.consumption)
            candidates.append(judged(counts))
            total += counts
            shares = np.einsum("bsa,bsat->bt", total / step, moves)
        actions, values = zip(*candidates, judged(completed(total // self._steps)), strict=True)
        return (
            best_of(actions, values).counts,
            np.max(values, axis=0),
            scores,
            worth[:, None] * slope,
        )

    def _value(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The soft minimum of the planes at the shares [B, S], [G, B], and its slope [G, B, S]."""
        heights = self.planes @ shares.T
        lowest = heights.min(axis=1, keepdims=True)
        weights = np.exp(np.maximum((lowest - heights) / self.widths, -50))
        total = weights.sum(axis=1, keepdims=True)
        value = lowest - self.widths * np.log(total / heights.shape[1])
        return value[:, 0], (weights / total).transpose(0, 2, 1) @ self.planes


def _plan(model: TabularModel) -> dict[str, np.ndarray]:
    fleet = model.settings.fleet
    relaxation = Relaxation(model, fleet, step_tables(model, fleet), PLAN_ENTRIES)
    wanted = int(np.clip(ROUND_ENTRIES // relaxation.entries, 1, PLANES))
    noise = Noise.from_seed(np.random.SeedSequence([0, 1]))
    plan = _touching(relaxation, model, model.tables.initial[None])
    for _ in range(ROUNDS):
        visited = _visited_shares(Lookahead(model, plan["planes"], plan["widths"]), wanted, noise)
        plan = _touching(relaxation, model, visited)
    return plan


def _touching(
    relaxation: Relaxation, model: TabularModel, shares: np.ndarray
) -> dict[str, np.ndarray]:
    """The planes that touch the value at the shares [J, S], and the widths that suit them."""
    # The dual of an empty state says nothing of what a participant there is worth.
    shares = 0.999 * shares + 0.001 / model.n_states
    starts = (np.tile(point, (model.n_major_states, 1)) for point in shares)
    planes = np.stack([relaxation.solve(start).state_values for start in starts], axis=1)
    heights = planes @ shares.T
    gaps = (heights - heights.min(axis=1, keepdims=True)).mean(axis=(1, 2))
    return {"planes": planes, "widths": BLEND * gaps + 1e-9 * (np.abs(planes).max() or 1)}


def _visited_shares(policy: Lookahead, episodes: int, noise: Noise) -> np.ndarray:
    """One state of each episode, at steps spread as the discount weighs them, [episodes, S]."""
    model, settings = policy.model, policy.model.settings
    quantiles = (np.arange(episodes) + 0.5) / episodes
    steps = (1 + np.log(quantiles) // np.log(settings.discount)).clip(max=100)
    state = model.reset(np.full(episodes, settings.fleet), noise)
    shares = np.zeros(state.counts.shape)
    for step in range(1, int(steps.max()) + 1):
        state = model.step(state, policy.decide(state), noise).state
        shares[steps == step] = state.counts[steps == step] / settings.fleet
    return shares
