"""The exact objective of a count policy, where the states can be listed."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from envs.core.model import Action
from envs.fairness.welfare import Welfare
from envs.scenarios.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.core.policy import LabelledPolicy, Policy
from policies.tabular.exact.count_mdp import CHEAP, Choices, CountMdp, Limits, TooLargeError

#: The precision of a value, relative to the rewards and values that it is made of.
PRECISION = 1e-11
ROUNDING = 1e-13
#: The precision of occupancies: enough to recognise types whose values tie.
TIGHT = 1e-13
MAX_ROUNDS = 1000
KRYLOV_VECTORS = 100


def exact_value(scenario: Scenario, policy: Policy | LabelledPolicy) -> float | None:
    """The objective over an infinite horizon, from the random initial state.

    None where the states cannot be listed cheaply, or the policy has no `action_law`.
    """
    model = scenario.model
    if not isinstance(model, TabularModel) or not isinstance(policy, Policy):
        return None
    if model.n_types == 1:
        listed = _possible_choices(model, policy, CHEAP)
        return listed and _objective(*listed)
    if (found := exact_values(model, policy)) is None:
        return None
    return float(model.objective(np.array(found[0]), Welfare.of(model.settings).value(found[1])))


def exact_values(
    model: TabularModel, policy: Policy, limits: Limits = CHEAP
) -> tuple[float, np.ndarray] | None:
    """The platform's value and V [K], where there are several types."""
    if (listed := _possible_choices(model, policy, limits)) is None:
        return None
    choices, probs = listed
    earned = (occupancy(choices, probs)[choices.origins] * probs) @ choices.earnings
    return float(earned[0]), earned[1:]


def occupancy(choices: Choices, probs: np.ndarray) -> np.ndarray:
    """The discounted visits to each state, given the probability of each choice [C]."""
    mdp = choices.mdp

    def following(mass: np.ndarray) -> np.ndarray:
        return choices.arrivals(probs * mass[choices.origins])

    return solve_discounted(following, mdp.initial, mdp.model.settings.discount, TIGHT)


def _objective(choices: Choices, probs: np.ndarray) -> float:
    mdp = choices.mdp
    rewards = np.bincount(choices.origins, probs * choices.rewards)
    values, discount = np.zeros(mdp.n_states), mdp.model.settings.discount
    for _ in range(MAX_ROUNDS):
        later = np.bincount(choices.origins, probs * choices.expected(values))
        residual = significant_residual(choices, probs, values, rewards + discount * later - values)
        if not residual.any():
            return float(mdp.initial @ values)
        values += discounted_sum(choices, probs, residual, 1e-7 * (1 - discount))
    raise ArithmeticError("the policy's values did not settle")


def significant_residual(
    choices: Choices, probs: np.ndarray, values: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """The Bellman `residual` of a policy's `values`, with 0 where it is negligible.

    Each state is held to the size of its own terms. So a huge reward that the policy avoids loosens
    nothing, and the rounding errors of states that cannot avoid it do not drown the others.
    """
    sizes = np.abs(choices.rewards)
    terms = np.bincount(choices.origins, probs * (sizes + choices.expected(np.abs(values))))
    # A value of zero is only ever approached.
    floor = sizes[sizes > 0].min(initial=1.0)
    tolerance = max(PRECISION * (1 - choices.mdp.model.settings.discount), ROUNDING)
    return np.where(np.abs(residual) > tolerance * (terms + floor), residual, 0.0)


def discounted_sum(
    choices: Choices, probs: np.ndarray, rewards: np.ndarray, precision: float
) -> np.ndarray:
    """Solve V = rewards + gamma P V, given the probability of each choice [C]."""

    def later(values: np.ndarray) -> np.ndarray:
        return np.bincount(choices.origins, probs * choices.expected(values))

    return solve_discounted(later, rewards, choices.mdp.model.settings.discount, precision)


def solve_discounted(
    step: Callable[[np.ndarray], np.ndarray], rewards: np.ndarray, discount: float, precision: float
) -> np.ndarray:
    """Solve x = rewards + discount * step(x), for a transition matrix or its transpose."""
    size = len(rewards)

    def apply(values: np.ndarray) -> np.ndarray:
        return values - discount * step(values)

    operator = LinearOperator((size, size), apply, dtype=float)
    # Rounding errors grow with the values, which reach 1 / (1 - gamma) times the rewards.
    precision = max(precision, 1e-14 / (1 - discount))
    values, unfinished = gmres(operator, rewards, rtol=precision, restart=KRYLOV_VECTORS, maxiter=5)
    # GMRES can stall on long cycles of states; successive approximation cannot.
    while unfinished:
        residual = rewards - apply(values)
        values += residual
        unfinished = np.abs(residual).max() > precision * np.abs(rewards).max()
    return values


def _possible_choices(
    model: TabularModel, policy: Policy, limits: Limits
) -> tuple[Choices, np.ndarray] | None:
    """What the policy may choose in each state, and with what probability."""
    try:
        mdp = CountMdp(model, limits)
        outcomes = policy.action_law(mdp.states(np.arange(mdp.n_states)))
        return None if outcomes is None else _listed(mdp, outcomes)
    except TooLargeError:
        return None


def _listed(mdp: CountMdp, outcomes: list[tuple[np.ndarray, Action]]) -> tuple[Choices, np.ndarray]:
    parts = []
    for prob, action in outcomes:
        rows = np.flatnonzero(prob > 0)
        parts.append((rows, prob[rows], action.major[rows], action.counts[rows]))
    origins, probs, major, counts = map(np.concatenate, zip(*parts, strict=True))
    mdp.model.check(mdp.states(origins), Action(major, counts))
    totals = np.bincount(origins, probs, minlength=mdp.n_states)
    if not np.allclose(totals, 1, atol=1e-4):
        raise ValueError("the probabilities of the policy's action_law do not sum to 1")
    # Networks give single-precision probabilities.
    return Choices(mdp, origins, Action(major, counts)), probs / totals[origins]
