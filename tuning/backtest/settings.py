"""What a backtest is asked for, by the command or by a sweep's `backtest` section."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from envs.core.settings import Settings
from envs.fairness.disaggregation import find_rule
from envs.scenarios.scenario import Scenario
from tuning.backtest.recording import Recording
from tuning.backtest.replay import replay_of

DEFAULT_REPLAYS = 8
MAX_REPLAYS = 10_000


class BacktestSettings(Settings):
    """All but `replays` and `disaggregation` say how to read the trips, as for `calibrate`."""

    trips: tuple[str, ...] = Field(min_length=1, description="files of records: Parquet or CSV")
    dates: str | None = Field(None, description="FIRST:LAST, both included; by default all")
    weekday: str | None = Field(None, description="such as mon-fri; by default the scenario's")
    columns: dict[str, str] | None = Field(None, description="each role's column, if it differs")
    date_order: Literal["mdy", "dmy"] | None = Field(None, description="for ambiguous dates")
    timezone: str | None = Field(None, description="the local time zone, for times in UTC")
    unmarked_times: Literal["local", "utc"] | None = Field(
        None, description="the zone of times that name none; by default the scenario's"
    )
    replays: int = Field(DEFAULT_REPLAYS, ge=1, le=MAX_REPLAYS, description="replays of each day")
    disaggregation: str | None = Field(None, description="the rule for who gets which action")

    @field_validator("trips", mode="before")
    @classmethod
    def _list_trips(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("dates", mode="before")
    @classmethod
    def _spell_dates(cls, value: Any) -> Any:
        """YAML reads one day as a date, and one year as a number."""
        return str(value) if isinstance(value, date | int) else value

    @field_validator("disaggregation")
    @classmethod
    def _known_rule(cls, name: str | None) -> str | None:
        return name and find_rule(name).name

    def read(
        self,
        scenario: Scenario,
        folder: Path = Path(),
        progress: Callable[[int, float], None] = lambda file, share: None,
    ) -> Recording:
        """The recorded days, on the scenario's own steps. Paths start from `folder`."""
        files = [folder / Path(name).expanduser() for name in self.trips]
        options = self.model_dump(exclude={"trips", "replays", "disaggregation"})
        return replay_of(scenario).read(files, progress=progress, **options)
