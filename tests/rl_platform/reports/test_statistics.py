from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from rl_platform.reports.statistics import OBJECTIVE, difference, estimate, standing_scores
from rl_platform.reports.tables import Column, Table
from tuning.evaluation.estimates import mean_estimate


def seeds(values, figure=OBJECTIVE, first=0):
    return [
        SimpleNamespace(seed=seed, episodes=5, figures={figure: value}, intervals={})
        for seed, value in enumerate(values, first)
    ]


def test_pooling_gives_the_interval_of_all_episodes_even_where_a_seeds_own_was_cut():
    episodes = [[0, 0, 0, 9], [1, 0, 4, 2, 2, 7], [3, 5]]
    evaluations = seeds([np.mean(own) for own in episodes], "operations_lost")
    for evaluation, own in zip(evaluations, episodes, strict=True):
        cut = mean_estimate(np.array(own)).within(0, np.inf)
        evaluation.episodes, evaluation.intervals = len(own), {"operations_lost": cut.interval}
    expected = stats.ttest_1samp(np.concatenate(episodes), 0).confidence_interval()
    assert estimate(evaluations, "operations_lost", False).interval == pytest.approx(expected)


def test_a_counts_interval_stops_at_zero_and_is_shown_by_its_ends():
    lost = estimate(seeds([1.0, 3.0], "operations_lost"), "operations_lost", True)
    table = Table("name", "title", [Column("lost")], [[lost]])
    assert table.shown == [(("2.000", "(0.000 to 14.706)"),)]
    assert r"$2.000\ (0.000\mbox{ to }14.706)$" in table.to_latex()
    assert estimate(seeds([1.0, 3.0]), OBJECTIVE, True).interval[0] < 0


def test_trained_methods_with_no_seed_in_common_get_welchs_interval():
    first, second = [5.0, 7.0, 6.5], [1.0, 4.0, 2.0, 6.0]
    lead, _ = difference(seeds(first), seeds(second, first=3), trained=True)
    expected = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    assert lead.interval == pytest.approx(expected)


def test_a_method_does_not_lead_because_only_its_lucky_seed_has_finished():
    whole, begun = standing_scores([seeds([20.0, 10.0]), seeds([19.0])])
    assert whole - begun == pytest.approx(1)
