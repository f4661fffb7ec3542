"""The best mixture of some policies for a welfare, from their exact or simulated values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from envs.core.model import CountModel
from envs.core.settings import covering_horizon
from envs.fairness.welfare import Welfare
from envs.scenarios.scenario import Scenario
from policies.core.policy import LabelledPolicy, Policy
from policies.core.rollout import episode_values
from policies.problems import bounds_of
from policies.welfare.cutting_planes import LEAST_CHANCE, mixture_program
from policies.welfare.mixture import best_chances

#: The share of the discounted weight for which the last simulated step stands in.
LEFT_OUT = 0.01
#: Each round halves the candidates and doubles their episodes.
ROUNDS = 3
#: Policies are taken to differ for a type only if noise gives such a spread less often than this.
SIGNIFICANCE = 1e-3
ROUNDING = 1e-7


@dataclass(frozen=True)
class Gauge:
    """Measures policies on episodes that neither training, validation nor evaluation uses."""

    scenario: Scenario
    seed: int

    @property
    def model(self) -> CountModel:
        return self.scenario.model

    @property
    def steps(self) -> int:
        discount, horizon = self.model.settings.discount, self.model.settings.horizon
        return covering_horizon(discount, LEFT_OUT, horizon)

    def values(self, policy: Policy | LabelledPolicy, episodes: int, draw: int) -> np.ndarray:
        """The platform's value and the types' in each episode, [episodes, 1 + K], or the one row
        of the problem's own `measure`. Policies with the same `draw` meet the same luck."""
        if isinstance(policy, Policy) and (known := bounds_of(self.scenario).type_values(policy)):
            return np.hstack(known)[None]
        return self.simulated(policy, episodes, draw)

    def simulated(self, policy: Policy | LabelledPolicy, episodes: int, draw: int) -> np.ndarray:
        seed = np.random.SeedSequence([self.seed, 0, 0, 1, draw])
        return np.column_stack(episode_values(self.model, policy, episodes, seed, self.steps))


def best_mixture(
    gauge: Gauge, policies: Sequence[Policy | LabelledPolicy], episodes: int, draw: int
) -> np.ndarray:
    """The chance of each of the `policies` in a `StepMixture`, [J]. Labelled ones do not mix."""
    welfare, weight = Welfare.of(gauge.model.settings), gauge.model.settings.fairness_weight
    rounds = [(2**stage * episodes, draw + stage) for stage in range(ROUNDS)]
    kept, samples = _finalists(gauge, policies, rounds)
    if samples.shape[1] == 1:
        del rounds[1:]
    values, moved = _levelled(samples)
    finalists = [policy for index in kept if isinstance(policy := policies[index], Policy)]
    if not finalists:
        best = (values[:, 0] + weight * welfare.value(values[:, 1:])).argmax()
        return np.eye(len(policies))[kept[best]]

    def measure_mixture(policy: Policy) -> tuple[float, np.ndarray]:
        seen = np.concatenate([gauge.values(policy, *each) for each in rounds])
        earned = np.where(moved, seen.mean(axis=0), values[0])
        return earned[0], earned[1:]

    measured = [(row[0], row[1:]) for row in values]
    chances = best_chances(welfare, weight, finalists, measure_mixture, measured)
    return np.bincount(kept, chances, len(policies))


def _finalists(
    gauge: Gauge, policies: Sequence[Policy | LabelledPolicy], rounds: Sequence[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the most promising policies [F], and their values [F, episodes, 1 + K]."""
    model, kept = gauge.model, np.arange(len(policies))
    welfare, weight = Welfare.of(model.settings), model.settings.fairness_weight
    samples = np.array([gauge.values(policy, *rounds[0]) for policy in policies])
    for later in rounds[1:] if samples.shape[1] > 1 else ():
        means = samples.mean(axis=1)
        plain, levelled = (
            mixture_program(values[:, 0], values[:, 1:], welfare, weight).undominated()
            for values in (means, _levelled(samples)[0])
        )
        scores = model.objective(means[:, 0], means[:, 1:] @ plain.weights)
        stay = (scores >= np.median(scores)) | (plain.variables + levelled.variables > LEAST_CHANCE)
        kept = kept[stay]
        more = [gauge.values(policies[index], *later) for index in kept]
        samples = np.concatenate([samples[stay], more], axis=1)
    return kept, samples


def _levelled(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means [J, 1 + K], and which of their columns the policies move by more than noise.

    The others are made equal. Else the luck of a type that cannot be helped would decide max-min.
    """
    policies, episodes, _ = samples.shape
    means = samples.mean(axis=1)
    moved = np.ptp(means, axis=0) > ROUNDING * np.abs(means).max(axis=0)
    if min(policies, episodes) > 1:
        noise = samples - means[:, None]
        freedom = (policies - 1) * (episodes - 1)
        variance = ((noise - noise.mean(axis=0)) ** 2).sum(axis=(0, 1)) / freedom
        limit = fdtri(policies - 1, freedom, 1 - SIGNIFICANCE)
        moved &= episodes * means.var(axis=0, ddof=1) > limit * variance
    return np.where(moved, means, means.mean(axis=0)), moved
