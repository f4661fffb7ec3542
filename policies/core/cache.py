"""A disk cache for results that take seconds to compute. It is safe to delete."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.numpy import load, save

from envs.files.atomic import write_bytes

# Raise this when a change to the code alters a cached result.
CACHE_VERSION = 2
#: How long to wait for another process's result before computing it here as well.
PATIENCE_SECONDS = 600


def cached_arrays(
    kind: str, key: str, compute: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The arrays stored for `key`, else `compute()`. A damaged or unwritable cache is a miss.

    Of the processes that miss together, one computes and the others wait for it.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    digest = hashlib.sha256(f"{CACHE_VERSION} {key}".encode()).hexdigest()[:32]
    path = home / "rl-platform" / f"{kind}-{digest}.safetensors"
    with contextlib.suppress(OSError, SafetensorError):
        return load(path.read_bytes())
    with contextlib.ExitStack() as held:
        # Without the lock, the work is only done twice. Some file systems have no locks.
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock"), timeout=PATIENCE_SECONDS))
        with contextlib.suppress(OSError, SafetensorError):
            return load(path.read_bytes())
        arrays = {name: np.array(array, order="C") for name, array in compute().items()}
        with contextlib.suppress(OSError):
            write_bytes(path, save(arrays))
    return arrays
