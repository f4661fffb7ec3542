"""Checkpoints of a training run: one safetensors file each, of which the last two are kept."""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from envs.files.arrays import read_arrays, write_arrays
from envs.files.formats import Format

CHECKPOINT_FORMAT = Format("rl-platform/checkpoint", 2)


class Checkpoint(NamedTuple):
    """arrays: the weights, the optimiser and the episodes under way. metrics: the rows so far."""

    iteration: int
    arrays: dict[str, np.ndarray]
    metrics: list[dict[str, Any]]


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    folder.mkdir(exist_ok=True)
    body = CHECKPOINT_FORMAT.stamp(
        {"iteration": checkpoint.iteration, "metrics": checkpoint.metrics}
    )
    path = folder / f"{checkpoint.iteration:010}.safetensors"
    write_arrays(path, checkpoint.arrays, checkpoint=json.dumps(body))
    # A damaged file that the resumed run passed over must not take the place of a whole one.
    earlier = (other for other in _newest_first(folder) if other < path and _read(other))
    kept = {path, next(earlier, path)}
    for other in {*_newest_first(folder), *folder.glob(".*.partial")} - kept:
        other.unlink(missing_ok=True)


def latest_checkpoint(folder: Path) -> Checkpoint | None:
    """The newest that is whole."""
    for path in _newest_first(folder):
        if checkpoint := _read(path):
            return checkpoint
        logging.getLogger("rl_platform").warning("%s: damaged; going on from before it.", path)
    return None


def _read(path: Path) -> Checkpoint | None:
    if (stored := read_arrays(path)) is None:
        return None
    try:
        document = json.loads(stored.notes["checkpoint"])
    except (KeyError, ValueError):
        return None
    body = CHECKPOINT_FORMAT.body(document, path)
    if not stored.checked and document["version"] > 1:  # Version 1 has no checksum.
        return None
    return Checkpoint(body["iteration"], stored.arrays, body["metrics"])


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.safetensors"), reverse=True)
