"""The values that a tabular problem's figures can take."""

from math import inf

from envs.ranges import NOT_NEGATIVE, Ranges
from envs.tabular.model import TabularModel


def ranges(model: TabularModel) -> Ranges:
    tables, fleet = model.tables, model.settings.fleet
    own = tables.rewards[:, :, model.rules.allowed]
    platform = tables.platform_rewards[:, :, None, None] + fleet * tables.platform_pair_rewards
    # A subclass that computes the platform's reward states only how high it goes.
    tabled = type(model).platform_reward is TabularModel.platform_reward
    budgets = zip(tables.resource_names, model.budget_table(fleet).max(axis=0), strict=True)
    return Ranges(
        participant=(own.min(), own.max()),
        platform=(
            platform.min() if tabled else -inf,
            platform.max() + model.untabled_reward_limit(fleet),
        ),
        operations={f"{name}_used": (0, budget) for name, budget in budgets},
        observations=NOT_NEGATIVE,
    )
