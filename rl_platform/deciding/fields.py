"""Check the JSON values of a state, a column at a time, and name the first that is wrong."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain, repeat
from numbers import Real
from operator import contains, itemgetter
from typing import Any

import numpy as np

from envs.caching.kernels import kernel
from envs.errors import InputError, unknown_name

LARGEST_NUMBER = 1e15


def check_keys(
    entry: Any, where: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    if not isinstance(entry, Mapping):
        keys = ", ".join([*required, *optional])
        raise InputError(f"{where}: expected an object with {keys}, found {shown(entry)}")
    for key in entry:
        if key not in required and key not in optional:
            known = [*required, *optional]
            raise InputError(f"{where}: {unknown_name('key', str(key)[:40], known)}")
    for key in required:
        if key not in entry:
            raise InputError(f"{where}: {key} is missing")


def columns(
    entries: Any, where: str, required: Sequence[str], optional: Sequence[str] = ()
) -> list[list[Any]]:
    """The values of each key in a list of objects; None where an optional key is absent."""
    if not isinstance(entries, list | tuple):
        raise InputError(f"{where}: expected a list, found {shown(entries)}")
    if {dict}.issuperset(map(type, entries)):
        # With every required key there, the number of keys shows whether there are unknown ones.
        with suppress(KeyError):
            found = [list(map(itemgetter(key), entries)) for key in required]
            found += [list(map(dict.get, entries, repeat(key))) for key in optional]
            given = sum(sum(map(contains, entries, repeat(key))) for key in optional)
            if sum(map(len, entries)) == len(required) * len(entries) + given:
                return found
    for index, entry in enumerate(entries):
        check_keys(entry, f"{where}[{index}]", required, optional)
    return [[entry.get(key) for entry in entries] for key in (*required, *optional)]


def numbers(
    values: Sequence[Any],
    where: Callable[[int], str],
    low: float = -LARGEST_NUMBER,
    high: float = LARGEST_NUMBER,
    *,
    whole: bool = False,
) -> np.ndarray:
    """`values` as floats, or as integers if `whole`. `where` names the value at an index."""
    array = _floats_or_nan(values)
    if (index := _first_outside(array, float(low), float(high), whole)) >= 0:
        kind = "a whole number" if whole else "a number"
        limits = f" from {low:g} to {high:g}" if low > -LARGEST_NUMBER else ""
        raise InputError(f"{where(index)}: expected {kind}{limits}, found {shown(values[index])}")
    return array.astype(np.int64) if whole else array


@kernel
def _first_outside(values: np.ndarray, low: float, high: float, whole: bool) -> int:
    for index, value in enumerate(values):
        if not low <= value <= high or (whole and value != np.floor(value)):
            return index
    return -1


def _floats_or_nan(values: Sequence[Any]) -> np.ndarray:
    if {int, float}.issuperset(map(type, values)):
        with suppress(OverflowError):
            return np.fromiter(values, float, len(values))

    def usable(value: Any) -> bool:
        real = isinstance(value, Real) and not isinstance(value, bool)
        return real and abs(value) < 1e300

    return np.array([value if usable(value) else np.nan for value in values], dtype=float)


def table(
    nested: Any, where: str, shape: tuple[int, ...], low: float, high: float, *, whole: bool = False
) -> np.ndarray:
    """Nested lists (or an array) of numbers in `shape`; one number if that is ()."""
    flat = [nested.tolist() if isinstance(nested, np.ndarray) else nested]
    for length in shape:
        if not all(isinstance(row, list | tuple) and len(row) == length for row in flat):
            raise InputError(f"{where}: expected {' lists of '.join(map(str, shape))} numbers")
        flat = list(chain.from_iterable(flat))

    def position(index: int) -> str:
        return where + "".join(f"[{place}]" for place in np.unravel_index(index, shape))

    return numbers(flat, position, low, high, whole=whole).reshape(shape)


def shown(value: Any) -> str:
    """A value as a message quotes it: briefly, and in JSON's words."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, list | tuple | Mapping):
        return "an object" if isinstance(value, Mapping) else "a list"
    return f"{value!r:.40}"
