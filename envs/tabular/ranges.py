"""The values that a tabular problem's figures can take."""

from math import inf
from typing import Any

from envs.tabular.model import TabularModel


def ranges(model: TabularModel) -> dict[str, Any]:
    """The fields of `envs.ranges.Ranges`."""
    tables, fleet = model.tables, model.settings.fleet
    own = tables.rewards[:, :, model.rules.allowed]
    platform = tables.platform_rewards[:, :, None, None] + fleet * tables.platform_pair_rewards
    # A subclass that computes the platform's reward states only how high it goes.
    tabled = type(model).platform_reward is TabularModel.platform_reward
    budgets = zip(tables.resource_names, model.budget_table(fleet).max(axis=0), strict=True)
    highest = platform.max() + model.untabled_reward_limit(fleet)
    return {
        "participant": (own.min(), own.max()),
        "platform": (platform.min() if tabled else -inf, highest),
        "operations": {f"{name}_used": (0, budget) for name, budget in budgets},
        "observations": (0, inf),
    }
