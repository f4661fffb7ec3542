"""From the zone ids in a file to positions among a scenario's zones."""

from collections.abc import Sequence

import numpy as np

UNKNOWN, OUTSIDE = -2, -1
LOOKUP_IDS = 2**20


class ZoneIndex:
    """Turns zone ids into positions among the chosen zones, or `OUTSIDE` them, or `UNKNOWN`."""

    def __init__(self, known: Sequence[int], chosen: Sequence[int]) -> None:
        self.size = len(chosen)
        self._ids = np.sort(known)
        self._positions = np.full(len(self._ids), OUTSIDE, dtype=np.int16)
        self._positions[np.searchsorted(self._ids, chosen)] = np.arange(self.size)
        self._table = None
        if self._ids[-1] < LOOKUP_IDS:
            self._table = self._search(np.arange(-1, self._ids[-1] + 2))

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._search(ids)
        return self._table.take(np.add(ids, 1, dtype=np.int64, casting="unsafe"), mode="clip")

    def _search(self, ids: np.ndarray) -> np.ndarray:
        nearest = np.searchsorted(self._ids, ids).clip(max=len(self._ids) - 1)
        return np.where(self._ids[nearest] == ids, self._positions[nearest], np.int16(UNKNOWN))
