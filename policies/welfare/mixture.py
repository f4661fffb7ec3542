"""Mixtures of policies that share out the resources between types as a welfare asks.

A policy that is best for some weights of the types tends to give one of them strict priority, and
the fair point lies between several such policies. The member is drawn afresh in each step, so a
mixture needs no memory and no type is passed over for a whole episode.
"""

from collections.abc import Callable, Sequence

import numpy as np

from envs.core.model import Action, State
from envs.fairness.welfare import Welfare
from policies.core.policy import Policy
from policies.welfare.cutting_planes import Answer, maximise_welfare, mixture_program
from policies.welfare.program import FairPoint

#: A policy's platform value and V [K]. Estimates should come from the same episodes every time.
Measure = Callable[[Policy], tuple[float, np.ndarray]]

#: Relative to the values: a smaller gain is not worth another policy.
TOLERANCE = 2e-4
#: The policies that the search by cutting planes may try: for each type, and in all.
CALLS_PER_TYPE, MOST_CALLS = 10, 25
#: The first change in the log of a weight, for a shortfall as large as the values.
FIRST_RATE = 0.3
#: The steps towards a target: in all, and without coming nearer.
TRACKING_STEPS, PATIENCE = 12, 3
#: One policy that leaves no type this far below its target needs no mixing.
NEAR_ENOUGH = 0.01
CORRECTIONS = 4
#: How far towards a member each further round looks, and the shortfall that calls for one.
STRIDES, SHORTFALL = (0.5, 0.3, 0.15), 3e-3
#: The mixtures at a stride that all those rounds may measure.
MOST_STRIDING = 20
#: A member with a smaller chance is not worth its cost in each step.
LEAST_CHANCE = 1e-4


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
        # Each episode's draw is uniform, and a batch's are spread evenly to steady its mean.
        uniforms = (rng.permutation(len(state)) + rng.random(len(state))) / len(state)
        drawn = (below[:, :-1] <= below[:, -1:] * uniforms[:, None]).sum(axis=1)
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
    target: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The type weights [J, K] and chances [J] of the best mixture that a search from `start` finds.

    policy_at: a good policy for the weights [K], some of which may be 0.
    target: V [K] in a relaxation. The weights first move to come as near to it as one policy can.
    """
    tried: list[tuple[np.ndarray, Policy, tuple[float, np.ndarray]]] = []

    def oracle(weights: np.ndarray) -> Answer[None]:
        policy = policy_at(weights)
        tried.append((weights, policy, earned := measure(policy)))
        return Answer(*earned, np.inf, None)

    if target is not None:
        start, shortfall = _tracked(lambda weights: oracle(weights).values, start, target)
        if shortfall < NEAR_ENOUGH:
            return start[None], np.ones(1)
    calls = min(CALLS_PER_TYPE * len(start), MOST_CALLS)
    maximise_welfare(
        oracle, welfare, fairness_weight, tolerance=TOLERANCE, most_calls=calls, start=start
    )
    weights, policies, measured = zip(*tried, strict=True)
    chances = best_chances(welfare, fairness_weight, policies, measure, measured)
    return np.array(weights)[chances > 0], chances[chances > 0]


def _tracked(
    values_at: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, float]:
    """Raise the weights of the types that are furthest behind, by Barzilai and Borwein's steps.

    Returns the weights with the least shortfall of any type, and that shortfall.
    """
    scale, rate = np.abs(target).max() or 1.0, FIRST_RATE
    tried: list[tuple[np.ndarray, np.ndarray]] = []
    shortfalls = []
    for _ in range(TRACKING_STEPS):
        behind = (target - values_at(weights)) / scale
        shortfalls.append(float(behind.max()))
        behind -= np.average(behind, weights=weights)
        if tried:
            moved, change = np.log(weights / tried[-1][0]), tried[-1][1] - behind
            fitted = (moved @ change) / (change @ change) if moved @ change > 0 else np.inf
            rate = float(np.clip(fitted, rate / 4, 2 * rate))
        tried.append((weights, behind))
        best = int(np.argmin(shortfalls))
        if np.ptp(behind) < SHORTFALL or len(tried) - best > PATIENCE:
            break
        weights = weights * np.exp((rate * behind).clip(-0.5, 0.5))
    return tried[best][0], shortfalls[best]


def best_chances(
    welfare: Welfare,
    fairness_weight: float,
    policies: Sequence[Policy],
    measure: Measure,
    measured: Sequence[tuple[float, np.ndarray]] | None = None,
) -> np.ndarray:
    """The chances [J] of the `policies`, most of them 0. `measured` saves measuring each.

    Drawing in each step does not give the mean of the members' values, least of all where they are
    far apart. So the mixture itself is measured, and while it falls short of what was expected,
    the search goes on among mixtures that are a stride away from it.
    """
    members = np.array([np.append(*earned) for earned in measured or map(measure, policies)])
    search = _Chances(welfare, fairness_weight, policies, measure, members)
    point = search.among(np.eye(len(members)))
    scores = members[:, 0] + fairness_weight * members[:, 1:] @ point.weights
    promising = np.argsort(-scores)[: 2 * len(point.weights)]
    directions = np.eye(len(members))[np.union1d(promising, np.flatnonzero(point.variables))]
    goal = np.append(point.platform, point.values)
    for stride in STRIDES[: MOST_STRIDING // len(directions)]:
        if (search.earned(search.best) >= goal - SHORTFALL * np.abs(goal).max()).all():
            break
        search.among(np.vstack([search.best, search.best + stride * (directions - search.best)]))
    return search.best


class _Chances:
    """Every mixture that has been measured. What one earns is the platform's value, and then V."""

    def __init__(
        self,
        welfare: Welfare,
        fairness_weight: float,
        policies: Sequence[Policy],
        measure: Measure,
        members: np.ndarray,
    ) -> None:
        self._welfare, self._weight = welfare, fairness_weight
        self._policies, self._measure = policies, measure
        self._found = dict(zip(map(tuple, np.eye(len(members))), members, strict=True))
        self._size = np.abs(members).max() or 1.0

    @property
    def best(self) -> np.ndarray:
        return np.array(max(self._found, key=lambda chances: self._standing(self._found[chances])))

    def earned(self, chances: np.ndarray) -> np.ndarray:
        if (key := tuple(chances)) not in self._found:
            self._found[key] = np.append(*self._measure(mixed(self._policies, chances)))
        return self._found[key]

    def among(self, corners: np.ndarray) -> FairPoint:
        """Try the best blend of the mixtures [C, J], and again with all shifted by its error.

        Returns the first blend, with the values that were expected of it.
        """
        model, points = np.array([*map(self.earned, corners)]), []
        for _ in range(CORRECTIONS):
            values = model[:, 1:].clip(min=0) if self._welfare.is_smooth else model[:, 1:]
            program = mixture_program(model[:, 0], values, self._welfare, self._weight)
            points.append(point := program.undominated())
            blend = np.where(point.variables > LEAST_CHANCE, point.variables, 0)
            blend /= blend.sum()
            error = self.earned(blend @ corners) - blend @ model
            if np.abs(error).max() <= TOLERANCE * self._size:
                break
            model += error
        return points[0]

    def _standing(self, earned: np.ndarray) -> list[float]:
        """The objective, and then the types from the worst off, which break its ties."""
        objective = earned[0] + self._weight * self._welfare.value(earned[1:])
        return (np.append(objective, np.sort(earned[1:])) / (1e-7 * self._size)).round().tolist()
