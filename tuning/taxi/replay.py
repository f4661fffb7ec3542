"""What a backtest needs of the taxi problem: its recorded days, their figures and their bounds."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, cast

import numpy as np

from envs.core.model import Action, State
from envs.core.ranges import NOT_NEGATIVE
from envs.taxi.calibration.recorded_days import read_days
from envs.taxi.model import TaxiModel
from envs.taxi.replay import ReplayedDay
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.bounds import hindsight_profit
from tuning.backtest.recording import RecordedDay, Recording
from tuning.backtest.replay import DayFigure, Days, Replay

#: Days this many times busier or quieter than the scenario's are hardly the same demand.
FAR_LEVEL = 2


class TaxiReplay(Replay[ReplayedDay]):
    caveats = (
        "Trip records hold only the riders who were served, so a replay knows nothing of the "
        "demand that went unserved.",
        "Riders answer prices with the scenario's elasticity, which the records cannot confirm. "
        "Every profit at multipliers other than 1 rests on it.",
    )
    size_key = "requests"
    own_figures = {
        "riders": DayFigure(NOT_NEGATIVE),
        "served": DayFigure(NOT_NEGATIVE, "served"),
        "served_share": DayFigure((0, 1), "served share", "served", ".1%"),
        "waiting_minutes": DayFigure(NOT_NEGATIVE, "wait, min", "wait, min", ".2f"),
    }

    def read(self, files: Sequence[Path], **options: Any) -> Recording:
        found = read_days(self.scenario, files, **options)
        days = [
            RecordedDay.of(date.isoformat(), bool(calibrated), found.counts(slice(day, day + 1))[0])
            for day, (date, calibrated) in enumerate(
                zip(found.dates, found.calibrated, strict=True)
            )
        ]
        warnings = list(found.warnings)
        if (scale := found.scale * cast(TaxiModel, self.scenario.model).settings.demand_scale) != 1:
            warnings.append(
                f"the scenario multiplies its recorded demand by {scale:g}, but trips are "
                "replayed as they were recorded"
            )
        return Recording(days, warnings, found.dropped)

    def world(self, day: RecordedDay) -> ReplayedDay:
        model = cast(TaxiModel, self.scenario.model)
        return ReplayedDay(model, day.table(model.base_rates.shape))

    def hindsight(self, world: ReplayedDay) -> float:
        def compute() -> dict[str, np.ndarray]:
            model = cast(TaxiModel, self.scenario.model)
            return {"profit": np.array([hindsight_profit(model, world.counts, world.extra_rates)])}

        # Every method and every seed asks for the same days.
        key = f"{self.scenario.fingerprint} {hashlib.sha256(world.counts.tobytes()).hexdigest()}"
        return float(cached_arrays("hindsight", key, compute)["profit"][0])

    def count(self, world: ReplayedDay, state: State, action: Action) -> np.ndarray:
        return world.service(state, action)

    def measure(
        self, world: ReplayedDay, totals: np.ndarray, replays: int
    ) -> dict[str, float | None]:
        riders, served, minutes = totals.tolist()
        return {
            "requests": int(world.counts.sum()),
            "level": world.level,
            "riders": riders / replays,
            "served": served / replays,
            "served_share": served / riders if riders else None,
            "waiting_minutes": minutes / served if served else None,
        }

    def warnings(self, days: Days) -> list[str]:
        level = fmean(day["level"] for day in days)
        if 1 / FAR_LEVEL <= level <= FAR_LEVEL:
            return []
        return [
            f"the days hold {level:.3g} times the requests that the scenario expects; check that "
            "these are the trips that it was made for, and that it does not scale its demand"
        ]
