"""Mixtures of policies that share out the resources between types as a welfare asks.

A policy that is best for some weights of the types tends to give one of them strict priority, and
the fair point lies between several such policies. The member is drawn afresh in each step, so a
mixture needs no memory and no type is passed over for a whole episode.
"""

from collections.abc import Callable, Sequence

import numpy as np

from envs.model import Action, State
from envs.welfare import Welfare
from policies.base import Policy
from policies.cutting_planes import LEAST_CHANCE, Answer, maximise_welfare, mixture_program

#: A policy's platform value and V [K]. Estimates should come from the same episodes every time.
Measure = Callable[[Policy], tuple[float, np.ndarray]]

#: Relative to the values: a smaller gain is not worth another policy.
TOLERANCE = 2e-4
CALLS_PER_TYPE = 10
CORRECTIONS = 6


class StepMixture(Policy):
    """In each step of each episode, one of the `policies` acts, drawn with its chance."""

    def __init__(self, policies: Sequence[Policy], chances: np.ndarray) -> None:
        self.policies, self.chances = list(policies), chances
        self.disaggregation = self.policies[0].disaggregation

    def chances_in(self, state: State) -> np.ndarray:
        """[B, J]."""
        return np.broadcast_to(self.chances, (len(state), len(self.policies)))

    def act(self, state: State, rng: np.random.Generator) -> Action:
        below = self.chances_in(state).cumsum(axis=1)
        drawn = (below <= below[:, -1:] * rng.random((len(state), 1))).sum(axis=1)
        actions = [self.policies[j].act(state.of(drawn == j), rng) for j in np.unique(drawn)]
        places = drawn.argsort(stable=True).argsort()
        return Action(*(np.concatenate(parts)[places] for parts in zip(*actions, strict=True)))

    def action_law(self, state: State) -> list[tuple[np.ndarray, Action]] | None:
        parts = []
        for policy, chance in zip(self.policies, self.chances_in(state).T, strict=True):
            if (law := policy.action_law(state)) is None:
                return None
            parts += [(chance * own, action) for own, action in law]
        return parts


def mixed(policies: Sequence[Policy], chances: np.ndarray) -> Policy:
    """The mixture of those that have a chance, or the only one that has."""
    members = [policy for policy, chance in zip(policies, chances, strict=True) if chance > 0]
    return StepMixture(members, chances[chances > 0]) if len(members) > 1 else members[0]


def balance(
    welfare: Welfare,
    fairness_weight: float,
    policy_at: Callable[[np.ndarray], Policy],
    measure: Measure,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The type weights [J, K] and chances [J] of the best mixture that a search from `start` finds.

    policy_at: a good policy for the weights [K], some of which may be 0.
    """
    tried: list[tuple[np.ndarray, Policy, tuple[float, np.ndarray]]] = []

    def oracle(weights: np.ndarray) -> Answer[None]:
        policy = policy_at(weights)
        tried.append((weights, policy, earned := measure(policy)))
        return Answer(*earned, np.inf, None)

    calls = CALLS_PER_TYPE * len(start)
    maximise_welfare(
        oracle, welfare, fairness_weight, tolerance=TOLERANCE, most_calls=calls, start=start
    )
    weights, policies, measured = zip(*tried, strict=True)
    chances = best_chances(welfare, fairness_weight, policies, measure, measured)
    return np.array(weights)[chances > 0], chances[chances > 0]


def best_chances(
    welfare: Welfare,
    fairness_weight: float,
    policies: Sequence[Policy],
    measure: Measure,
    measured: Sequence[tuple[float, np.ndarray]] | None = None,
) -> np.ndarray:
    """The chances [J] of the `policies`, most of them 0. `measured` saves measuring each.

    Drawing in each step does not give the mean of the members' values. So the mixture itself is
    measured, and the chances are chosen again with every member shifted by the difference.
    """
    members = np.array([np.append(*earned) for earned in measured or map(measure, policies)])
    found = list(zip(members, np.eye(len(members)), strict=True))
    shift = np.zeros(members.shape[1])
    for done in range(CORRECTIONS):
        shifted = members + shift
        values = shifted[:, 1:].clip(min=0) if welfare.is_smooth else shifted[:, 1:]
        chances = (
            mixture_program(shifted[:, 0], values, welfare, fairness_weight).undominated().variables
        )
        chances = np.where(chances > LEAST_CHANCE, chances, 0)
        chances /= chances.sum()
        earned = np.append(*measure(mixed(policies, chances)))
        found.append((earned, chances))
        error = earned - chances @ shifted
        if np.abs(error).max() <= TOLERANCE * np.abs(earned).max():
            break
        # Later steps are shorter, in case the choice of members swings to and fro.
        shift += error / max(done, 1)
    unit = 1e-7 * (np.abs(members).max() or 1)

    def standing(earned: np.ndarray) -> list[float]:
        """The objective, and then the types from the worst off, which break its ties."""
        objective = earned[0] + fairness_weight * welfare.value(earned[1:])
        return (np.append(objective, np.sort(earned[1:])) / unit).round().tolist()

    return max(found, key=lambda each: standing(each[0]))[1]
