"""What training keeps, so that it can end with the best mixture of the policies that it met."""

import logging

import numpy as np
import torch

from envs.fairness.welfare import Welfare, is_plain_sum
from policies.agents.base import Agent, Arrays
from policies.agents.storage import Members, build_agent, packed, under, unpacked, weights_of
from policies.welfare.dual_ascent import Dual
from tuning.evaluation.validation import validation_episodes
from tuning.runs.spec import RunSpec
from tuning.welfare.choice import ROUNDING, Gauge, best_mixture

SNAPSHOTS = 20
#: The first and the slowest pace of the dual steps. A prior starts from weights that are nearly
#: right, and in a large fleet a few percent more of weight can decide who is served.
PACES, PACES_WITH_PRIOR = (0.5, 0.02), (0.05, 0.003)
#: An agent that reads its weights takes at least so many dual steps, in all and for each type.
FEWEST_STEPS, STEPS_PER_TYPE = 16, 4
#: Each round of the final choice simulates about this share of the steps of training.
CHOOSING_SHARE = 0.5


class Snapshots:
    """The dual variables of a run, and its agent at even stages, from the untrained one on."""

    def __init__(self, spec: RunSpec) -> None:
        self._spec, self._welfare = spec, Welfare.of(spec.scenario.settings)
        self._gauge = Gauge(spec.scenario, spec.seed)
        self._episodes = validation_episodes(spec.scenario.model)
        self._kept: list[Arrays] = []
        self._dual: Dual | None = None
        #: The platform's value and the types' at each dual step, [steps, 1 + K].
        self._history = np.zeros((0, 1 + len(self._welfare.sizes)))

    @property
    def _steps(self) -> int:
        return len(self._history)

    def next_weights(self, agent: Agent, progress: float) -> np.ndarray:
        """Measure the `agent`, and take a dual step. progress: of the training, from 0 to 1."""
        if len(self._kept) <= progress * SNAPSHOTS:
            self._kept.append(weights_of(agent))
        weights = agent.type_weights.double().numpy(force=True)
        first, slowest = PACES_WITH_PRIOR if agent.reads_type_weights else PACES
        dual = self._dual or Dual(weights, first, 0 * weights)
        seen = self._gauge.values(agent.policy(), self._episodes, self._steps)
        self._history = np.vstack([self._history, seen.mean(axis=0)])
        values = self._history[-1, 1:] if agent.reads_type_weights else self._values_to_level()
        self._dual = dual.stepped(self._welfare, values, slowest)
        return self._dual.weights

    def best_members(self, trained_steps: int) -> Members:
        """Call it after the last `next_weights`."""
        logging.getLogger("rl_platform").info("Choosing the best mixture of the run's snapshots.")
        agents = [self._agent(weights) for weights in self._kept]
        wanted = max(FEWEST_STEPS, STEPS_PER_TYPE * len(self._welfare.sizes))
        while agents[-1].reads_type_weights and self._steps < wanted:
            assert self._dual is not None
            agents.append(agent := self._agent(self._kept[-1]))
            agent.type_weights.copy_(torch.from_numpy(self._dual.weights))
            self.next_weights(agent, progress=-1)
        gauge = self._gauge
        affordable = int(CHOOSING_SHARE * trained_steps / (gauge.steps * len(agents)))
        episodes = max(affordable, self._episodes)
        chances = best_mixture(gauge, [agent.policy() for agent in agents], episodes, self._steps)
        chosen = np.flatnonzero(chances)[::-1]
        return Members([weights_of(agents[index]) for index in chosen], chances[chosen].tolist())

    def to_arrays(self) -> Arrays:
        assert self._dual is not None
        dual = {f"dual/{name}": np.asarray(part) for name, part in self._dual._asdict().items()}
        progress = {"history": self._history, "snapshots": np.array(len(self._kept))}
        return dual | progress | {f"kept/{name}": part for name, part in packed(self._kept).items()}

    def resume(self, arrays: Arrays) -> None:
        self._history = arrays["history"]
        self._kept = unpacked(under("kept/", arrays), arrays["snapshots"].item())
        weights, pace, direction = (arrays[f"dual/{name}"] for name in Dual._fields)
        self._dual = Dual(weights, pace.item(), direction)

    def _values_to_level(self) -> np.ndarray:
        """The latest values, in which types that cannot be helped count as well off.

        Under plain max-min they would take nearly all the weight, and their luck would drown what
        there is to learn. The best policies stay the same, unless the platform has a stake.
        """
        history, welfare = self._history, self._welfare
        still, values = np.ptp(history, axis=0) <= ROUNDING * np.abs(history).max(), history[-1, 1:]
        if welfare.name != "maxmin" or welfare.equity < 1 or not still[0] or still.all():
            return values
        return np.where(still[1:], values.max() + np.ptp(values), values)

    def _agent(self, weights: Arrays) -> Agent:
        assert self._spec.agent is not None
        agent = build_agent(self._spec.scenario, self._spec.reference, self._spec.agent)
        agent.load_state_dict({name: torch.tensor(part) for name, part in weights.items()})
        return agent.eval()


def snapshots_for(spec: RunSpec) -> Snapshots | None:
    """None where the objective is a plain sum, whose weights are fixed."""
    return None if is_plain_sum(spec.scenario.settings) else Snapshots(spec)
