"""Check the JSON values of a state, a column at a time, and name the first that is wrong."""

from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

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
    # Entries nearly always have the same keys in the same order, so each layout is checked once.
    plain = {dict}.issuperset(map(type, entries))
    fewest, most = set(required), {*required, *optional}
    if not plain or not all(fewest <= set(keys) <= most for keys in set(map(tuple, entries))):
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
    if {int, float}.issuperset(map(type, values)):
        try:
            array = np.array(values, dtype=float)
        except OverflowError:
            array = _floats_or_nan(values)
    else:
        array = _floats_or_nan(values)
    good = (array >= low) & (array <= high)
    if whole:
        good &= array == np.floor(array)
    if not good.all():
        index = int(good.argmin())
        kind = "a whole number" if whole else "a number"
        limits = f" from {low:g} to {high:g}" if low > -LARGEST_NUMBER else ""
        raise InputError(f"{where(index)}: expected {kind}{limits}, found {shown(values[index])}")
    return array.astype(np.int64) if whole else array


def _floats_or_nan(values: Sequence[Any]) -> np.ndarray:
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
        flat = [value for row in flat for value in row]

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
