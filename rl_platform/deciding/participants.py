"""Named participants, in any problem: who they are, and who gets which action."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from envs.core.model import Action, CountModel, State
from envs.errors import InputError, unknown_name
from envs.fairness.disaggregation import LOWEST_INCOME, disaggregate
from rl_platform.deciding.fields import columns, numbers, shown

MAX_PARTICIPANTS = 100_000


class Roster(NamedTuple):
    """types: positions among the scenario's types, [N]. places: the values of the other keys."""

    ids: list[Any]
    types: np.ndarray
    earned: np.ndarray
    places: list[list[Any]]


def read_roster(entries: Any, where: str, keys: Sequence[str], type_names: Sequence[str]) -> Roster:
    """Objects with an `id`, the `keys`, a `type` if there are any, and maybe `earned`."""
    if isinstance(entries, list | tuple) and not 1 <= len(entries) <= MAX_PARTICIPANTS:
        raise InputError(
            f"{where}: expected from 1 to {MAX_PARTICIPANTS:,}, found {len(entries):,}"
        )
    required = ("id", *keys, *["type"] * bool(type_names))
    ids, *places, earned = columns(entries, where, required, ("earned",))
    _check_ids(ids, where)
    types = np.zeros(len(ids), dtype=np.int64)
    if type_names:
        types = type_positions(places.pop(), type_names, where + "[{}].type")
    earned = [0 if amount is None else amount for amount in earned]
    return Roster(ids, types, numbers(earned, (where + "[{}].earned").format), places)


def type_positions(given: Sequence[Any], names: Sequence[str], where: str) -> np.ndarray:
    """Names are read in any letter case, as no two types differ only in that."""
    known = {_normalised(name): position for position, name in enumerate(names)}
    spelt = [
        _normalised(str(name)) if isinstance(name, str | int | float) else None for name in given
    ]
    if unknown := [index for index, name in enumerate(spelt) if name not in known]:
        name = given[unknown[0]]
        cause = unknown_name("type", name[:60] if isinstance(name, str) else shown(name), names)
        raise InputError(f"{where.format(unknown[0])}: {cause}")
    return np.array([known[str(name)] for name in spelt], dtype=np.int64)


def _normalised(name: str) -> str:
    """An accent can be stored with its letter or after it."""
    return normalize("NFC", name).strip().lower()


def assigned(
    model: CountModel,
    state: State,
    action: Action,
    participants: np.ndarray,
    earned: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each participant's action [N], from their minor states [N].

    Only those in one minor state compete, so earnings are compared within a type.
    """
    # Without earnings everyone ties, and this rule breaks ties at random.
    order = LOWEST_INCOME.line_up(earned[None], rng)
    rewards = model.participant_rewards(state, action.major)
    return disaggregate(action.counts, rewards, participants[None], order)[0]


def _check_ids(ids: list[Any], where: str) -> None:
    if {str, int}.issuperset(map(type, ids)) and len(set(ids)) == len(ids):
        return
    seen = set()
    for index, name in enumerate(ids):
        if isinstance(name, bool) or not isinstance(name, str | int | np.integer):
            raise InputError(
                f"{where}[{index}].id: expected text or a whole number, found {shown(name)}"
            )
        if name in seen:
            raise InputError(f"{where}[{index}].id: {shown(name)} is listed twice")
        seen.add(name)
