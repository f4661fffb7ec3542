"""Several policies in one scenario, from run folders and untrained methods."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from envs.errors import InputError, unknown_name
from envs.scenarios.scenario import Scenario, bundled_scenarios, load_scenario
from policies.core.method import Method
from policies.core.policy import LabelledPolicy, Policy
from policies.registry import Reference, find_method, method_summaries
from rl_platform.inputs.policy_source import find_policy
from tuning.runs.folder import RunFolder

#: Building can take seconds, so it waits until all input has been checked.
Builder = Callable[[], Policy | LabelledPolicy]


def find_rivals(
    source: str | Path, methods: Sequence[Any], changes: Mapping[str, Any]
) -> tuple[Scenario, dict[str, Builder]]:
    """The scenario, and each policy by name. A method's setting goes to those that take it."""
    if Path(source).is_dir() and str(source).lower() not in bundled_scenarios():
        spec = RunFolder(source).spec()
        # To name the run's own trained method asks for nothing more than the run.
        own = spec.method if spec.training is not None else None
        base, methods = spec.scenario, [Path(source), *(m for m in methods if m != own)]
    elif methods:
        base = load_scenario(source)
    else:
        base = find_policy(source, None, None, None).scenario  # It says what is missing.
    entries = [_entry(method, base) for method in methods]
    known, for_all = set(type(base.settings).model_fields), dict(changes)
    for key in changes:
        if any(key in entry.takes for entry in entries):
            del for_all[key]
        elif key not in known:
            known.update(*(entry.takes for entry in entries))
            raise InputError(f"{base.source}: {unknown_name('key', key, known)}")
    scenario = base.with_settings(for_all)
    rivals: dict[str, Builder] = {}
    for method, entry in zip(methods, entries, strict=True):
        name = str(method) if entry.name in rivals and _is_folder(method) else entry.name
        if name in rivals:
            raise InputError(f"method '{name}' is named twice")
        rivals[name] = entry.builder(scenario, changes)
    return scenario, rivals


@dataclass(frozen=True)
class _Trained:
    name: str
    run: RunFolder
    takes: Collection[str] = ()

    def builder(self, scenario: Scenario, changes: Mapping[str, Any]) -> Builder:
        return partial(self.run.load_policy, scenario)


@dataclass(frozen=True)
class _Untrained:
    """values: the method's settings in a run folder. takes: the names of all its settings."""

    name: str
    method: Method
    values: Mapping[str, Any]
    takes: Collection[str]

    def builder(self, scenario: Scenario, changes: Mapping[str, Any]) -> Builder:
        values = {**self.values, **{key: changes[key] for key in self.takes if key in changes}}
        return partial(self.method.build, scenario, self.method.settings.parse(values, self.name))


def _entry(given: Any, scenario: Scenario) -> _Trained | _Untrained:
    reference: Reference = given
    values: dict[str, Any] = {}
    if _is_folder(given):
        run = RunFolder(given)
        spec = run.spec()
        if (spec.scenario.problem, spec.scenario.data) != (scenario.problem, scenario.data):
            raise InputError(f"{given}: a run of another scenario than {scenario.name}")
        if spec.training is not None:
            return _Trained(spec.method, run)
        reference, values = spec.reference, dict(spec.agent or ())
    method = find_method(reference, scenario)
    name = str(method.code or reference)
    if method.trained:
        raise InputError(f"method '{name}' needs training: run `train`, then give its run folder")
    return _Untrained(name, method, values, method.settings.model_fields.keys())


def _is_folder(entry: Any) -> bool:
    """A method's name means the method, even beside a folder of that name."""
    if isinstance(entry, str):
        return entry not in method_summaries() and Path(entry).is_dir()
    return isinstance(entry, Path)
