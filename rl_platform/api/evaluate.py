"""`rl_platform.evaluate`: the `evaluate` command as a function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rl_platform.inputs.policy_source import find_policy
from tuning.evaluation import check_evaluation, evaluate_policy


def evaluate(
    source: str | Path,
    method: str | type | None = None,
    *,
    fleet: int | None = None,
    settings: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    disaggregation: str | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Score a run folder's policy, or an untrained `method` on a scenario, on held-out episodes.

    Returns what `rl-platform evaluate --json` prints. `settings` changes the scenario's, and an
    untrained method's own.
    """
    found = find_policy(source, method, fleet, settings)
    check_evaluation(found.scenario, episodes, disaggregation)
    result = evaluate_policy(
        found.scenario, found.build(), episodes=episodes, seed=seed, disaggregation=disaggregation
    )
    del result["trace"]
    return {"method": found.method, **result}
