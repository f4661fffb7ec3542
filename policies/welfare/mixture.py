"""Mixtures of policies that share out the resources between types as a welfare asks.

A policy that is best for some weights of the types tends to give one of them strict priority, and
the fair point lies between several such policies. The member is drawn afresh in each step, so a
mixture needs no memory and no type is passed over for a whole episode.
"""

from collections.abc import Sequence

import numpy as np

from envs.core.model import Action, State
from policies.core.policy import Policy


class StepMixture(Policy):
    """In each step of each episode, one of the `policies` acts, with probability `chances`."""

    def __init__(self, policies: Sequence[Policy], chances: np.ndarray) -> None:
        self.policies, self.chances = list(policies), chances
        self.disaggregation = self.policies[0].disaggregation

    def chances_in(self, state: State) -> np.ndarray:
        """Each policy's probability of acting in each episode, [B, J]."""
        return np.broadcast_to(self.chances, (len(state), len(self.policies)))

    def act(self, state: State, rng: np.random.Generator) -> Action:
        below = self.chances_in(state).cumsum(axis=1)
        # Each episode's draw is uniform, and a batch's are spread evenly to steady its mean.
        uniforms = (rng.permutation(len(state)) + rng.random(len(state))) / len(state)
        drawn = (below[:, :-1] <= below[:, -1:] * uniforms[:, None]).sum(axis=1)
        actions = [self.policies[j].act(state.of(drawn == j), rng) for j in np.unique(drawn)]
        places = drawn.argsort(stable=True).argsort()
        return Action(*(np.concatenate(parts)[places] for parts in zip(*actions, strict=True)))

    def action_law(self, state: State) -> list[tuple[np.ndarray, Action]] | None:
        parts = []
        for policy, probability in zip(self.policies, self.chances_in(state).T, strict=True):
            if (outcomes := policy.action_law(state)) is None:
                return None
            parts += [(probability * own, action) for own, action in outcomes]
        return parts


def mixed(policies: Sequence[Policy], chances: np.ndarray) -> Policy:
    """The mixture of the policies with a positive probability, or the only such policy."""
    members = [policies[index] for index in np.flatnonzero(chances).tolist()]
    return StepMixture(members, chances[chances > 0]) if len(members) > 1 else members[0]
