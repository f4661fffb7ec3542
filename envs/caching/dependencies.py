"""Digests of the code that a cached thing depends on, so that no version is kept by hand."""

import hashlib
import time
from collections.abc import Iterator
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
#: The packages and libraries that compute cached results.
PACKAGES = "envs", "policies", "tuning"
LIBRARIES = "highspy", "numba", "numpy", "scipy"
_LOADED = time.time()


@cache
def source_digest() -> str:
    """For results. Methods are found by name as they run, so any of the source may count."""
    digest = hashlib.sha256(repr([*map(version, LIBRARIES)]).encode())
    for path in _source_files():
        digest.update(f"\0{path.relative_to(ROOT)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def edited_since_loading() -> bool:
    """Whether this process may be running other code than `source_digest` read."""
    return any(_LOADED < path.stat().st_mtime <= time.time() for path in _source_files())


def _source_files() -> list[Path]:
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return sorted(path for path in paths if path.stem.isidentifier())  # Not an editor's lock.


def kernel_digest(namespace: dict[str, Any]) -> str:
    """For the kernels of the module with these globals: all that Numba may compile into them.

    That is its source, its constants, the fields of its named tuples, and the same of each module
    whose kernels it imports. It is narrower than `source_digest`, as compiling takes minutes.
    """
    return hashlib.sha256(b"\0".join(_module_parts(namespace, set()))).hexdigest()


def _module_parts(namespace: dict[str, Any], seen: set[str]) -> Iterator[bytes]:
    if namespace["__name__"] not in seen:
        seen.add(namespace["__name__"])
        yield Path(namespace["__file__"]).read_bytes()
        for name, value in namespace.items():
            if not name.startswith("__"):
                yield from _value_parts(value, seen)


def _value_parts(value: Any, seen: set[str]) -> Iterator[bytes]:
    if isinstance(value, int | float | complex | str | bytes | Enum | np.generic | np.dtype):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple):
        for item in (type(value), len(value), *value):
            yield from _value_parts(item, seen)
    elif isinstance(value, type):
        yield f"{value.__name__} {getattr(value, '_fields', '')}".encode()
        if hasattr(value, "_field_defaults"):
            nested = [kind for kind in value.__annotations__.values() if kind is not value]
            yield from _value_parts((*value._field_defaults.values(), *nested), seen)
    elif isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in PACKAGES and value.__file__:
            yield from _module_parts(vars(value), seen)
    elif hasattr(value, "py_func"):
        yield from _module_parts(value.py_func.__globals__, seen)
