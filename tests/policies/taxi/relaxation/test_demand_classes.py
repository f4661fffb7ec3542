import numpy as np
import pytest

from envs.scenarios.scenario import load_scenario
from policies.problems import bounds_of
from policies.taxi.relaxation.bounds import demand_classes
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.market import market_of


def simulated_levels(model, days):
    rng = np.random.default_rng(0)
    hidden, levels = model.levels.first(days, rng), []
    for _ in range(model.settings.horizon):
        levels.append(model.levels.level(hidden))
        hidden = model.levels.following(hidden, rng)
    return np.array(levels).T


def midtown(**changes):
    varied = {"horizon": 10, "fleet": 8, "day_variation": 0.3, "drift": 0.3, "drift_minutes": 15}
    return load_scenario("nyc-midtown", varied | changes)


@pytest.mark.parametrize("changes", [{"discount": 0.7}, {"day_variation": 0, "discount": 1}])
def test_each_kind_has_the_moments_of_the_simulated_days_in_it(changes):
    model = midtown(**changes).model
    kinds, levels = demand_classes(model), simulated_levels(model, 200_000)
    weights = model.settings.discount ** np.arange(10) * model.base_rates.sum(axis=(1, 2))
    ends = np.cumsum([kind.probability for kind in kinds]) * len(levels)
    groups = np.split(levels[np.argsort(np.log(levels) @ weights)], ends[:-1].astype(int))
    assert len(kinds) > 3 and ends[-1] == pytest.approx(len(levels))
    for kind, days in zip(kinds, groups, strict=True):
        assert kind.levels == pytest.approx(days.mean(axis=0), rel=0.01)
        assert kind.variances == pytest.approx(days.var(axis=0) / kind.levels**2, rel=0.08)


def test_the_bound_lies_between_knowing_every_level_and_days_that_are_alike():
    scenario = midtown(patience=1)
    market, levels = market_of(scenario.model, 8), simulated_levels(scenario.model, 60)
    known = [newton.minimise(market.at_level(day), 1e-3).bound for day in levels]
    # The days' totals explain most of the sampling error, and their mean is known.
    rates = market.base_rates.sum(axis=(1, 2)) * market.discount ** np.arange(10)
    mean_known = np.polyfit((levels - 1) @ rates, known, 1)[1]
    bound = bounds_of(scenario).upper_bounds()["fluid"] / market.unit
    assert mean_known < bound < (mean_known + newton.minimise(market).bound) / 2
