"""What training keeps, so that it can end with the best mixture of the policies that it met."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from envs.fairness.welfare import is_plain_sum
from policies.agents.base import Agent, Arrays
from policies.agents.storage import Members, build_agent, packed, under, unpacked, weights_of
from policies.welfare.dual_ascent import Dual, Schedule
from policies.welfare.measurement import Evaluator
from policies.welfare.search import WeightSearch
from policies.welfare.selection import ROUNDING, best_mixture
from tuning.evaluation.validation import validation_episodes
from tuning.runs.spec import RunSpec

SNAPSHOTS = 20
SCHEDULE = Schedule(first_step=0.5, least_step=0.02)
#: A prior starts from weights that are nearly right, and in a large fleet a few percent more of
#: weight can decide who is served.
SCHEDULE_WITH_PRIOR = Schedule(first_step=0.05, least_step=0.003)
#: After a short run, an agent that reads its weights goes on to so many dual steps: at least in
#: all, and for each type.
DUAL_STEPS, DUAL_STEPS_PER_TYPE = 16, 4
#: Each round of the final choice simulates about this share of the steps of training.
CHOOSING_SHARE = 0.5
#: A checkpoint's names for the fields of a `Dual`.
DUAL_KEYS = ("dual/weights", "dual/pace", "dual/direction")


class Snapshots:
    """A run's search for type weights, and its agent at even stages, from the untrained one on."""

    def __init__(self, spec: RunSpec) -> None:
        assert spec.agent is not None
        self._agent = partial(restored_agent, spec)
        self._reads_weights = build_agent(
            spec.scenario, spec.reference, spec.agent
        ).reads_type_weights
        episodes = validation_episodes(spec.scenario.model)
        self._evaluator = Evaluator(spec.scenario, (spec.seed, 0, 0, 1), episodes)
        schedule = SCHEDULE_WITH_PRIOR if self._reads_weights else SCHEDULE
        shares = self._evaluator.welfare.shares
        self._search = WeightSearch(self._evaluator, schedule, shares, resample=True)
        self._kept: list[Arrays] = []

    def next_weights(self, agent: Agent, progress: float) -> np.ndarray:
        """Measure the `agent`, and take a dual step. progress: of the training, from 0 to 1."""
        if len(self._kept) <= progress * SNAPSHOTS:
            self._kept.append(weights_of(agent))
        search = self._search
        if not len(search.history):  # A prior brings its own first weights.
            start = agent.type_weights.double().numpy(force=True)
            search.dual = search.dual._replace(weights=start)
        values = search.measure(agent.policy())
        search.ascend(values if self._reads_weights else self._values_to_level())
        return search.dual.weights

    def best_members(self, trained_steps: int) -> Members:
        """Call it after the last `next_weights`."""
        logging.getLogger("rl_platform").info("Choosing the best mixture of the run's snapshots.")
        search, evaluator, agents = self._search, self._evaluator, [*map(self._agent, self._kept)]
        wanted = max(DUAL_STEPS, DUAL_STEPS_PER_TYPE * len(search.dual.weights))
        while self._reads_weights and len(search.history) < wanted:
            agents.append(agent := self._agent(self._kept[-1]))
            agent.type_weights.copy_(torch.from_numpy(search.dual.weights))
            search.ascend(search.measure(agent.policy()))
        affordable = int(CHOOSING_SHARE * trained_steps / (evaluator.steps * len(agents)))
        evaluator = replace(evaluator, episodes=max(affordable, evaluator.episodes))
        chances = best_mixture(evaluator, [agent.policy() for agent in agents], len(search.history))
        chosen = np.flatnonzero(chances)[::-1]
        return Members([weights_of(agents[index]) for index in chosen], chances[chosen].tolist())

    def to_arrays(self) -> Arrays:
        dual = dict(zip(DUAL_KEYS, map(np.asarray, self._search.dual), strict=True))
        progress = {"history": self._search.history, "snapshots": np.array(len(self._kept))}
        return dual | progress | {f"kept/{name}": part for name, part in packed(self._kept).items()}

    def resume(self, arrays: Arrays) -> None:
        self._kept = unpacked(under("kept/", arrays), arrays["snapshots"].item())
        weights, step_size, direction = (arrays[key] for key in DUAL_KEYS)
        self._search.dual = Dual(weights, step_size.item(), direction)
        self._search.history = arrays["history"]

    def _values_to_level(self) -> np.ndarray:
        """The latest values, in which types that cannot be helped count as well off.

        Under plain max-min they would take nearly all the weight, and their sampling noise would
        drown what there is to learn. The best policies stay the same, unless the platform's value
        depends on the policy.
        """
        history, welfare = self._search.history, self._evaluator.welfare
        fixed, values = np.ptp(history, axis=0) <= ROUNDING * np.abs(history).max(), history[-1, 1:]
        if welfare.name != "maxmin" or welfare.equity < 1 or not fixed[0] or fixed.all():
            return values
        return np.where(fixed[1:], values.max() + np.ptp(values), values)


def restored_agent(spec: RunSpec, weights: Arrays) -> Agent:
    assert spec.agent is not None
    agent = build_agent(spec.scenario, spec.reference, spec.agent)
    agent.load_state_dict({name: torch.tensor(part) for name, part in weights.items()})
    return agent.eval()


def snapshots_for(spec: RunSpec) -> Snapshots | None:
    """None where the objective is a plain sum, whose weights are fixed."""
    return None if is_plain_sum(spec.scenario.settings) else Snapshots(spec)
