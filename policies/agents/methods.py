"""The methods that run on any problem. Reading this imports none of them."""

from collections.abc import Mapping

from policies.agents.settings import MlpSettings, PaperSettings
from policies.core.method import Method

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
        "the sampler with uniformly random parameters", "policies.sampler.parameters:RandomPolicy"
    ),
}


def with_general_methods(own: Mapping[str, Method]) -> dict[str, Method]:
    """A problem's `own` methods, and then the general ones that they do not replace."""
    return {**own, **{name: method for name, method in GENERAL.items() if name not in own}}
