"""`rl_platform.backtest`: the `backtest` command as a function."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from envs.scenarios.scenario import Scenario
from rl_platform.inputs.arguments import with_fleet
from rl_platform.inputs.rivals import Builder, find_rivals
from rl_platform.terminal.console import notes
from rl_platform.terminal.progress import ProgressBars
from tuning.backtest import summary
from tuning.backtest.days import Replayer
from tuning.backtest.recording import Recording
from tuning.backtest.replay import replay_of
from tuning.backtest.settings import DEFAULT_REPLAYS, BacktestSettings
from tuning.evaluation import check_evaluation

File = str | PathLike[str]


def backtest(
    source: str | Path,
    method: str | Path | type | Sequence[str | Path | type] | None = None,
    *,
    trips: File | Sequence[File],
    dates: str | None = None,
    weekday: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    fleet: int | None = None,
    settings: Mapping[str, Any] | None = None,
    replays: int = DEFAULT_REPLAYS,
    disaggregation: str | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Replay the days in `trips` with a run folder's policy and each `method`, and compare them.

    A method is an untrained one or another run folder; all act in the scenario of `source`.
    Returns what `rl-platform backtest --json` prints. Warnings go to standard error too.
    """
    files = [trips] if isinstance(trips, str | PathLike) else trips
    asked = BacktestSettings.parse(
        {
            "trips": [fspath(file) for file in files],
            "dates": dates,
            "weekday": weekday,
            "columns": columns and dict(columns),
            "date_order": date_order,
            "timezone": timezone,
            "replays": replays,
            "disaggregation": disaggregation,
        },
        "backtest",
    )
    methods = [method] if isinstance(method, str | Path | type) else list(method or ())
    scenario, rivals = find_rivals(source, methods, with_fleet(settings, fleet))
    caveats = replay_of(scenario).caveats
    check_evaluation(scenario)
    with ProgressBars() as transfers, threadpool_limits(1):
        recording = asked.read(scenario, progress=transfers.reading_in_turn())
        results = _replay(scenario, rivals, recording, asked, seed, transfers)
    first = next(iter(results))
    warnings = [*recording.warnings, *summary.day_warnings(results[first]["days"])]
    for warning in warnings:
        notes.print(f"warning: {warning}")
    return {
        "scenario": scenario.name,
        "fleet": scenario.settings.fleet,
        "replays": asked.replays,
        "seed": seed,
        "method": first,
        "days": results[first]["days"],
        "methods": results,
        "differences": [_compared(results, *pair) for pair in combinations(results, 2)],
        "dropped": dict(recording.dropped),
        "warnings": warnings,
        "notes": list(caveats),
    }


def _replay(
    scenario: Scenario,
    rivals: Mapping[str, Builder],
    recording: Recording,
    asked: BacktestSettings,
    seed: int,
    transfers: ProgressBars,
) -> dict[str, dict[str, Any]]:
    replayers = {
        name: Replayer(scenario, build(), asked.replays, seed, asked.disaggregation)
        for name, build in rivals.items()
    }
    days: dict[str, list[dict[str, Any]]] = {name: [] for name in rivals}
    for done, day in enumerate(recording.days):
        transfers.show("Replaying the days", done, len(recording.days))
        for name, replayer in replayers.items():
            days[name].append(replayer.replay(day))
    return {
        name: summary.values_and_intervals(summary.means(days[name])) | replayer.result(days[name])
        for name, replayer in replayers.items()
    }


def _compared(results: Mapping[str, Any], first: str, second: str) -> dict[str, Any]:
    days = results[first]["days"], results[second]["days"]
    return {
        "method": first,
        "against": second,
        "days_ahead": summary.days_ahead(*days),
        **summary.values_and_intervals(summary.differences(*days)),
    }
