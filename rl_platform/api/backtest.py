"""`rl_platform.backtest`: the `backtest` command as a function."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rl_platform.inputs.arguments import with_fleet
from rl_platform.inputs.rivals import find_rivals
from rl_platform.terminal.console import notes
from rl_platform.terminal.progress import ProgressBars
from tuning.backtest import summary
from tuning.backtest.days import Replayer
from tuning.backtest.replay import Replay, replay_of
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
    unmarked_times: str | None = None,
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
    methods = [method] if isinstance(method, str | Path | type) else list(method or ())
    return run_backtest(
        source,
        methods,
        with_fleet(settings, fleet),
        seed,
        trips=[fspath(file) for file in files],
        dates=dates,
        weekday=weekday,
        columns=columns and dict(columns),
        date_order=date_order,
        timezone=timezone,
        unmarked_times=unmarked_times,
        replays=replays,
        disaggregation=disaggregation,
    )[0]


def run_backtest(
    source: str | Path, methods: Sequence[Any], changes: dict[str, Any], seed: int, **options: Any
) -> tuple[dict[str, Any], Replay]:
    """The result, and the `Replay` that labels its figures. options: `BacktestSettings`."""
    asked = BacktestSettings.parse(options, "backtest")
    scenario, rivals = find_rivals(source, methods, changes)
    replay = replay_of(scenario)
    check_evaluation(scenario)
    with ProgressBars() as bars, threadpool_limits(1):
        recording = asked.read(scenario, progress=bars.reading_in_turn())
        replayers = {
            name: Replayer(scenario, build(), asked.replays, seed, asked.disaggregation)
            for name, build in rivals.items()
        }
        days: dict[str, list[dict[str, Any]]] = {name: [] for name in rivals}
        for done, day in enumerate(recording.days):
            bars.show("Replaying the days", done, len(recording.days))
            for name, replayer in replayers.items():
                days[name].append(replayer.replay(day))
        results = {
            name: summary.values_and_intervals(summary.means(replay, own))
            | replayers[name].result(own)
            for name, own in days.items()
        }
    differences = [
        {
            "method": one,
            "against": other,
            "days_ahead": summary.days_ahead(days[one], days[other]),
            **summary.values_and_intervals(summary.differences(replay, days[one], days[other])),
        }
        for one, other in combinations(days, 2)
    ]
    first = next(iter(results))
    warnings = [*recording.warnings, *summary.day_warnings(replay, days[first])]
    for warning in warnings:
        notes.print(f"warning: {warning}")
    return {
        "scenario": scenario.name,
        "fleet": scenario.settings.fleet,
        "replays": asked.replays,
        "seed": seed,
        "method": first,
        "days": days[first],
        "methods": results,
        "differences": differences,
        "dropped": dict(recording.dropped),
        "warnings": warnings,
        "notes": list(replay.caveats),
    }, replay
