"""A sparse table of counts, built up in batches."""

import numpy as np
from scipy.sparse import csr_array

from envs.errors import InputError

MAX_CELLS = 50_000_000
LEAST_PENDING = 2**19


class SparseCounts:
    def __init__(self, rows: int, columns: int) -> None:
        self._table = csr_array((rows, columns), dtype=np.int32)
        self._pending: list[np.ndarray] = []

    def add(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Count one in each of these cells."""
        self._pending.append(np.array([rows, columns], dtype=np.int32))
        if sum(cells.shape[1] for cells in self._pending) > max(LEAST_PENDING, self._table.nnz / 4):
            self.table()

    def table(self) -> csr_array:
        if self._pending:
            cells, self._pending = np.concatenate(self._pending, axis=1), []
            ones = np.ones(cells.shape[1], dtype=np.int32)
            self._table += csr_array((ones, tuple(cells)), shape=self._table.shape)
        if self._table.nnz > MAX_CELLS:
            raise InputError(
                f"the trips differ in time and place in over {MAX_CELLS:,} ways, which is the "
                "limit; choose fewer --dates"
            )
        return self._table
