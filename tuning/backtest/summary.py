"""What replayed days add up to: means, paired differences and warnings. Each day is one sample."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from tuning.backtest.replay import Days, Replay
from tuning.evaluation.estimates import UNDEFINED, mean_estimate, part_of, ratio_estimate


def means(replay: Replay, days: Days) -> dict[str, Any]:
    """Each figure's mean over the days on which it is defined, and the share of the bound."""
    found = {
        name: mean_estimate(_defined(days, name)).within(*figure.limits)
        for name, figure in replay.figures.items()
    }
    profits, bounds = (np.array([day[name] for day in days]) for name in ("profit", "hindsight"))
    share = ratio_estimate(profits, bounds).within(-np.inf, 1)
    types = {name: mean_estimate([day["types"][name] for day in days]) for name in days[0]["types"]}
    return {**found, "share_of_hindsight": share, "types": types}


def differences(replay: Replay, first: Days, second: Days) -> dict[str, Any]:
    """The first's figures less the second's, over the dates that both have."""
    pairs = _pairs(first, second)
    found = {
        name: mean_estimate([a[name] - b[name] for a, b in pairs if None not in (a[name], b[name])])
        for name in replay.figures
    }
    ours, theirs = np.array([[a["profit"], b["profit"]] for a, b in pairs]).reshape(-1, 2).T
    gain = ratio_estimate(ours - theirs, theirs) if pairs else UNDEFINED
    types = {
        name: mean_estimate([a["types"][name] - b["types"][name] for a, b in pairs])
        for name in first[0]["types"]
    }
    return {**found, "relative_profit": gain, "types": types}


def days_ahead(first: Days, second: Days) -> int:
    return sum(a["profit"] > b["profit"] for a, b in _pairs(first, second))


def over_seeds(replay: Replay, results: Sequence[Mapping[str, Any]]) -> tuple[list[Any], list[str]]:
    """Each date's mean figures over one method's stored backtests, and the warnings about them."""
    by_date, merged = defaultdict(list), []
    for day in (day for result in results for day in result["days"]):
        by_date[day["date"]].append(day)
    for _, alike in sorted(by_date.items()):
        known = {name: _defined(alike, name) for name in replay.figures}
        figures = {name: fmean(values) if values else None for name, values in known.items()}
        types = {name: fmean(day["types"][name] for day in alike) for name in alike[0]["types"]}
        merged.append({**alike[0], **figures, "types": types})
    return merged, [*results[0]["warnings"], *day_warnings(replay, merged)]


def day_warnings(replay: Replay, days: Days) -> list[str]:
    warnings = []
    if seen := [day["date"] for day in days if day["calibrated"]]:
        which = seen[0] if len(seen) == 1 else f"{seen[0]} to {seen[-1]}"
        warnings.append(
            f"{len(seen):,} of the {len(days):,} days {'was' if len(seen) == 1 else 'were'} used "
            f"in calibration ({which}), which flatters every method that plans or trains on the "
            "scenario; choose other dates"
        )
    return warnings + replay.warnings(days)


def values_and_intervals(estimates: dict[str, Any]) -> dict[str, Any]:
    return part_of(estimates, "value") | {"intervals": part_of(estimates, "interval")}


def _pairs(first: Days, second: Days) -> list[tuple[Mapping[str, Any], Mapping[str, Any]]]:
    others = {day["date"]: day for day in second}
    return [(day, others[day["date"]]) for day in first if day["date"] in others]


def _defined(days: Days, name: str) -> list[float]:
    return [day[name] for day in days if day[name] is not None]
