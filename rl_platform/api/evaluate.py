"""`rl_platform.evaluate`: the `evaluate` command as a function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rl_platform.inputs.arguments import with_fleet
from rl_platform.inputs.rivals import find_policy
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

    Returns what `rl-platform evaluate --json` prints. `settings` changes those of the scenario and
    of an untrained method.
    """
    scenario, name, build = find_policy(source, method, with_fleet(settings, fleet))
    check_evaluation(scenario, episodes, disaggregation)
    result = evaluate_policy(
        scenario, build(), episodes=episodes, seed=seed, disaggregation=disaggregation
    )
    del result["trace"]
    return {"method": name, **result}
