"""A named fleet and its open requests in; prices and an order for each idle taxi out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from envs.disaggregation import LOWEST_INCOME, count_values, disaggregate
from envs.errors import InputError
from envs.model import State
from envs.taxi.model import TaxiModel
from policies.base import Policy
from rl_platform.deciding.fields import check_keys, columns, numbers, shown, table

MAX_TAXIS = 100_000
MAX_REQUEST_COUNT = 1_000_000_000


class TaxiFormat:
    def __init__(self, model: TaxiModel) -> None:
        self._model = model
        self._zones = zones = model.city.zones
        self._zone_index = {zone: index for index, zone in enumerate(zones)}
        self._order_table = _order_table(zones)
        self._longest = int(model.durations.max())
        quoted: Any = model.major_state_space["prices"]
        self._price_range = float(quoted.low.min()), float(quoted.high.max())

    def answer(
        self, policy: Policy, line: Mapping[str, Any], rng: np.random.Generator
    ) -> dict[str, Any]:
        model = self._model
        check_keys(line, "state", ("step", "taxis", "requests", "prices"))
        step = table(line["step"], "step", (), 0, model.settings.horizon - 1, whole=True)
        ids, taxis, earned = self._read_taxis(line["taxis"])
        prices = table(line["prices"], "prices", model.durations.shape, *self._price_range)
        major = {"requests": self._read_requests(line["requests"])[None], "prices": prices[None]}
        state = State(count_values(taxis[None], model.n_states), major, step[None])

        action = policy.act(state, rng)
        model.check(state, action)
        # Without earnings every taxi ties, and this rule breaks ties at random.
        order = LOWEST_INCOME.line_up(earned[None], rng)
        rewards = model.participant_rewards(state, action.major)
        actions = disaggregate(action.counts, rewards, taxis[None], order)[0]
        return {
            "prices": action.major[0].tolist(),
            "assignments": self._orders(ids, taxis, actions),
        }

    def _read_taxis(self, entries: Any) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """The taxis' ids, minor states and earnings."""
        if isinstance(entries, list | tuple) and not 1 <= len(entries) <= MAX_TAXIS:
            raise InputError(f"taxis: expected from 1 to {MAX_TAXIS:,}, found {len(entries):,}")
        ids, zones, steps_left, earned = columns(
            entries, "taxis", ("id", "zone", "steps_left"), ("earned",)
        )
        _check_ids(ids)
        away = numbers(steps_left, "taxis[{}].steps_left".format, 0, self._longest, whole=True)
        states = away * len(self._zones) + self._zone_indices(zones, "taxis[{}].zone")
        earned = [0 if amount is None else amount for amount in earned]
        return ids, states, numbers(earned, "taxis[{}].earned".format)

    def _read_requests(self, entries: Any) -> np.ndarray:
        origins, destinations, counts = columns(
            entries, "requests", ("origin", "destination", "count")
        )
        pairs = (
            self._zone_indices(origins, "requests[{}].origin"),
            self._zone_indices(destinations, "requests[{}].destination"),
        )
        amounts = numbers(counts, "requests[{}].count".format, 0, MAX_REQUEST_COUNT, whole=True)
        requests = np.zeros(self._model.durations.shape, dtype=np.int64)
        np.add.at(requests, pairs, amounts)
        return requests

    def _zone_indices(self, zones: list[Any], where: str) -> np.ndarray:
        # True and False would pass for the zones 1 and 0.
        if not {int}.issuperset(map(type, zones)):
            zones = numbers(zones, where.format, whole=True).tolist()
        try:
            return np.fromiter(map(self._zone_index.__getitem__, zones), np.int64, len(zones))
        except KeyError as error:
            [unknown] = error.args
            raise InputError(
                f"{where.format(zones.index(unknown))}: unknown zone {shown(unknown)}; "
                f"the scenario has {', '.join(map(str, self._zones))}"
            ) from None

    def _orders(
        self, ids: list[Any], taxis: np.ndarray, actions: np.ndarray
    ) -> list[dict[str, Any]]:
        idle = np.flatnonzero(taxis < len(self._zones))
        kinds, destinations = self._order_table[:, taxis[idle], actions[idle]].tolist()
        return [
            {"id": ids[taxi], "action": kind, "destination": destination}
            for taxi, kind, destination in zip(idle.tolist(), kinds, destinations, strict=True)
        ]


def _order_table(zones: Sequence[int]) -> np.ndarray:
    """The `action` and the `destination` that each zone's actions stand for, [2, M, 2M]."""
    table = np.empty((2, len(zones), 2 * len(zones)), dtype=object)
    table[0, :, : len(zones)] = "serve"
    table[0, :, len(zones) :] = np.where(np.eye(len(zones)), "stay", "relocate")
    table[1] = np.array([*zones, *zones], dtype=object)
    return table


def _check_ids(ids: list[Any]) -> None:
    if {str, int}.issuperset(map(type, ids)) and len(set(ids)) == len(ids):
        return
    seen = set()
    for index, taxi in enumerate(ids):
        if isinstance(taxi, bool) or not isinstance(taxi, str | int | np.integer):
            raise InputError(
                f"taxis[{index}].id: expected text or a whole number, found {shown(taxi)}"
            )
        if taxi in seen:
            raise InputError(f"taxis[{index}].id: {shown(taxi)} is listed twice")
        seen.add(taxi)


FORMAT = TaxiFormat
