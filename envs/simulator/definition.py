"""Reading a simulator's attributes, and the arrays that its methods return."""

from collections import Counter
from collections.abc import Mapping, Sized
from difflib import get_close_matches
from typing import Any

import gymnasium
import numpy as np
from scipy import sparse

from envs.errors import InputError, unknown_name
from envs.participant_types import SUM_TOLERANCE
from envs.rules import ActionRules
from envs.simulator.base import Simulator

MAX_PAIRS = 200_000
MAX_USES = 20_000_000
MAX_GRAPH_STATES = 2000
MAX_MAJOR_PARAMETERS = 10_000


def read_names(value: Any, key: str) -> tuple[str, ...]:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        value = range(value)
    if isinstance(value, str) or not isinstance(value, Sized) or not len(value):
        raise InputError(f"{key}: expected a list of names, or how many there are")
    if len(value) > MAX_PAIRS:
        raise InputError(f"{key}: more than the limit of {MAX_PAIRS:,}")
    names = tuple(map(str, value))  # type: ignore[call-overload]
    if len(set(names)) < len(names):
        raise InputError(f"{key}: '{Counter(names).most_common(1)[0][0]}' is listed twice")
    return names


def read_rules(resources: Any, states: tuple[str, ...], actions: tuple[str, ...]) -> ActionRules:
    shape = len(states), len(actions)
    if not isinstance(resources, Mapping) or not resources:
        raise InputError("resources: expected names and uses, such as {'crews': {'repair': 1}}")
    if shape[0] * shape[1] > MAX_PAIRS or shape[0] * shape[1] * len(resources) > MAX_USES:
        raise InputError(
            f"states x actions may be at most {MAX_PAIRS:,}, and times the resources {MAX_USES:,}"
        )
    uses = np.zeros((len(resources), *shape))
    for use, (name, given) in zip(uses, resources.items(), strict=True):
        if isinstance(given, Mapping):
            for action in given:
                if str(action) not in actions:
                    raise InputError(
                        f"resources: {name}: {unknown_name('action', action, actions)}"
                    )
            by_name = {str(action): amount for action, amount in given.items()}
            given = [by_name.get(action, 0) for action in actions]
        use[:] = read_array(given, f"resources: {name}", shape, lowest=0)
    free = uses.sum(axis=0) == 0
    for state in np.flatnonzero(~free.any(axis=1)):
        raise InputError(f"resources: every action uses some in state '{states[state]}'")
    consumption = sparse.csr_array(uses.reshape(len(uses), -1).T)
    return ActionRules(consumption, np.zeros(shape[1], dtype=np.int64), free.argmax(axis=1))


def read_major_actions(space: Any) -> gymnasium.spaces.Discrete | gymnasium.spaces.Box:
    if space is None:
        return gymnasium.spaces.Discrete(1)
    if isinstance(space, gymnasium.spaces.Discrete) and space.start == 0:
        size = int(space.n)
    elif isinstance(space, gymnasium.spaces.Box) and space.is_bounded() and space.dtype != int:
        size = space.low.size
        space = gymnasium.spaces.Box(space.low.astype(float), space.high.astype(float), dtype=float)  # type: ignore[arg-type]
    else:
        raise InputError(
            "major_actions: expected Gymnasium's Discrete(n), or a Box with finite ends"
        )
    if size > MAX_MAJOR_PARAMETERS:
        raise InputError(f"major_actions: more than the limit of {MAX_MAJOR_PARAMETERS:,}")
    return space


def read_adjacency(links: Any, n_states: int) -> np.ndarray:
    if n_states > MAX_GRAPH_STATES:
        raise InputError(f"adjacency: a graph has at most {MAX_GRAPH_STATES:,} states")
    dense = links.toarray() if sparse.issparse(links) else links
    return read_array(dense, "adjacency", (n_states, n_states)) != 0


def read_array(
    value: Any, where: str, shape: tuple[int, ...], lowest: float = -np.inf
) -> np.ndarray:
    """Finite floats, broadcast to `shape` without a copy."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{where}: expected an array of numbers, found {value!r:.40}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{where}: gave NaN or infinity, or returned nothing")
    if array.size and array.min() < lowest:
        raise InputError(f"{where}: must be at least {lowest:g}, and one is {array.min():g}")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{where}: expected the shape {shape}, found {array.shape}") from None


def read_chances(value: Any, where: str, shape: tuple[int, ...]) -> np.ndarray:
    """Distributions over the last axis. They are checked before they are broadcast."""
    full = read_array(value, where, shape, lowest=-1e-12)
    chances = full[tuple(slice(None if step else 1) for step in full.strides[:-1])].clip(min=0)
    totals = chances.sum(axis=-1, keepdims=True)
    for index in np.argwhere(abs(totals[..., 0] - 1) > SUM_TOLERANCE)[:1]:
        place = f" of state {index[-2]} and action {index[-1]}" if len(index) > 1 else ""
        raise InputError(f"{where}: the chances{place} sum to {totals[*index].item():.7g}, not 1")
    return np.broadcast_to(chances / totals, shape)


def overrides(simulator: Simulator, name: str) -> bool:
    return getattr(type(simulator), name) is not getattr(Simulator, name)


def refuse_misspellings(simulator: Simulator) -> None:
    """A misspelt optional part would silently have no effect."""
    known = [name for name in vars(Simulator) if not name.startswith("_")]
    unset = [n for n in known if not overrides(simulator, n) and n not in vars(simulator)]
    for name in set(dir(simulator)) - set(known):
        if not name.startswith("_") and (close := get_close_matches(name, unset, n=1, cutoff=0.92)):
            raise InputError(f"'{name}' has no effect; did you mean '{close[0]}'?")
