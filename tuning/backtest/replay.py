"""What a backtest needs of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from envs.core.model import Action, CountModel, State
from envs.core.ranges import ANY, NOT_NEGATIVE, Range
from envs.errors import InputError
from envs.scenarios.scenario import Scenario
from tuning.backtest.recording import RecordedDay, Recording
from tuning.problems import FAMILIES

World = TypeVar("World", bound=CountModel)
#: Each replayed day's figures, by key.
Days = Sequence[Mapping[str, Any]]


class DayFigure(NamedTuple):
    """A figure of a replayed day that depends on the policy. Its intervals are cut to `limits`."""

    limits: Range = ANY
    #: Its column in the terminal and in the report. Without a heading, it is left out there.
    heading: str = ""
    report_heading: str = ""
    format: str = ",.1f"


class Replay(ABC, Generic[World]):
    """Reads a problem's records as days, and turns each day into a model that policies act in."""

    #: What a replay cannot know. Every result carries these sentences.
    caveats: tuple[str, ...]
    #: The key in `measure` that counts a day's records. Tables show it beside the date.
    size_key: str
    #: The keys in `measure` that depend on the policy.
    own_figures: Mapping[str, DayFigure]

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @property
    def figures(self) -> dict[str, DayFigure]:
        """The problem's own figures, and those that every problem has."""
        return {
            "profit": DayFigure(ANY, "profit", "profit"),
            "platform": DayFigure(),
            "objective": DayFigure(),
            **self.own_figures,
            "gini": DayFigure(NOT_NEGATIVE, "Gini", "Gini index", ".3f"),
        }

    @abstractmethod
    def read(self, files: Sequence[Path], **options: Any) -> Recording:
        """The days in the files, on the scenario's own steps."""

    @abstractmethod
    def world(self, day: RecordedDay) -> World:
        """The scenario's model, with the day's records in place of simulated demand."""

    @abstractmethod
    def hindsight(self, world: World) -> float:
        """An upper bound on the day's expected profit, even for a policy that knows the day."""

    @abstractmethod
    def count(self, world: World, state: State, action: Action) -> np.ndarray:
        """One step's part of the totals that `measure` needs, summed over the batch."""

    @abstractmethod
    def measure(self, world: World, totals: np.ndarray, replays: int) -> dict[str, float | None]:
        """The day's own figures, from `count` summed over all steps of so many replays."""

    def warnings(self, days: Days) -> list[str]:
        """Reasons to doubt a result on these days."""
        return []


def replay_of(scenario: Scenario) -> Replay[Any]:
    own = FAMILIES[scenario.kind.family].replay
    if own is None:
        raise InputError(
            f"{scenario.source}: a backtest replays recorded trips, and a {scenario.problem} "
            "problem has none; `evaluate` scores a policy on simulated episodes"
        )
    return own.load()(scenario)
