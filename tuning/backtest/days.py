"""One policy on one recorded day."""

from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from envs.core.model import Action, CountModel, State
from envs.fairness.measures import gini_dispersion
from envs.scenarios.scenario import Scenario
from policies.core.policy import LabelledPolicy, Policy
from policies.core.rollout import labelled_episodes
from tuning.backtest.recording import RecordedDay
from tuning.backtest.replay import replay_of
from tuning.evaluation.protocol import DecisionTimer, rule_for

#: Keeps its random numbers apart from those of training, searches and evaluation.
BACKTEST_STREAM = 3


class Replayer:
    """Replays days with one policy. A day's figures depend on no other day that is replayed.

    The policy was built for the scenario's own model, so it learns of a day only from its states.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy | LabelledPolicy,
        replays: int,
        seed: int,
        disaggregation: str | None = None,
    ) -> None:
        self._scenario, self._policy, self._replays, self._seed = scenario, policy, replays, seed
        self._rule = rule_for(policy, disaggregation)
        self._timer = DecisionTimer(scenario.settings.horizon)
        self._policy_seconds, self._decisions = 0.0, 0

    def replay(self, day: RecordedDay) -> dict[str, Any]:
        """The day's figures, as means over its replays."""
        scenario, replays, replay = self._scenario, self._replays, replay_of(self._scenario)
        world: CountModel = replay.world(day)
        counted, by_type = [], np.zeros(world.n_types)
        names = scenario.settings.type_names

        def watch(state: State, participants: np.ndarray, action: Action) -> None:
            counted.append(replay.count(world, state, action))
            if names:
                by_type[:] += world.type_rewards(state, action).sum(axis=0) / replays
            self._timer.record(state, participants)

        ordinal = date.fromisoformat(day.date).toordinal()
        seeds = np.random.SeedSequence([self._seed, BACKTEST_STREAM, ordinal])
        batches = list(labelled_episodes(world, self._policy, self._rule, replays, seeds, watch))
        platform = _mean(batch.day_platform for batch in batches)
        earnings = _mean(batch.day_participant for batch in batches)
        dispersion = _mean(gini_dispersion(batch.earnings) for batch in batches)
        self._policy_seconds += sum(batch.policy_seconds for batch in batches)
        self._decisions += replays * scenario.settings.horizon
        return {
            "date": day.date,
            "calibrated": day.calibrated,
            **replay.measure(world, np.sum(counted, axis=0, dtype=float), replays),
            "gini": dispersion / earnings if earnings > 0 else None,
            "profit": platform + scenario.settings.fleet * earnings,
            "platform": platform,
            "types": dict(zip(names, by_type.tolist(), strict=False)),
            "objective": _mean(world.objective(b.platform, b.participant) for b in batches),
            "hindsight": replay.hindsight(world),
        }

    def result(self, days: list[dict[str, Any]]) -> dict[str, Any]:
        """`days`, from `replay`, with the rule and the time that a decision takes."""
        labelled = isinstance(self._policy, LabelledPolicy)
        return {
            "disaggregation": None if labelled else self._rule.name,
            "decision_ms": 1e3 * self._timer.median_seconds(self._policy),
            "batched_decision_ms": 1e3 * self._policy_seconds / self._decisions,
            "days": days,
        }


def _mean(parts: Iterable[np.ndarray]) -> float:
    return float(np.concatenate(list(parts)).mean())
