"""Reading a simulator's attributes, and the arrays that its methods return."""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from difflib import get_close_matches
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from scipy import sparse

from envs.core.participant_types import SUM_TOLERANCE, for_each_type, require_shared
from envs.core.rules import ActionRules
from envs.errors import InputError, unknown_name
from envs.simulator.base import Simulator

MAX_PAIRS = 200_000
MAX_USES = 20_000_000
MAX_GRAPH_STATES = 2000
MAX_MAJOR_PARAMETERS = 10_000
#: Pairs times next states, for one episode.
MAX_TRANSITIONS = 2_000_000


class Attributes(NamedTuple):
    """rules: over the states of all types in turn. initial: [types, S]. The rest is shared."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    resources: tuple[str, ...]
    major_actions: Any
    adjacency: np.ndarray | None
    ends_at_horizon: bool
    rules: ActionRules
    initial: np.ndarray


def read_attributes(simulators: Sequence[Simulator], type_names: Sequence[str]) -> Attributes:
    """From the simulator of each type."""

    def read(kind: int) -> Attributes:
        own = simulators[kind]
        states, actions = read_names(own.states, "states"), read_names(own.actions, "actions")
        rules = read_rules(own.resources, states, actions, len(simulators))
        initial = 1 / len(states) if own.initial is None else own.initial
        return Attributes(
            states,
            actions,
            tuple(map(str, own.resources)),
            read_major_actions(own.major_actions),
            None if own.adjacency is None else read_adjacency(own.adjacency, len(states)),
            bool(own.ends_at_horizon),
            rules,
            read_chances(initial, "initial", (len(states),)),
        )

    parts = for_each_type(read, type_names)
    for key in Attributes._fields:
        if key not in ("rules", "initial"):
            require_shared(key, [getattr(part, key) for part in parts], type_names)
    rules = ActionRules(
        sparse.csr_array(sparse.vstack([part.rules.consumption for part in parts])),
        parts[0].rules.categories,
        np.concatenate([part.rules.fallback for part in parts]),
    )
    return parts[0]._replace(rules=rules, initial=np.stack([part.initial for part in parts]))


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


def read_rules(
    resources: Any, states: tuple[str, ...], actions: tuple[str, ...], n_types: int
) -> ActionRules:
    shape, pairs = (len(states), len(actions)), n_types * len(states) * len(actions)
    if not isinstance(resources, Mapping) or not resources:
        raise InputError("resources: expected names and uses, such as {'crews': {'repair': 1}}")
    if pairs > MAX_PAIRS or pairs * len(resources) > MAX_USES:
        raise InputError(
            f"{'types x ' * (n_types > 1)}states x actions may be at most {MAX_PAIRS:,}, and times "
            f"the resources {MAX_USES:,}"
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


def read_moves(
    given: Any, pairs: tuple[int, int, int], n_types: int
) -> tuple[np.ndarray, np.ndarray]:
    """What `transitions` gave for the `pairs` (B, S, A), as next states and their chances."""
    n_states = pairs[1]
    targets, chances = given if isinstance(given, tuple) else (range(n_states), given)
    shape = (*pairs, *np.shape(targets)[-1:])
    if n_types * np.prod(shape[1:]) > MAX_TRANSITIONS:
        raise InputError(
            f"transitions: more than {MAX_TRANSITIONS:,} entries for one episode; return the pair "
            "(next states, chances)"
        )
    read_array(targets, "transitions: next states", shape, lowest=0)
    targets = np.asarray(targets)
    if targets.dtype.kind not in "iu" or targets.max() >= n_states:
        raise InputError(f"transitions: next states are whole numbers below {n_states}")
    return np.broadcast_to(targets, shape), read_chances(chances, "transitions", shape)


def stacked_moves(
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """Each type's next states and chances, as those of the states of all types in turn."""
    if len(parts) == 1:
        return parts[0]
    episodes, n_states, n_actions, _ = parts[0][0].shape
    shape = episodes, len(parts), n_states, n_actions, max(own.shape[3] for own, _ in parts)
    targets, chances = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    for kind, (own_targets, own_chances) in enumerate(parts):
        filled = np.s_[:, kind, :, :, -own_targets.shape[3] :]
        targets[filled], chances[filled] = own_targets, own_chances
        targets[:, kind] += kind * n_states
    return targets.reshape(episodes, -1, *shape[3:]), chances.reshape(episodes, -1, *shape[3:])


def overrides(simulator: Simulator, name: str) -> bool:
    return getattr(type(simulator), name) is not getattr(Simulator, name)


def refuse_misspellings(simulator: Simulator) -> None:
    """A misspelt optional part would silently have no effect."""
    known = [name for name in vars(Simulator) if not name.startswith("_")]
    unset = [n for n in known if not overrides(simulator, n) and n not in vars(simulator)]
    for name in set(dir(simulator)) - set(known):
        if not name.startswith("_") and (close := get_close_matches(name, unset, n=1, cutoff=0.92)):
            raise InputError(f"'{name}' has no effect; did you mean '{close[0]}'?")


def major_parts(first: Any) -> dict[str, tuple[tuple[int, ...], Any]]:
    """The shape and the type of each part, from two episodes."""
    if not isinstance(first, Mapping):
        raise InputError(f"first_major: expected a dict of arrays, found {first!r:.40}")
    parts = {}
    for name, part in first.items():
        if not isinstance(name, str) or name in ("counts", "step") or "/" in name:
            raise InputError(f"first_major: {name!r} cannot name a part; choose another name")
        if np.shape(part)[:1] not in ((), (2,)):
            raise InputError(f"first_major: {name}: the first axis must be over the episodes")
        parts[name] = (
            np.shape(part)[1:],
            np.int64 if np.asarray(part).dtype.kind in "biu" else float,
        )
    return parts
