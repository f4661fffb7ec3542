"""What a backtest needs of the taxi problem: its recorded days, their worlds and their bounds."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from envs.taxi.calibration.recorded_days import read_days
from envs.taxi.model import TaxiModel
from envs.taxi.replay import ReplayedDay
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.bounds import hindsight_profit
from tuning.backtest.recording import RecordedDay, Recording
from tuning.backtest.replay import Replay


class TaxiReplay(Replay):
    caveats = (
        "Trip records hold only the riders who were served, so a replay knows nothing of the "
        "demand that went unserved.",
        "Riders answer prices with the scenario's elasticity, which the records cannot confirm. "
        "Every profit at multipliers other than 1 rests on it.",
    )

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
        return ReplayedDay(model, day.requests(model.base_rates.shape))

    def hindsight(self, day: RecordedDay) -> float:
        model, replayed = cast(TaxiModel, self.scenario.model), self.world(day)

        def compute() -> dict[str, np.ndarray]:
            return {
                "profit": np.array([hindsight_profit(model, replayed.counts, replayed.extra_rates)])
            }

        # Every method and every seed asks for the same days.
        key = f"{self.scenario.fingerprint} {hashlib.sha256(replayed.counts.tobytes()).hexdigest()}"
        return float(cached_arrays("hindsight", key, compute)["profit"][0])
