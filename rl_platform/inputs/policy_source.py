"""Where a policy comes from: a run folder, or a scenario and an untrained method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from envs.errors import InputError, unknown_name
from envs.scenarios.scenario import Scenario, bundled_scenarios, load_scenario
from policies.core.policy import LabelledPolicy, Policy
from policies.registry import Reference, find_method, untrained_policy
from rl_platform.inputs.arguments import with_fleet
from tuning.runs.folder import RunFolder
from tuning.runs.spec import setting_names


@dataclass(frozen=True)
class PolicySource:
    """`build` may take seconds, so that callers can check the rest of their input first."""

    scenario: Scenario
    method: str
    build: Callable[[], Policy | LabelledPolicy]


def find_policy(
    source: str | Path,
    method: Reference | None,
    fleet: int | None,
    settings: Mapping[str, Any] | None,
) -> PolicySource:
    changes = with_fleet(settings, fleet)
    path, bundled = Path(source), str(source).lower() in bundled_scenarios()
    if method is not None:
        if path.is_dir() and not bundled:
            raise InputError(f"{source}: a run folder has its own method; leave out --method")
        return _untrained(load_scenario(source), method, changes)
    if not path.is_dir():
        if bundled or path.is_file():
            raise InputError(f"{source}: a scenario needs --method; otherwise give a run folder")
        raise InputError(f"{source}: no such run folder (for a scenario, add --method)")
    run = RunFolder(path)
    spec = run.spec()
    if spec.training is None:
        return _untrained(spec.scenario, spec.reference, dict(spec.agent or ()) | changes)
    scenario = spec.scenario.with_settings(changes)
    return PolicySource(scenario, spec.method, partial(run.load_policy, scenario))


def _untrained(scenario: Scenario, method: Reference, changes: dict[str, Any]) -> PolicySource:
    found = find_method(method, scenario)
    reference = found.code or str(method)
    known = setting_names(scenario, reference)
    for key in changes:
        if key not in known:
            raise InputError(f"{scenario.source}: {unknown_name('key', key, known)}")
    own = {key: changes.pop(key) for key in found.settings.model_fields if key in changes}
    scenario = scenario.with_settings(changes)
    build = partial(untrained_policy, reference, scenario, own)
    return PolicySource(scenario, str(reference), build)
