"""Finding a method: one that any problem has, one of the problem's own, or a user's class."""

from collections.abc import Mapping
from typing import Any

from envs.errors import InputError, unknown_name
from envs.problems import PROBLEMS
from envs.scenario import Scenario
from envs.user_code import FORMS, Code, is_reference
from policies.agents.paper_settings import MlpSettings, PaperSettings
from policies.base import LabelledPolicy, Policy
from policies.method import Method, own_method

#: A method's name, `FILE.py:NAME`, `package.module:NAME`, a class, or any of those frozen.
Reference = str | type | Code

GENERAL = {
    "cp-drl": Method(
        "the paper's method: PPO on the sampler's parameters",
        "policies.agents.paper:paper_agent",
        PaperSettings,
        trained=True,
    ),
    "mlp": Method(
        "cp-drl with dense layers in place of the graph network",
        "policies.agents.paper:mlp_agent",
        MlpSettings,
        trained=True,
    ),
    "random": Method(
        "the sampler with uniformly random parameters", "policies.parameters:RandomPolicy"
    ),
}


def problem_methods(problem: str) -> dict[str, Method]:
    """Those in the problem's own `methods.py` come first, and replace general ones."""
    own = getattr(PROBLEMS[problem].part("policies", "methods"), "METHODS", {})
    return own | {name: method for name, method in GENERAL.items() if name not in own}


def method_summaries() -> dict[str, str]:
    return {n: method.summary for p in PROBLEMS for n, method in problem_methods(p).items()}


def find_method(reference: Reference, scenario: Scenario) -> Method:
    """A user's code runs here. Ours is not even imported."""
    if is_reference(reference):
        code = Code.freeze(reference)
        return Method("a user's own", code, *own_method(code))
    fitting = problem_methods(scenario.problem)
    if reference in fitting:
        return fitting[str(reference)]
    if reference not in method_summaries():
        cause = unknown_name("method", reference, method_summaries())
        raise InputError(cause if cause.endswith("?") else f"{cause}, or give {FORMS}")
    raise InputError(
        f"method '{reference}' does not apply to {scenario.source}; "
        f"choose from {', '.join(fitting)}"
    )


def untrained_policy(
    reference: Reference, scenario: Scenario, settings: Mapping[str, Any] | None = None
) -> Policy | LabelledPolicy:
    method = find_method(reference, scenario)
    name = str(method.code or reference)
    if method.trained:
        raise InputError(f"method '{name}' needs training: run `train`, then give its run folder")
    return method.build(scenario, method.settings.parse(settings or {}, name))
