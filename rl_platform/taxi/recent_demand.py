"""The demand level for `decide`, from the recent requests or the filter that a caller sends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from envs.errors import InputError
from envs.taxi.levels import Levels
from envs.taxi.model import TaxiModel
from rl_platform.deciding.fields import check_keys, columns, numbers, table

MAX_REQUEST_COUNT = 1_000_000_000


class RecentDemand:
    """The model's own filter of the day's level, run over the steps that an input line lists."""

    def __init__(self, model: TaxiModel, levels: Levels, price_range: tuple[float, float]) -> None:
        self._model, self._levels, self._price_range = model, levels, price_range

    def read(self, line: Mapping[str, Any], step: int, new: int, prices: np.ndarray) -> np.ndarray:
        """The major state's `demand` [1, F], once `new` riders have come at `step` and `prices`."""
        since, demand = self._passed_back(line.get("demand"), step)
        seen = self._recent(line.get("recent"), since, step)
        seen[step] = new, self._usual(step, prices)
        for moment in range(since + 1 if since >= 0 else min(seen), step + 1):
            # A step that is not listed only lets the drift fade.
            count, usual = seen.get(moment, (0, 0.0))
            demand = self._levels.updated(demand, np.array([count]), np.array([usual]))
        return demand

    def to_json(self, demand: np.ndarray, step: int) -> dict[str, Any]:
        level = self._levels.forecast(demand, np.zeros(1)).item()
        return {"step": step, "level": level, "filter": demand[0].tolist()}

    def _passed_back(self, given: Any, step: int) -> tuple[int, np.ndarray]:
        """The last step that the filter has seen, and the filter. Step 0 starts a new day."""
        if given is None or step == 0:
            return -1, self._levels.prior[None]
        check_keys(given, "demand", ("step", "filter"), ("level",))
        since = int(table(given["step"], "demand.step", (), 0, step - 1, whole=True))
        demand = table(given["filter"], "demand.filter", self._levels.prior.shape, -1e9, 1e9)
        *_, day_var, cov, drift_var = demand
        if np.linalg.eigvalsh([[day_var, cov], [cov, drift_var]])[0] < -1e-9:
            raise InputError("demand.filter: no answer gave this; pass it back unchanged")
        return since, demand[None]

    def _recent(self, entries: Any, since: int, step: int) -> dict[int, tuple[int, float]]:
        """The riders, and their usual number, of each listed step that the filter has not seen."""
        steps, counts, quotes = columns(entries or [], "recent", ("step", "count"), ("prices",))
        if steps and step == 0:
            raise InputError("recent: no step of the day comes before step 0")
        moments = numbers(steps, "recent[{}].step".format, 0, step - 1, whole=True).tolist()
        amounts = numbers(counts, "recent[{}].count".format, 0, MAX_REQUEST_COUNT, whole=True)
        seen = {}
        for index, (moment, quoted) in enumerate(zip(moments, quotes, strict=True)):
            if moment in seen:
                raise InputError(f"recent[{index}].step: {moment} is listed twice")
            listed = isinstance(quoted, list | tuple | np.ndarray)
            shape, where = self._model.durations.shape * listed, f"recent[{index}].prices"
            prices = table(1 if quoted is None else quoted, where, shape, *self._price_range)
            seen[moment] = int(amounts[index]), self._usual(moment, prices)
        return {moment: figures for moment, figures in seen.items() if moment > since}

    def _usual(self, step: int, prices: np.ndarray) -> float:
        quoted = np.broadcast_to(prices, (1, *self._model.durations.shape))
        return float(self._model.request_rates(np.array([step]), quoted).sum())
