"""Rows that stand for the same trip: copies in overlapping files, and reversals."""

from enum import IntEnum

import numpy as np

#: One row in the chosen hours and zones. second: its pickup, since 1970. pair: its origin and
#: destination as one index. source: twice its file's number, plus 1 unless it is a reversal.
#: day: that of the window which its hour belongs to. duration: in seconds, or 0 if unknown.
TRIP = np.dtype(
    {
        "names": ["key", "second", "pair", "source", "day", "duration"],
        "formats": ["u8", "u4", "u4", "u4", "u2", "u2"],
    }
)
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Status(IntEnum):
    """Whether a row counts as a trip, or else why it is dropped."""

    USED = 0
    DUPLICATE = 1
    NEGATIVE_FARE = 2
    REVERSED = 3
    #: Used, though its file has the same row already.
    REPEATED = 4


def trip_keys(*fields: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row's int64 `fields`."""
    keys = np.zeros(len(fields[0]), dtype=np.uint64)
    for field in fields:
        keys ^= field.view(np.uint64)
        keys *= _ODD
        keys ^= keys >> 29
    keys *= _ODD
    return keys


def statuses(trips: np.ndarray) -> np.ndarray:
    """The `Status` of each of `trips`, which must hold every row of their keys.

    Equal rows in one file are separate trips, as times may be rounded. So the n-th such row of a
    file is a duplicate if another file has an n-th too, and the n-th reversal cancels the n-th
    that was charged.
    """
    keys, sources = np.ascontiguousarray(trips["key"]), trips["source"]
    status = (sources & 1 == 0) * np.uint8(Status.NEGATIVE_FARE)
    rows = _maybe_repeated(keys)
    if not len(rows):
        return status
    rows = rows[keys[rows].argsort()]
    trip = np.cumsum(_starts(keys[rows]))

    by_source = trip << 32 | sources[rows]
    order = by_source.argsort(kind="stable")
    rows, nth = rows[order], copy_numbers(by_source[order])

    copy = trip << 32 | nth << 1 | sources[rows] & 1
    order = copy.argsort(kind="stable")
    rows, copy = rows[order], copy[order]
    status[rows[(copy & 1 == 1) & (copy & (2**32 - 1) > 1)]] = Status.REPEATED
    status[rows[~_starts(copy >> 1)]] = Status.REVERSED
    status[rows[~_starts(copy)]] = Status.DUPLICATE
    return status


def copy_numbers(ranked: np.ndarray) -> np.ndarray:
    """How many equal values come before each of the sorted `ranked`."""
    position = np.arange(len(ranked))
    return position - np.maximum.accumulate(position * _starts(ranked))


def _starts(ranked: np.ndarray) -> np.ndarray:
    """Where a value differs from the one before."""
    return np.concatenate([[True], ranked[1:] != ranked[:-1]])


def _maybe_repeated(keys: np.ndarray) -> np.ndarray:
    """The rows whose key repeats, and a few more. Sorting half keys is far faster than ranking."""
    halves = keys.astype(np.uint32)
    ranked = np.sort(halves)
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    marked = np.zeros(2 ** (min(len(keys), 8 * len(repeated)).bit_length() + 2), dtype=bool)
    marked[repeated & (len(marked) - 1)] = True
    return np.flatnonzero(marked.take(halves & (len(marked) - 1)))
