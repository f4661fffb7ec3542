"""Where a policy comes from: a run folder, or a scenario and an untrained method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.scenario import Scenario, bundled_scenarios, load_scenario
from policies.base import LabelledPolicy, Policy
from policies.methods import untrained_policy
from tuning.run_folder import RunFolder


@dataclass(frozen=True)
class PolicySource:
    """`build` may take seconds, so that callers can check the rest of their input first."""

    scenario: Scenario
    method: str
    build: Callable[[], Policy | LabelledPolicy]


def find_policy(
    source: str | Path, method: str | None, fleet: int | None, settings: Mapping[str, Any] | None
) -> PolicySource:
    changes = dict(settings or {})
    if fleet is not None and changes.setdefault("fleet", fleet) != fleet:
        raise InputError(f"fleet={fleet} and settings['fleet']={changes['fleet']} disagree")
    path, bundled = Path(source), str(source).lower() in bundled_scenarios()
    if method is not None:
        if path.is_dir() and not bundled:
            raise InputError(f"{source}: a run folder has its own method; leave out --method")
        scenario = load_scenario(source, changes)
        return PolicySource(scenario, method, partial(untrained_policy, method, scenario))
    if not path.is_dir():
        if bundled or path.is_file():
            raise InputError(f"{source}: a scenario needs --method; otherwise give a run folder")
        raise InputError(f"{source}: no such run folder (for a scenario, add --method)")
    run = RunFolder(path)
    spec = run.spec()
    scenario = spec.scenario.with_settings(changes)
    return PolicySource(scenario, spec.method, partial(run.load_policy, scenario))
