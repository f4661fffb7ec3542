"""The best mixture of some policies for a welfare, from their exact or simulated values."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from envs.fairness.welfare import Welfare
from policies.core.policy import LabelledPolicy, Policy
from policies.welfare.cutting_planes import LEAST_PROBABILITY, mixture_program
from policies.welfare.measurement import Evaluator
from policies.welfare.mixture import mixed
from policies.welfare.program import FairPoint

#: Successive halving: each round halves the candidates and doubles their episodes.
ROUNDS = 3
#: The level of the F-test of whether a type's value differs between the policies.
SIGNIFICANCE = 1e-3
ROUNDING = 1e-7
#: A blend is corrected at most so often, until its relative error is within the tolerance.
CORRECTIONS, TOLERANCE = 4, 2e-4
#: How far towards each member a local search looks, and the relative shortfall that calls for one.
RADII, SHORTFALL = (0.5, 0.3, 0.15), 3e-3
#: The neighbouring mixtures that all local searches together may measure.
MOST_NEIGHBOURS = 20
#: A member with a smaller probability does not repay its cost in each step.
LEAST_MEMBER = 1e-4


def best_mixture(
    evaluator: Evaluator,
    policies: Sequence[Policy | LabelledPolicy],
    draw: int = 0,
    measured: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Each policy's probability in the best `StepMixture`, [J]. Labelled policies do not mix.

    draw: the first set of episodes to use. measured: the policies' samples on it, if known.
    """

    def sample(policy: Policy | LabelledPolicy, stage: int = 0) -> np.ndarray:
        longer = replace(evaluator, episodes=2**stage * evaluator.episodes)
        return longer.samples(policy, draw + stage)

    welfare, weight = evaluator.welfare, evaluator.scenario.settings.fairness_weight
    kept, samples = np.arange(len(policies)), np.array(measured or [*map(sample, policies)])
    stages = range(ROUNDS if samples.shape[1] > 1 else 1)
    for stage in stages[1:]:
        stay = _promising(welfare, weight, samples)
        kept = kept[stay]
        more = [sample(policies[j], stage) for j in kept.tolist()]
        samples = np.concatenate([samples[stay], more], axis=1)
    values, differs = _pooled_means(samples)
    finalists = [policy for j in kept.tolist() if isinstance(policy := policies[j], Policy)]
    if not finalists:
        return np.eye(len(policies))[kept[evaluator.objective(values).argmax()]]

    def measure(probabilities: np.ndarray) -> np.ndarray:
        mixture = mixed(finalists, probabilities)
        seen = np.concatenate([sample(mixture, stage) for stage in stages])
        return np.where(differs, seen.mean(axis=0), values[0])

    return np.bincount(kept, best_probabilities(welfare, weight, values, measure), len(policies))


def _promising(welfare: Welfare, fairness_weight: float, samples: np.ndarray) -> np.ndarray:
    """The better half of the policies, and any member of the best mixture, bool [J]."""
    means = samples.mean(axis=1)
    plain, pooled = (
        mixture_program(values[:, 0], values[:, 1:], welfare, fairness_weight).undominated()
        for values in (means, _pooled_means(samples)[0])
    )
    scores = means[:, 0] + fairness_weight * means[:, 1:] @ plain.weights
    return (scores >= np.median(scores)) | (plain.variables + pooled.variables > LEAST_PROBABILITY)


def _pooled_means(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [J, episodes, 1 + K]: the means [J, 1 + K], and which columns differ between policies.

    The other columns are averaged over the policies. Otherwise the sampling noise of a type that
    cannot be helped would decide max-min.
    """
    policies, episodes, _ = samples.shape
    means = samples.mean(axis=1)
    differs = np.ptp(means, axis=0) > ROUNDING * np.abs(means).max(axis=0)
    if min(policies, episodes) > 1:
        noise = samples - means[:, None]
        freedom = (policies - 1) * (episodes - 1)
        variance = ((noise - noise.mean(axis=0)) ** 2).sum(axis=(0, 1)) / freedom
        limit = fdtri(policies - 1, freedom, 1 - SIGNIFICANCE)
        differs &= episodes * means.var(axis=0, ddof=1) > limit * variance
    return np.where(differs, means, means.mean(axis=0)), differs


def best_probabilities(
    welfare: Welfare,
    fairness_weight: float,
    members: np.ndarray,
    measure: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The probabilities [J], most of them 0, of policies with the values `members` [J, 1 + K].

    Drawing in each step does not give the mean of the members' values, least of all where they are
    far apart. So `measure` gives the values at some probabilities, and while those fall short of
    the linear prediction, the search goes on among the best mixture's neighbours.
    """
    alone, size = np.eye(len(members)), np.abs(members).max() or 1.0
    found = dict(zip(map(tuple, alone), members, strict=True))

    def values_at(probabilities: np.ndarray) -> np.ndarray:
        if (key := tuple(probabilities)) not in found:
            found[key] = measure(probabilities)
        return found[key]

    def rank(key: tuple[float, ...]) -> list[float]:
        """The objective, and then the types from the worst off, which break its ties."""
        platform, values = found[key][0], found[key][1:]
        ordered = np.append(platform + fairness_weight * welfare.value(values), np.sort(values))
        return (ordered / (ROUNDING * size)).round().tolist()

    def try_blends(corners: np.ndarray) -> FairPoint:
        """Measure the best blend of the mixtures [C, J], and again with all shifted by its error.
        Returns the first blend, with its predicted values."""
        model, points = np.array([*map(values_at, corners)]), []
        for _ in range(CORRECTIONS):
            values = model[:, 1:].clip(min=0) if welfare.is_smooth else model[:, 1:]
            program = mixture_program(model[:, 0], values, welfare, fairness_weight)
            points.append(point := program.undominated())
            blend = np.where(point.variables > LEAST_MEMBER, point.variables, 0)
            blend /= blend.sum()
            error = values_at(blend @ corners) - blend @ model
            if np.abs(error).max() <= TOLERANCE * size:
                break
            model += error
        return points[0]

    point = try_blends(alone)
    scores = members[:, 0] + fairness_weight * members[:, 1:] @ point.weights
    promising = np.argsort(-scores)[: 2 * len(point.weights)]
    directions = alone[np.union1d(promising, np.flatnonzero(point.variables))]
    goal = np.append(point.platform, point.values)
    for radius in RADII[: MOST_NEIGHBOURS // len(directions)]:
        best = np.array(max(found, key=rank))
        if (values_at(best) >= goal - SHORTFALL * np.abs(goal).max()).all():
            break
        try_blends(np.vstack([best, best + radius * (directions - best)]))
    return np.array(max(found, key=rank))
