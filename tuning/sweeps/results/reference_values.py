"""The reference value of a problem: one bound for all its trials, whichever each recorded."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

from envs.scenarios.scenario import Scenario
from tuning.runs.spec import scenario_values
from tuning.sweeps.planning.plan import as_text


class ReferenceValue(NamedTuple):
    """A recorded bound. named: False for a result from before bounds had names."""

    value: float
    kind: str
    name: str | None
    named: bool = True

    @classmethod
    def of(cls, result: Mapping[str, Any]) -> Self | None:
        if result["bound"] is None:
            return None
        kind, name = result["bound_kind"], result.get("bound_name")
        # Before bounds had names, the only upper bound was the fluid one.
        earlier = "fluid" if kind == "upper_bound" else None
        return cls(float(result["bound"]), kind, name or earlier, bool(name))

    @property
    def words(self) -> str:
        return "optimum" if self.kind == "optimal" else f"{self.name} bound"


def common_reference(
    scenario: Scenario, recorded: Iterable[tuple[Mapping[str, Any], ReferenceValue | None]]
) -> ReferenceValue | None:
    """The tightest bound that holds for all, from each trial's settings and its own bound.

    A restriction on policies can lower a bound, so the loosest restriction's bound counts.
    """
    alike, restrictions = defaultdict(list), scenario.settings.policy_restrictions
    for settings, bound in recorded:
        if bound is not None:
            alike[as_text([settings.get(key) for key in restrictions])].append(bound)
    tightest = (min(own, key=lambda b: (not b.named, b.value)) for own in alike.values())
    return max(tightest, key=lambda bound: bound.value, default=None)


def problem_settings(scenario: Scenario, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a trial's `settings` that say which problem it faces.

    A trial that is older than a setting has the value of its frozen `scenario`.
    """
    resolved = scenario.settings.model_dump(mode="json") | scenario_values(scenario, settings)
    others = {"fleet", "train_fleets", *scenario.settings.policy_restrictions}
    return {key: value for key, value in resolved.items() if key not in others}
