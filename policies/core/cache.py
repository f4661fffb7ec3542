"""A disk cache for results that take seconds to compute. It is safe to delete."""

import contextlib
import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.numpy import load, save

from envs.caching.dependencies import edited_since_loading, source_digest
from envs.caching.folders import can_write, home_cache, user_caches
from envs.files.atomic import write_bytes

#: How long to wait for another process's result before computing it here as well.
PATIENCE_SECONDS = 600
_THIS_PROCESS = uuid.uuid4().hex


def cached_arrays(
    kind: str, key: str, compute: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The arrays stored for `key`, else `compute()`. A damaged or unwritable cache is a miss.

    The key must cover the inputs; the code is covered here. Of the processes that miss together,
    one computes and the others wait for it.
    """
    with contextlib.suppress(OSError, SafetensorError):
        return _read(home_cache() / _file_name(kind, key))
    if edited_since_loading():  # What the old code computes must not pass for the new code's.
        key += _THIS_PROCESS
    path = next(filter(can_write, user_caches()), home_cache()) / _file_name(kind, key)
    with contextlib.ExitStack() as held:
        # Without the lock, the work is only done twice. Some file systems have no locks.
        with contextlib.suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(path.with_suffix(".lock"), timeout=PATIENCE_SECONDS))
        with contextlib.suppress(OSError, SafetensorError):
            return _read(path)
        arrays = {name: np.array(array, order="C") for name, array in compute().items()}
        with contextlib.suppress(OSError):
            write_bytes(path, save(arrays))
    return arrays


def _file_name(kind: str, key: str) -> str:
    digest = hashlib.sha256(f"{source_digest()} {key}".encode()).hexdigest()
    return f"{kind}-{digest[:32]}.safetensors"


def _read(path: Path) -> dict[str, np.ndarray]:
    return load(path.read_bytes())
