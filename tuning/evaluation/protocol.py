"""The evaluation protocol: which episodes run, and what is reported about them."""

import time
from typing import Any

import numpy as np

from envs.disaggregation import RANDOM, Rule, find_rule
from envs.errors import InputError
from envs.model import Action, State
from envs.scenario import Scenario
from envs.traces import Trace, rounded
from envs.words import words_of
from policies.base import LabelledPolicy, Policy
from policies.bounds import best_bound, exact_objective
from policies.rollout import labelled_episodes
from tuning.evaluation.estimates import Estimate
from tuning.evaluation.tally import Tally
from tuning.evaluation.timing import DecisionTimer

#: Training draws from SeedSequence([seed, 0, ...]) and searches from [0, 1, ...].
EVALUATION_STREAM = 2
MAX_EVALUATED_FLEET = 100_000
MAX_EPISODES = 1_000_000
#: Large fleets get fewer episodes by default: about this many steps of one participant in all.
DEFAULT_PARTICIPANT_STEPS = 100_000_000
FEWEST_DEFAULT_EPISODES = 10
MAX_TRACED_EPISODES = 2000


def check_evaluation(
    scenario: Scenario, episodes: int | None = None, disaggregation: str | None = None
) -> None:
    """Raise `InputError` for what `evaluate_policy` would refuse, before any policy is built."""
    if scenario.settings.fleet > MAX_EVALUATED_FLEET:
        raise InputError(
            f"{scenario.source}: fleet: evaluation follows every participant and takes at most "
            f"{MAX_EVALUATED_FLEET:,}, not {scenario.settings.fleet:,}"
        )
    if episodes is not None and not 1 <= episodes <= MAX_EPISODES:
        raise InputError(f"episodes: must be from 1 to {MAX_EPISODES:,}, not {episodes:,}")
    if disaggregation is not None:
        find_rule(disaggregation)


def evaluate_policy(
    scenario: Scenario,
    policy: Policy | LabelledPolicy,
    *,
    episodes: int | None = None,
    seed: int = 0,
    disaggregation: str | None = None,
) -> dict[str, Any]:
    """The result that docs/evaluation.md describes, as JSON values.

    All but `timing` is the same for the same seed, and every policy meets the same demand.
    `disaggregation` defaults to the policy's own rule, or else `random`. A labelled policy assigns
    actions itself, so it ignores the rule and reports null.

    `trace` holds what reports draw:
    objectives: each episode's objective by mean welfare (the first 2,000), for paired differences.
    earnings_percentiles: percentiles 0..100 of the participants' earnings in a day.
    A problem's own `traces.py` may add keys.
    """
    check_evaluation(scenario, episodes, disaggregation)
    started = time.perf_counter()
    model, horizon = scenario.model, scenario.settings.horizon
    episodes = episodes or _default_episodes(scenario)
    labelled = isinstance(policy, LabelledPolicy)
    rule = find_rule(disaggregation or getattr(policy, "disaggregation", None) or RANDOM.name)
    trace = getattr(scenario.kind.part("envs", "traces"), "TRACE", Trace)(model)
    tally, timer = Tally(scenario, episodes), DecisionTimer(horizon)

    def watch(state: State, participants: np.ndarray, action: Action) -> None:
        trace.record(state, action)
        timer.record(state, participants)

    seeds = np.random.SeedSequence([seed, EVALUATION_STREAM])
    for batch in labelled_episodes(model, policy, rule, episodes, seeds, watch):
        tally.add(batch)
    estimates = tally.estimates()
    against_bound = _against_bound(scenario, policy, estimates["objective"]["mean"])
    notes = _caveats(scenario, None if labelled else rule, against_bound["bound"])
    return {
        "scenario": scenario.name,
        "problem": scenario.problem,
        "fleet": scenario.settings.fleet,
        "episodes": episodes,
        "seed": seed,
        "disaggregation": None if labelled else rule.name,
        **_part(estimates | against_bound, "value"),
        "day_quantiles": tally.earnings_quantiles,
        "intervals": _part(
            estimates | {"share_of_bound": against_bound["share_of_bound"]}, "interval"
        ),
        "notes": notes + tally.notes,
        "timing": {
            "decision_ms": 1e3 * timer.median_seconds(policy),
            "batched_decision_ms": 1e3 * tally.policy_seconds / (episodes * horizon),
            "seconds": time.perf_counter() - started,
        },
        "trace": {
            "objectives": rounded(tally.objectives[:MAX_TRACED_EPISODES], digits=7),
            "earnings_percentiles": rounded(tally.earnings_percentiles),
            **trace.to_json(),
        },
    }


def _default_episodes(scenario: Scenario) -> int:
    affordable = DEFAULT_PARTICIPANT_STEPS // (scenario.settings.fleet * scenario.settings.horizon)
    return min(scenario.model.evaluation_episodes, max(affordable, FEWEST_DEFAULT_EPISODES))


def _against_bound(
    scenario: Scenario, policy: Policy | LabelledPolicy, objective: Estimate
) -> dict[str, Any]:
    bound = best_bound(scenario)
    exact = exact_objective(scenario, policy) if isinstance(policy, Policy) else None

    scale = bound.value if bound and bound.value > 0 else None

    def share(value: float | None) -> float | None:
        return float(value / scale) if value is not None and scale else None

    interval = None
    if objective.interval and scale:
        interval = [float(end / scale) for end in objective.interval]
    return {
        "bound": bound and float(bound.value),
        "bound_kind": bound and bound.kind,
        "bound_name": bound and bound.name,
        "share_of_bound": Estimate(share(objective.value), interval).within(-np.inf, 1),
        "exact_objective": None if exact is None else float(exact),
        "exact_share_of_bound": share(exact),
    }


def _caveats(scenario: Scenario, rule: Rule | None, bound: float | None) -> list[str]:
    settings, one, notes = scenario.settings, words_of(scenario.problem).participant, []
    if rule and rule.random_ties and settings.fleet > 1:
        notes.append(
            f"Under {rule.name} disaggregation every {one} has the same expected value, so "
            "the gap between the mean and the other measures is sampling noise. It shrinks with "
            "more episodes."
        )
    left_out = settings.discount**settings.horizon
    if not scenario.model.ends_at_horizon and left_out > 1e-3:
        notes.append(
            f"Episodes stop after {settings.horizon} steps and leave out {left_out:.1%} of the "
            "discounted weight, while the bound and the exact objective cover an endless horizon."
        )
    if bound is None:
        notes.append("No bound is known for this problem, so there is no share of one.")
    elif bound <= 0:
        notes.append("share_of_bound is undefined: the bound is not positive.")
    return notes


def _part(tree: Any, field: str) -> Any:
    """`tree` with each `Estimate` replaced by its value or its interval."""
    if isinstance(tree, dict):
        return {name: _part(branch, field) for name, branch in tree.items()}
    return getattr(tree, field) if isinstance(tree, Estimate) else tree
