"""The count vectors of a fleet of several types: one point of a lattice for each type."""

from functools import cached_property, reduce
from math import prod

import numpy as np

from policies.tabular.exact.lattice import Lattice, grouped_counts, sorted_distinct, spread


class ProductLattice:
    """Ranks run fastest through the last type's lattice. Counts are over each type in turn."""

    def __init__(self, sizes: np.ndarray, n_own_states: int) -> None:
        self.parts = [Lattice(size, n_own_states) for size in sizes.tolist()]
        self.shape = tuple(map(len, self.parts))

    def __len__(self) -> int:
        return prod(self.shape)

    def points(self, ranks: np.ndarray) -> np.ndarray:
        own = zip(self.parts, np.unravel_index(ranks, self.shape), strict=True)
        return np.hstack([part.points[rank] for part, rank in own])

    def rank(self, counts: np.ndarray) -> np.ndarray:
        own = zip(self.parts, np.split(counts, len(self.parts), axis=1), strict=True)
        return np.ravel_multi_index([part.rank(block) for part, block in own], self.shape)

    def multinomial(self, distributions: np.ndarray) -> np.ndarray:
        """Each point's probability when each type draws from its row of `distributions`."""
        own = zip(self.parts, distributions, strict=True)
        return reduce(np.kron, [part.multinomial(part.fleet, row) for part, row in own])

    def n_placements(self, participants: np.ndarray) -> np.ndarray:
        """The ways to spread the `participants` [B, K] of each type over its states, [B]."""
        own = zip(self.parts, participants.T, strict=True)
        return np.prod([part.sizes[number] for part, number in own], axis=0)

    def placements(self, participants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of those ways: its row in `participants`, and its counts."""
        rows, ranks = spread(self.n_placements(participants))
        blocks = []
        for part, number in zip(self.parts, participants.T, strict=True):
            ranks, own = np.divmod(ranks, part.sizes[number[rows]])
            blocks.append(part.points_of(number[rows], own))
        return rows, np.hstack(blocks)


class ProductExpectation:
    """E[V(next counts)] for many count actions of several types, under one transition table.

    Types move independently, so V is averaged over one type at a time, by that type's own small
    transition matrix. Actions that agree on the types so far share that work.
    """

    def __init__(
        self, lattice: ProductLattice, transitions: np.ndarray, counts: np.ndarray
    ) -> None:
        """transitions: [S, A, own states]. counts: [B, S, A]."""
        types, self._lattice = len(lattice.parts), lattice
        blocks = zip(np.split(transitions, types), np.split(counts, types, axis=1), strict=True)
        #: For each type: its next-state distributions and the distinct counts that follow them.
        self._groups = []
        #: For each type: the distinct actions so far, as one of those before and its own counts.
        self._paths = []
        self._inverse = np.zeros(len(counts), dtype=np.int64)
        for block in blocks:
            distributions, rows, own = grouped_counts(*block)
            paths, self._inverse = sorted_distinct(np.column_stack([self._inverse, own]))
            self._groups.append((distributions, rows))
            self._paths.append(paths.T)

    @property
    def work(self) -> float:
        """What one call costs, in visits of `Expectation` to a lattice point.

        A product of matrices is far faster than those. An entry that is stored counts for more.
        """
        work, rest = 0.0, len(self._lattice)
        for size, (_, rows), (before, _) in zip(
            self._lattice.shape, self._groups, self._paths, strict=True
        ):
            rest //= size
            work += len(rows) * ((before[-1] + 1.0) * rest * (size / 16 + 4) + 16 * size)
        return work

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        own = zip(self._lattice.parts, self._groups, strict=True)
        return [_transition_matrix(part, *groups) for part, groups in own]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From values [F, X] to their expectations [F, B]."""
        return np.stack([self._expected(row) for row in values])

    def arrivals(self, mass: np.ndarray) -> np.ndarray:
        """The transpose: where the `mass` [B] on the actions goes, [X]."""
        partial = np.bincount(self._inverse, mass)[:, None]
        for matrix, (before, own) in zip(self._matrices[::-1], self._paths[::-1], strict=True):
            full = np.zeros((before[-1] + 1, partial.shape[1], len(matrix)))
            full[before, :, own] = partial
            moved = (full.reshape(-1, len(matrix)) @ matrix).reshape(*full.shape[:2], -1)
            partial = moved.swapaxes(1, 2).reshape(len(full), -1)
        return partial[0]

    def _expected(self, values: np.ndarray) -> np.ndarray:
        partial = values[None]
        for matrix, (before, own) in zip(self._matrices, self._paths, strict=True):
            size = matrix.shape[1]
            by_point = partial.reshape(len(partial), size, -1).swapaxes(1, 2).reshape(-1, size)
            partial = (by_point @ matrix.T).reshape(len(partial), -1, len(matrix))[before, :, own]
        return partial[self._inverse, 0]


def _transition_matrix(lattice: Lattice, distributions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each point's probability [U, X] when `rows` [U, L] participants follow each distribution."""
    probs, ends = np.ones((1, len(rows))), rows.cumsum(axis=1)
    for placed in range(lattice.fleet):
        moves = distributions[(ends <= placed).sum(axis=1)]
        grown = np.zeros((lattice.sizes[placed + 1], len(rows)))
        for state, successors in enumerate(lattice.successors[: len(probs)].T):
            grown[successors] += probs * moves[:, state]
        probs = grown
    return probs.T
