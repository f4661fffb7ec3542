"""The values of a policy's types, for tuning it: exact where that is quick, or with little noise.

A participant's value depends only on how often its type takes each action in each state. So only
those frequencies are simulated, and the tables give the rest. A type that no action affects thus
has the same value under every policy, and max-min is not led by its noise.
"""

import math

import numpy as np

from envs.core.model import Noise
from envs.core.settings import covering_horizon
from envs.tabular.model import TabularModel
from policies.core.policy import Policy
from policies.core.rollout import MAX_BATCH_ENTRIES, episode_values
from policies.tabular.exact.count_mdp import Limits
from policies.tabular.exact.evaluation import TIGHT, exact_values, solve_discounted

QUICK = Limits(states=5000, choices=100_000, work=10_000_000)
#: No evaluation or validation uses these episodes.
SEED = (0, 2, 1)
#: The participants over all episodes: for each type, and in all.
MEMBERS, MOST_MEMBERS = 12_000, 120_000
MOST_EPISODES, MOST_STEPS = 256, 200
#: The share of the discounted weight that lies beyond the simulated steps.
TAIL = 0.05


def measure(model: TabularModel, policy: Policy) -> tuple[float, np.ndarray]:
    """The platform's value and V [K], from the same episodes every time."""
    if exact := exact_values(model, policy, QUICK):
        return exact
    settings, tables = model.settings, model.tables
    fewest = 8 if model.n_major_states == 1 else 64
    members = min(MEMBERS * model.n_types, MOST_MEMBERS)
    episodes = min(max(members // settings.fleet, fewest), MOST_EPISODES)
    steps = min(covering_horizon(settings.discount, TAIL) + 1, MOST_STEPS)
    if model.counts_drive_major:
        found = episode_values(model, policy, episodes, np.random.SeedSequence(SEED), steps)
        return float(found.platform.mean()), found.types.mean(axis=0)
    episodes = min(episodes, MAX_BATCH_ENTRIES // tables.transitions[0, 0].size)
    frequencies, extra_value = _simulate(model, policy, episodes, steps)
    visits, sizes = _visits(model, frequencies), settings.type_sizes(settings.fleet)
    platform = tables.platform_rewards[:, :, None, None] / settings.fleet
    platform_values, values = (
        model.by_type(np.einsum("ghsa,ghsa->s", visits, table)).sum(axis=1)
        for table in (platform + tables.platform_pair_rewards, tables.rewards)
    )
    return float(platform_values @ sizes + extra_value), values


def _simulate(
    model: TabularModel, policy: Policy, episodes: int, steps: int
) -> tuple[np.ndarray, float]:
    """The probabilities [G, H, S, A] of both actions in each major and minor state, and the value
    of what the platform earns beyond the tables."""
    discount, tables = model.settings.discount, model.tables
    weights, late = discount ** np.arange(steps), math.ceil(steps / 3)
    weights[-late:] += discount**steps / (1 - discount) / late
    world, rng = np.random.default_rng(SEED).spawn(2)
    noise, taken, extra_value = Noise.from_seed(world), np.zeros(tables.rewards.shape), 0.0
    taken[:, 0, np.arange(model.n_states), tables.fallback] = 1e-100
    state = model.reset(np.full(episodes, model.settings.fleet), noise)
    for weight in weights:
        action = policy.act(state, rng)
        np.add.at(taken, (state.major["state"], action.major), weight * action.counts)
        tabled = TabularModel.platform_reward(model, state, action)
        state, platform, _ = model.step(state, action, noise)
        extra_value += weight * (platform - tabled).mean()
    return taken / taken.sum(axis=(1, 3), keepdims=True), extra_value


def _visits(model: TabularModel, frequencies: np.ndarray) -> np.ndarray:
    """The discounted occupancy [G, H, S, A] of one member of each type."""
    tables, majors = model.tables, model.n_major_states
    moves = tables.transitions.reshape(-1, *tables.transitions.shape[2:])

    def pairs(mass: np.ndarray) -> np.ndarray:
        return mass.reshape(majors, 1, -1, 1) * frequencies

    def following(mass: np.ndarray) -> np.ndarray:
        arrivals = model.arrivals(pairs(mass).reshape(moves.shape[:-1]), moves)
        return (tables.major_transitions.reshape(-1, majors).T @ arrivals).ravel()

    start = np.outer(tables.major_initial, tables.initial).ravel()
    return pairs(solve_discounted(following, start, model.settings.discount, TIGHT))
