"""Everything that defines a run, resolved and checked before torch or Ray is imported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field

from envs.episodes import largest_batch
from envs.errors import InputError, unknown_name
from envs.scenario import Scenario
from envs.settings import FleetSize, Settings
from policies.agents.settings import AgentSettings
from policies.methods import find_method
from tuning.evaluation import check_evaluation
from tuning.settings import TrainingSettings, preset_values

MAX_STEPS = 10**10


class EvaluationSettings(Settings):
    """A run ends with one evaluation for each fleet size and rule."""

    episodes: int | None = None
    fleets: tuple[FleetSize, ...] | None = Field(None, min_length=1)
    disaggregations: tuple[str, ...] | None = Field(None, min_length=1)


@dataclass(frozen=True)
class RunSpec:
    """An untrained method has no `training` and no `agent`, and 0 steps."""

    scenario: Scenario
    method: str
    seed: int
    steps: int
    training: TrainingSettings | None
    agent: AgentSettings | None
    evaluation: EvaluationSettings

    def to_json(self) -> dict[str, Any]:
        """All but the scenario."""
        parts = {"training": self.training, "agent": self.agent, "evaluation": self.evaluation}
        dumped = {name: part and part.model_dump(mode="json") for name, part in parts.items()}
        return {"method": self.method, "seed": self.seed, "steps": self.steps, **dumped}

    @classmethod
    def from_json(cls, body: Mapping[str, Any], scenario: Scenario, source: str) -> Self:
        def field(name: str, kind: type) -> Any:
            if not isinstance(body.get(name), kind):
                raise InputError(f"{source}: {name}: missing or damaged")
            return body[name]

        method, training, agent = find_method(field("method", str), scenario), None, None
        if method.trained:
            training = TrainingSettings.parse(field("training", dict), source)
            agent = method.settings(scenario.model).parse(field("agent", dict), source)
        evaluation = EvaluationSettings.parse(field("evaluation", dict), source)
        seed, steps = field("seed", int), field("steps", int)
        return cls(scenario, body["method"], seed, steps, training, agent, evaluation)

    def flat(self) -> dict[str, Any]:
        """Every setting under the name that a user gives it."""
        body = self.to_json()
        evaluation = {f"evaluation.{key}": value for key, value in body.pop("evaluation").items()}
        own = (body.pop("training") or {}) | (body.pop("agent") or {})
        return body | self.scenario.settings.model_dump(mode="json") | own | evaluation


def setting_names(scenario: Scenario, method: str) -> set[str]:
    """The settings that `plan_run` takes as changes."""
    found, names = find_method(method, scenario), set(type(scenario.settings).model_fields)
    if found.trained:
        names |= {*TrainingSettings.model_fields, *found.settings(scenario.model).model_fields}
    return names


def plan_run(
    scenario: Scenario,
    method: str,
    *,
    seed: int = 0,
    steps: int | None = None,
    changes: Mapping[str, Any] | None = None,
    evaluation: Mapping[str, Any] | None = None,
) -> RunSpec:
    """Resolve a run. `changes` may hold settings of the scenario, the training and the network."""
    changes, known = dict(changes or {}), setting_names(scenario, method)
    for key in changes:
        if key not in known:
            raise InputError(f"{scenario.source}, {method}: {unknown_name('setting', key, known)}")
    scenario = scenario.with_settings(_those_of(type(scenario.settings), changes))
    found = find_method(method, scenario)
    evaluated = EvaluationSettings.parse(evaluation or {}, "evaluation")
    for fleet in evaluated.fleets or [scenario.settings.fleet]:
        for rule in evaluated.disaggregations or [None]:
            check_evaluation(scenario.with_settings({"fleet": fleet}), evaluated.episodes, rule)
    if not found.trained:
        return RunSpec(scenario, method, seed, 0, None, None, evaluated)

    values = preset_values(changes.get("preset", "default"), method, scenario.model) | changes
    steps = values["steps"] if steps is None else steps
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(f"steps: must be from 1 to {MAX_STEPS:,}, not {steps:,}")
    training = TrainingSettings.parse(_those_of(TrainingSettings, values), "training")
    _check_sizes(training, scenario)
    kind = found.settings(scenario.model)
    agent = kind.parse(_those_of(kind, values), method)
    agent.check_fits(scenario.model)
    return RunSpec(scenario, method, seed, steps, training, agent, evaluated)


def _those_of(kind: type[Settings], values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in kind.model_fields}


def _check_sizes(training: TrainingSettings, scenario: Scenario) -> None:
    most = largest_batch(scenario.model)
    if training.batch > most:
        raise InputError(
            f"training: environments x rollout_steps is {training.batch:,}; "
            f"{scenario.source} allows at most {most:,}"
        )
    if training.env_runners > training.environments:
        raise InputError("training: env_runners: more than there are environments to share")
    if training.learners > min(training.minibatch, training.batch) // 2:
        raise InputError("training: learners: each needs at least two steps of a minibatch")
