"""Arrays and a note in a safetensors file, with the checksum that the format itself lacks."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from envs.files.atomic import write_bytes


class StoredArrays(NamedTuple):
    """checked: whether the file has a checksum. Those of earlier releases have none."""

    arrays: dict[str, np.ndarray]
    notes: dict[str, str]
    checked: bool


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], **notes: str) -> None:
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_bytes(path, save(arrays, metadata=notes | {"sha256": _checksum(arrays, notes)}))


def read_arrays(path: Path) -> StoredArrays | None:
    """None if the file is missing or damaged."""
    try:
        with safe_open(path, framework="numpy") as stored:
            notes = stored.metadata() or {}
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, ValueError):
        return None
    expected = notes.pop("sha256", None)
    if expected is not None and expected != _checksum(arrays, notes):
        return None
    return StoredArrays(arrays, notes, expected is not None)


def _checksum(arrays: Mapping[str, np.ndarray], notes: Mapping[str, str]) -> str:
    digest = hashlib.sha256(repr(sorted(notes.items())).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
