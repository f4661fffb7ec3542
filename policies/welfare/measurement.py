"""The platform's value and the types' values V [K] under a policy, for tuning and validation."""

from dataclasses import dataclass

import numpy as np

from envs.core.settings import covering_horizon
from envs.fairness.welfare import Welfare
from envs.scenarios.scenario import Scenario
from policies.core.policy import LabelledPolicy, Policy
from policies.core.rollout import episode_values
from policies.problems import bounds_of


@dataclass(frozen=True)
class Evaluator:
    """Measures policies by the problem's `Bounds.type_values`, or else on simulated `episodes`.

    seed: of the episodes. No evaluation may use it, or a choice made here would flatter itself.
    tail: the share of the discounted weight for which the last simulated step stands in.
    """

    scenario: Scenario
    seed: tuple[int, ...] = (0, 1, 3)
    episodes: int = 64
    tail: float = 0.01

    @property
    def welfare(self) -> Welfare:
        return Welfare.of(self.scenario.settings)

    @property
    def steps(self) -> int:
        settings = self.scenario.settings
        return covering_horizon(settings.discount, self.tail, settings.horizon)

    def samples(self, policy: Policy | LabelledPolicy, draw: int = 0) -> np.ndarray:
        """The platform's value and V in each episode, [episodes, 1 + K], or the problem's one row.

        draw: which set of episodes. Policies measured on the same one share their random numbers.
        """
        if isinstance(policy, Policy) and (known := bounds_of(self.scenario).type_values(policy)):
            return np.hstack(known)[None]
        model, seed = self.scenario.model, np.random.SeedSequence([*self.seed, draw])
        return np.column_stack(episode_values(model, policy, self.episodes, seed, self.steps))

    def objective(self, values: np.ndarray) -> np.ndarray:
        """platform + lambda W(V), from [..., 1 + K] to [...]."""
        return self.scenario.model.objective(values[..., 0], self.welfare.value(values[..., 1:]))
