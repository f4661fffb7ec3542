"""The methods by name. Looking one up imports neither torch nor Ray."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from envs.errors import InputError, unknown_name
from envs.model import CountModel
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from envs.taxi.model import TaxiModel
from policies.agents.settings import AgentSettings, LabelledSettings, PaperSettings, ZoneSettings
from policies.base import LabelledPolicy, Policy


@dataclass(frozen=True)
class Method:
    """makers: for each kind of model, the `module:name` of what builds the method.

    An untrained method's maker takes the scenario and returns the policy. A trained method's
    takes the scenario and the agent settings, and returns the agent.
    agent_settings: for each kind of model, the class of those settings.
    """

    summary: str
    makers: dict[type, str]
    agent_settings: dict[type, type[AgentSettings]] = field(default_factory=dict)

    @property
    def trained(self) -> bool:
        return bool(self.agent_settings)

    def settings(self, model: CountModel) -> type[AgentSettings]:
        return next(own for kind, own in self.agent_settings.items() if isinstance(model, kind))

    def maker(self, model: CountModel) -> Callable[..., Any]:
        target = next(path for kind, path in self.makers.items() if isinstance(model, kind))
        module, name = target.split(":")
        return getattr(import_module(f"policies.{module}"), name)

    def applies_to(self, model: CountModel) -> bool:
        return isinstance(model, tuple(self.makers))


METHODS = {
    "cp-direct": Method(
        "PPO on the exact likelihood of the count draws",
        {
            TaxiModel: "agents.zones:ZoneAgent",
            TabularModel: "agents.direct:DirectAgent",
        },
        {TaxiModel: ZoneSettings, TabularModel: AgentSettings},
    ),
    "cp-drl": Method(
        "the paper's method: PPO on the sampler's parameters",
        {CountModel: "agents.paper:paper_agent"},
        {CountModel: PaperSettings},
    ),
    "mlp": Method(
        "cp-drl with dense layers in place of the graph network",
        {CountModel: "agents.paper:mlp_agent"},
        {CountModel: PaperSettings},
    ),
    "v-drl": Method(
        "PPO on labelled participants",
        {TabularModel: "agents.vanilla:VanillaAgent"},
        {CountModel: LabelledSettings},
    ),
    "cp-alp": Method(
        "learned prices, and a myopic assignment LP in each step",
        {TaxiModel: "agents.paper:assignment_agent"},
        {CountModel: PaperSettings},
    ),
    "opt": Method("the exact optimum", {TabularModel: "exact.optimal:optimal_policy"}),
    "whittle": Method("the Whittle index policy", {TabularModel: "tabular.whittle:WhittlePolicy"}),
    "fluid": Method(
        "the upper bound's plan as a feedback policy",
        {TaxiModel: "taxi.fluid:FluidPolicy", TabularModel: "tabular.fluid:FluidPolicy"},
    ),
    "static": Method(
        "the best constant price, and no relocation", {TaxiModel: "taxi.static:static_policy"}
    ),
    "lif": Method("lowest income first", {TaxiModel: "taxi.greedy:lowest_income_first"}),
    "oft": Method("oldest first", {TabularModel: "tabular.heuristics:oldest_first"}),
    "myp": Method("the best immediate reward", {TabularModel: "tabular.heuristics:myopic"}),
    "eqr": Method("equal resources, in turn", {TabularModel: "tabular.heuristics:EqualResources"}),
    "random": Method(
        "the sampler with uniformly random parameters", {CountModel: "parameters:RandomPolicy"}
    ),
}


def find_method(name: str, scenario: Scenario) -> Method:
    """The method called `name`, if it applies to the scenario."""
    if name not in METHODS:
        raise InputError(unknown_name("method", name, METHODS))
    if not METHODS[name].applies_to(scenario.model):
        fitting = [other for other, entry in METHODS.items() if entry.applies_to(scenario.model)]
        raise InputError(
            f"method '{name}' does not apply to {scenario.source}; choose from {', '.join(fitting)}"
        )
    return METHODS[name]


def untrained_policy(name: str, scenario: Scenario) -> Policy | LabelledPolicy:
    method = find_method(name, scenario)
    if method.trained:
        raise InputError(f"method '{name}' needs training: run `train`, then give its run folder")
    return method.maker(scenario.model)(scenario)
