"""Add up batches of labelled episodes without keeping every participant's every episode."""

from collections import defaultdict
from typing import Any

import numpy as np

from envs.fairness import MEASURES, OutsideDomainError, gini_dispersion
from envs.model import CountModel
from envs.traces import PERCENTS
from policies.rollout import LabelledEpisodes
from tuning.evaluation.estimates import Estimate, mean_estimate, ratio_estimate, welfare_estimate

#: Participants' values are kept as sums over at most this many groups of episodes.
MAX_GROUPS = 50
REPORTED_PERCENTS = (0, 5, 25, 50, 75, 95, 100)


class Tally:
    def __init__(self, model: CountModel, episodes: int) -> None:
        self._model = model
        self._groups = np.arange(episodes) % MAX_GROUPS
        self._value_sums = np.zeros((min(episodes, MAX_GROUPS), model.settings.fleet))
        self._percentile_sums = np.zeros(len(PERCENTS))
        self._figures: dict[str, list[np.ndarray]] = defaultdict(list)
        self._operations: dict[str, list[np.ndarray]] = defaultdict(list)
        self._seen = 0
        self.policy_seconds = 0.0
        #: Why some figures are missing.
        self.notes: list[str] = []

    def add(self, batch: LabelledEpisodes) -> None:
        size = len(batch.values)
        np.add.at(self._value_sums, self._groups[self._seen : self._seen + size], batch.values)
        self._seen += size
        self._percentile_sums += np.percentile(batch.earnings, PERCENTS, axis=1).sum(axis=1)
        self.policy_seconds += batch.policy_seconds
        figures = {
            "platform": batch.platform,
            "participant": batch.participant,
            "day_platform": batch.day_platform,
            "day_participant": batch.day_participant,
            "dispersion": gini_dispersion(batch.earnings),
            "worst": batch.earnings.min(axis=1),
        }
        for kept, new in ((self._figures, figures), (self._operations, batch.operations)):
            for name, figure in new.items():
                kept[name].append(figure)

    def _episodes(self, name: str) -> np.ndarray:
        return np.concatenate(self._figures[name])

    @property
    def objectives(self) -> np.ndarray:
        """Each episode's objective by mean welfare."""
        return self._model.objective(self._episodes("platform"), self._episodes("participant"))

    @property
    def earnings_percentiles(self) -> np.ndarray:
        """Percentiles 0..100 of the participants' earnings in a day, averaged over days."""
        return self._percentile_sums / self._seen

    @property
    def earnings_quantiles(self) -> dict[str, float]:
        percentiles = self.earnings_percentiles
        return {f"p{percent}": float(percentiles[percent]) for percent in REPORTED_PERCENTS}

    def estimates(self) -> dict[str, Any]:
        """Every figure that has an interval, as an `Estimate` under its key in the result."""
        platform, earnings = self._episodes("day_platform"), self._episodes("day_participant")
        if earnings.mean() <= 0:
            self.notes.append(
                "day_gini and day_worst_to_mean are undefined: the mean participant earns "
                f"{earnings.mean():.4g} in a day, and they need a positive mean."
            )
        return {
            **self._welfare_and_objective(),
            "platform_value": mean_estimate(self._episodes("platform")),
            "operations": {
                name: mean_estimate(np.concatenate(parts))
                for name, parts in self._operations.items()
            },
            "day": {
                "profit": mean_estimate(platform + self._model.settings.fleet * earnings),
                "platform": mean_estimate(platform),
                "participant": mean_estimate(earnings),
                "objective": mean_estimate(self._model.objective(platform, earnings)),
            },
            "day_gini": ratio_estimate(self._episodes("dispersion"), earnings),
            "day_worst_to_mean": ratio_estimate(self._episodes("worst"), earnings),
        }

    def _welfare_and_objective(self) -> dict[str, dict[str, Estimate]]:
        sizes = np.bincount(self._groups)
        values = self._value_sums / sizes[:, None]
        platform = np.bincount(self._groups, self._episodes("platform")) / sizes
        weight = self._model.settings.fairness_weight
        welfare = {"mean": mean_estimate(self._episodes("participant"))}
        objective = {"mean": mean_estimate(self.objectives)}
        undefined = defaultdict(list)
        for name, measure in MEASURES.items():
            if name in welfare:
                continue
            try:
                welfare[name] = welfare_estimate(measure, values, sizes, 0 * platform, 1)
                objective[name] = welfare_estimate(measure, values, sizes, platform, weight)
            except OutsideDomainError as error:
                welfare[name] = objective[name] = Estimate(None, None)
                undefined[str(error)].append(name)
        for cause, names in undefined.items():
            self.notes.append(f"{' and '.join(names)} are undefined: {cause}.")
        return {"objective": objective, "welfare": welfare}
