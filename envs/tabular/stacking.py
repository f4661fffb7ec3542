"""The tables of several types as those of one problem, whose states run through the types."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from envs.core.participant_types import require_shared, typed_names
from envs.tabular.model import Tables

#: The tables in which types may differ, each with its axis over the states.
OWN = {
    "transitions": 2,
    "rewards": 2,
    "platform_pair_rewards": 2,
    "consumption": 1,
    "initial": 0,
    "fallback": 0,
    "forbidden": 0,
}


def stacked(parts: Sequence[Tables], type_names: Sequence[str]) -> Tables:
    first = parts[0]
    if not type_names:
        return first
    for key in vars(first):
        if key not in OWN:
            require_shared(key.replace("_", " "), [vars(part)[key] for part in parts], type_names)
    own: dict[str, Any] = {
        key: np.concatenate([vars(p)[key] for p in parts], axis) for key, axis in OWN.items()
    }
    return replace(first, state_names=typed_names(first.state_names, type_names), **own)
