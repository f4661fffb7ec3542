"""`backtest`: replay recorded days with a run and with untrained methods."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from envs.errors import InputError
from rl_platform.cli.calibrate import (
    ColumnOption,
    DateOrderOption,
    TimezoneOption,
    UnmarkedTimesOption,
    named_columns,
    option,
)
from rl_platform.cli.options import (
    FleetOption,
    JsonOption,
    SeedOption,
    SetOption,
    SourceArgument,
    changed_settings,
    print_json,
)
from rl_platform.terminal.console import out

if TYPE_CHECKING:
    from tuning.backtest.replay import Replay


def backtest(
    source: SourceArgument,
    trips: Annotated[list[Path], option("FILE...", "Trip records: Parquet or CSV.")],
    # An option takes one value, so the files after the first arrive as arguments.
    more_trips: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")] = None,
    method: Annotated[
        list[str] | None,
        option("METHOD,...", "Untrained methods, FILE.py:NAME or other runs. May be repeated."),
    ] = None,
    dates: Annotated[
        str | None,
        option("FIRST:LAST", "Days, months or years, such as 2025-12-01:2025-12.  [default: all]"),
    ] = None,
    weekday: Annotated[
        str | None, option("DAYS", "Such as mon-fri or all.  [default: the scenario's]")
    ] = None,
    replays: Annotated[int, option("COUNT", "Replays of each day, 1 to 10,000.")] = 8,
    disaggregation: Annotated[
        str | None, option("RULE", "Who gets which action: random, lowest-index or lowest-income.")
    ] = None,
    column: ColumnOption = None,
    date_order: DateOrderOption = None,
    timezone: TimezoneOption = None,
    unmarked_times: UnmarkedTimesOption = None,
    fleet: FleetOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replay recorded days with a run and other methods, beside a bound in hindsight.

    A run's policy comes first, and all methods act in the first argument's scenario. Its zones,
    hours and columns say how to read the trips; --column, --date-order, --timezone and
    --unmarked-times are for files that differ. Both ends of --dates are included, and either may
    be left out.

    --fleet and --set change the scenario for all methods, and a method's own setting goes to those
    that have it. --disaggregation moves only the Gini index. A day's figures follow from --seed and
    its date, whatever other days and methods are replayed.
    """
    from policies.registry import method_summaries
    from rl_platform.api.backtest import run_backtest

    for file in more_trips or ():
        if str(file) in method_summaries() and not file.exists():
            raise InputError(f"{file}: each method needs its own --method, or commas between")
    result, replay = run_backtest(
        source,
        [name for given in method or () for name in _listed(given)],
        changed_settings(assignments, fleet),
        seed,
        trips=[str(file) for file in (*trips, *(more_trips or ()))],
        dates=dates,
        weekday=weekday,
        columns=named_columns(column) or None,
        date_order=date_order,
        timezone=timezone,
        unmarked_times=unmarked_times,
        replays=replays,
        disaggregation=disaggregation,
    )
    if as_json:
        print_json(result)
    else:
        _print_backtest(result, replay)


def _listed(given: str) -> list[str]:
    return [given] if Path(given).is_dir() else [name.strip() for name in given.split(",")]


def _print_backtest(result: dict[str, Any], replay: "Replay") -> None:
    from rl_platform.jobs.display import print_table

    days, methods = result["days"], result["methods"]
    out.print(
        f"{result['method']} on {result['scenario']}: fleet {result['fleet']:,}, "
        f"days {len(days):,}, replays of each {result['replays']:,}\n"
    )
    others = [name for name in methods if name != result["method"]]
    print_table(
        [
            {
                "date": day["date"] + " *" * day["calibrated"],
                replay.size_key: f"{day[replay.size_key]:,}",
                **_cells(day, replay),
                "hindsight": f"{day['hindsight']:,.1f}",
                **{f"{name}: profit": _cell(methods[name]["days"][index]) for name in others},
            }
            for index, day in enumerate(days)
        ]
    )
    if any(day["calibrated"] for day in days):
        out.print("* used in calibration")
    if dropped := [f"{count:,} {why}" for why, count in result["dropped"].items() if count]:
        out.print(f"Rows left out: {', '.join(dropped)}")
    out.print("\nA mean day\n")
    print_table(
        [
            {
                "method": name,
                **_cells(own, replay),
                **_type_cells(own),
                "of hindsight": _cell(own, "share_of_hindsight", ".1%"),
                "ms a decision": f"{own['decision_ms']:.3g}",
            }
            for name, own in methods.items()
        ]
    )
    if result["differences"]:
        out.print("\nDifferences, paired by day\n")
        print_table(
            [
                {
                    "methods": f"{gap['method']} - {gap['against']}",
                    **_cells(gap, replay),
                    **_type_cells(gap),
                    "relative profit": _cell(gap, "relative_profit", ".2%"),
                    "days ahead": f"{gap['days_ahead']:,} of {len(days):,}",
                }
                for gap in result["differences"]
            ]
        )
    out.print("\n± is half the 95% interval over days.", *result["notes"], sep="\n", soft_wrap=True)


def _cells(values: dict[str, Any], replay: "Replay") -> dict[str, str]:
    return {
        f.heading: _cell(values, key, f.format) for key, f in replay.figures.items() if f.heading
    }


def _type_cells(figures: dict[str, Any]) -> dict[str, str]:
    intervals = figures["intervals"]["types"]
    return {
        f"earnings, {name}": _with_margin(value, intervals[name], ",.2f")
        for name, value in figures["types"].items()
    }


def _cell(figures: dict[str, Any], name: str = "profit", form: str = ",.1f") -> str:
    return _with_margin(figures[name], figures.get("intervals", {}).get(name), form)


def _with_margin(value: float | None, interval: list[float] | None, form: str) -> str:
    if value is None:
        return ""
    margin = max(value - interval[0], interval[1] - value) if interval else 0
    return f"{value:z{form}}" + (f" ± {margin:{form}}" if margin else "")
