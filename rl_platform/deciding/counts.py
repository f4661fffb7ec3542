"""Counts in and counts out, for any problem."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from envs.errors import InputError
from envs.model import CountModel, State
from envs.settings import MAX_FLEET
from policies.base import Policy
from rl_platform.deciding.fields import LARGEST_NUMBER, check_keys, table


class CountFormat:
    def __init__(self, model: CountModel) -> None:
        self._model = model
        self._spaces = model.major_state_space
        # A part of the major state that has one possible value need not be given.
        self._implied = {
            name: int(space.start)
            for name, space in self._spaces.items()
            if isinstance(space, gymnasium.spaces.Discrete) and space.n == 1
        }

    def answer(
        self, policy: Policy, line: Mapping[str, Any], rng: np.random.Generator
    ) -> dict[str, Any]:
        model = self._model
        timed = ["step"] if model.ends_at_horizon else []
        check_keys(line, "state", ["counts", *timed], {"major", "step"}.difference(timed))
        counts = table(line["counts"], "counts", (model.n_states,), 0, MAX_FLEET, whole=True)
        if not 1 <= counts.sum() <= MAX_FLEET:
            raise InputError(f"counts: must add up to 1 to {MAX_FLEET:,}, not {counts.sum():,}")
        last = model.settings.horizon - 1 if model.ends_at_horizon else LARGEST_NUMBER
        step = table(line.get("step", 0), "step", (), 0, last, whole=True)
        state = State(counts[None], self._read_major(line.get("major", {})), step[None])
        action = policy.act(state, rng)
        model.check(state, action)
        return {"major_action": action.major[0].tolist(), "counts": action.counts[0].tolist()}

    def _read_major(self, given: Any) -> dict[str, np.ndarray]:
        needed = [name for name in self._spaces if name not in self._implied]
        check_keys(given, "major", needed, self._implied)
        parts = {**self._implied, **given}
        return {
            name: _read_part(parts[name], f"major.{name}", space)[None]
            for name, space in self._spaces.items()
        }


def _read_part(value: Any, where: str, space: gymnasium.Space) -> np.ndarray:
    if isinstance(space, gymnasium.spaces.Discrete):
        first = int(space.start)
        return table(value, where, (), first, first + int(space.n) - 1, whole=True)
    whole = np.issubdtype(space.dtype, np.integer)
    part = table(value, where, space.shape or (), -LARGEST_NUMBER, LARGEST_NUMBER, whole=whole)
    if not space.contains(part.astype(space.dtype)):
        raise InputError(f"{where}: outside {space}")
    return part
