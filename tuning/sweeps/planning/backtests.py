"""Reading the recorded days that a sweep's trials will replay, when the sweep is planned."""

from pathlib import Path
from typing import Any

from envs.scenarios.scenario import Scenario
from tuning.backtest.recording import Recording
from tuning.backtest.settings import BacktestSettings
from tuning.runs.spec import RunSpec
from tuning.sweeps.planning.definition import Block, located


class BacktestPlanner:
    """Reads the trips that a sweep's blocks name, once for each way to read them.

    folder: where their paths start.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.recordings: dict[str, Recording] = {}

    def plan(
        self, block: Block, scenario: Scenario, spec: RunSpec
    ) -> tuple[dict[str, Any] | None, int]:
        """A trial's `backtest`, and the number of its days. `scenario` is the block's."""
        if not (section := block.resolved.backtest):
            return None, 0
        source, horizon = f"{block.source}: backtest", spec.scenario.settings.horizon
        asked = BacktestSettings.parse(section, source)
        key = f"{scenario.fingerprint} {horizon} {asked.model_dump_json()}"
        if key not in self.recordings:
            with located(source):
                planned = scenario.with_settings({"horizon": horizon})
                self.recordings[key] = asked.read(planned, self._folder)
        recording = self.recordings[key]
        own = asked.model_dump(include={"replays", "disaggregation"})
        return {"days": recording.digest, **own}, len(recording.days)
