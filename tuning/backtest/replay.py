"""What a backtest needs of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.scenarios.scenario import Scenario
from tuning.backtest.recording import RecordedDay, Recording
from tuning.problems import FAMILIES


class Replay(ABC):
    """Reads a problem's records as days, and turns each day into a model that policies act in."""

    #: What a replay cannot know. Every result carries these sentences.
    caveats: tuple[str, ...]

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abstractmethod
    def read(self, files: Sequence[Path], **options: Any) -> Recording:
        """The days in the files, on the scenario's own steps."""

    @abstractmethod
    def world(self, day: RecordedDay) -> Any:
        """The scenario's model, with the day's records in place of simulated demand."""

    @abstractmethod
    def hindsight(self, day: RecordedDay) -> float:
        """An upper bound on the day's expected profit, even for a policy that knows the day."""


def replay_of(scenario: Scenario) -> Replay:
    own = FAMILIES[scenario.kind.family].replay
    if own is None:
        raise InputError(
            f"{scenario.source}: a backtest replays recorded trips, and a {scenario.problem} "
            "problem has none; `evaluate` scores a policy on simulated episodes"
        )
    return own.load()(scenario)
