"""Checkpoints of a training run: one safetensors file each, of which the last two are kept."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from envs.files.atomic import write_bytes
from envs.files.formats import Format

CHECKPOINT_FORMAT = Format("rl-platform/checkpoint", 1)
KEPT = 2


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
    arrays = {name: np.array(array, order="C") for name, array in checkpoint.arrays.items()}
    path = folder / f"{checkpoint.iteration:010}.safetensors"
    write_bytes(path, save(arrays, metadata={"checkpoint": json.dumps(body)}))
    # Later ones can only be damaged files that the resumed run passed over.
    kept = [other for other in _newest_first(folder) if other <= path][:KEPT]
    for other in {*_newest_first(folder), *folder.glob(".*.partial")} - set(kept):
        other.unlink(missing_ok=True)


def latest_checkpoint(folder: Path) -> Checkpoint | None:
    """The newest that is whole."""
    for path in _newest_first(folder):
        try:
            with safe_open(path, framework="numpy") as stored:
                document = json.loads((stored.metadata() or {})["checkpoint"])
                arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        except (SafetensorError, OSError, KeyError, ValueError):
            continue
        body = CHECKPOINT_FORMAT.body(document, path)
        return Checkpoint(body["iteration"], arrays, body["metrics"])
    return None


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.safetensors"), reverse=True)
