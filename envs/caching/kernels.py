"""The decorator of every compiled function."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Numba's `njit` with these options, cached on disk."""
    if function is None:
        return partial(kernel, **options)
    return njit(function, cache=True, **options)
