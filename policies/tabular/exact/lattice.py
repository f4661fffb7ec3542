"""The ways to spread N participants over S states, and expectations over them."""

from math import comb

import numpy as np
from scipy.special import gammaln, xlogy

from envs.caching.kernels import kernel


def lattice_size(fleet: int, n_states: int) -> int:
    return comb(fleet + n_states - 1, n_states - 1)


def spread(options: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (row, i) with i below options[row], as two flat arrays."""
    rows = np.repeat(np.arange(len(options)), options)
    return rows, np.arange(len(rows)) - (np.cumsum(options) - options)[rows]


def sorted_distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in lexical order, and where each row went. Faster than `np.unique`."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(new) - 1
    return ordered[new], inverse


def grouped_counts(
    transitions: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The L distinct rows of `transitions` [S, A, S], the distinct ways [U, L] in which the
    `counts` [B, S, A] divide among them, and which of those each is, [B]."""
    distributions = transitions.reshape(-1, transitions.shape[-1])
    # A tiny probability of a huge loss matters, so rows are compared by their logs.
    digits = np.log(distributions.clip(min=1e-300)).round(13)
    _, first, group = np.unique(digits, axis=0, return_index=True, return_inverse=True)
    members = np.zeros((len(first), len(counts)), dtype=counts.dtype)
    for pair, column in enumerate(counts.reshape(len(counts), -1).T):
        members[group[pair]] += column
    # Small groups go first: early choices multiply the work of all later ones.
    order = np.argsort(members.max(axis=1), kind="stable")
    return distributions[first[order]], *sorted_distinct(members[order].T)


class Lattice:
    """The X count vectors of a fleet, `points` [X, S].

    A point's rank ignores its count of state 0, and grows with the total of the others. So the
    lattice of n <= N participants is the first `sizes[n]` points, with fewer in state 0.
    """

    def __init__(self, fleet: int, n_states: int) -> None:
        self.fleet = fleet
        self._ranks = [np.arange(fleet + 2)]
        for _ in range(n_states - 2):
            self._ranks.insert(0, np.cumsum(self._ranks[0]))
        self.sizes = self._ranks[0][1:] if n_states > 1 else np.ones(fleet + 1, dtype=np.int64)
        tails = np.full((1, 1), fleet)
        for _ in range(n_states - 1):
            rows, tail = spread(tails[:, -1] + 1)
            tails = np.column_stack([tails[rows], tail])
        self.points = -np.diff(tails, axis=1, append=0)
        smaller = self.points[: self.sizes[fleet - 1]]
        #: [sizes[N - 1], S]: the rank of a point after one more participant joins a state.
        self.successors = np.column_stack(
            [self.rank(smaller + unit) for unit in np.eye(n_states, dtype=np.int64)]
        ).astype(np.uint32)

    def __len__(self) -> int:
        return len(self.points)

    def rank(self, counts: np.ndarray) -> np.ndarray:
        """The index of each count vector [B, S]."""
        rank, tail = np.zeros((2, len(counts)), dtype=np.int64)
        for state in range(counts.shape[1] - 1, 0, -1):
            tail += counts[:, state]
            rank += self._ranks[state - 1][tail]
        return rank

    def points_of(self, participants: np.ndarray | int, ranks: np.ndarray) -> np.ndarray:
        """The count vectors with these ranks in the lattices of fewer `participants`."""
        points = self.points[ranks]
        points[:, 0] -= self.fleet - participants
        return points

    def multinomial(self, participants: int, distribution: np.ndarray) -> np.ndarray:
        """Each point's probability when the participants draw states from `distribution` [S]."""
        points = self.points_of(participants, np.arange(self.sizes[participants]))
        logs = (xlogy(points, distribution) - gammaln(points + 1)).sum(axis=1)
        probs = np.exp(logs - logs.max())
        return probs / probs.sum()


class Expectation:
    """E[V(next counts)] for many count actions under one transition table.

    The transition matrix is never formed. Averaging V over one participant's next state gives a
    function on the next smaller lattice (de Casteljau's algorithm), and actions that begin with
    the same participants share that work.
    """

    def __init__(self, lattice: Lattice, transitions: np.ndarray, counts: np.ndarray) -> None:
        """transitions: [S, A, S]. counts: [B, S, A]."""
        self._moves, rows, self._inverse = grouped_counts(transitions, counts)
        self._lattice, self._rows = lattice, rows.astype(np.int32)
        self._last_group: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def work(self) -> float:
        """The lattice points that one call visits."""
        sizes = self._lattice.sizes
        total_below = np.append(0.0, np.cumsum(sizes, dtype=float))
        work = float(sizes[self._rows[:, -1]].sum())
        left = np.full(len(self._rows), self._lattice.fleet)
        same_so_far = np.arange(len(self._rows)) > 0
        for column in self._rows.T[:-1]:
            previous = np.roll(column, 1)
            start = left - previous * same_so_far
            left = left - column
            work += (total_below[start] - total_below[left]).sum()
            same_so_far &= column == previous
        return work

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From values [F, X] to their expectations [F, B]."""
        lattice = self._lattice
        if self._last_group is None:
            totals = np.unique(self._rows[:, -1])
            starts = np.zeros(lattice.fleet + 1, dtype=np.int64)
            starts[totals] = np.cumsum(lattice.sizes[totals]) - lattice.sizes[totals]
            probs = [lattice.multinomial(total, self._moves[-1]) for total in totals]
            self._last_group = np.concatenate(probs), starts
        shared = self._rows, self._moves, lattice.successors, lattice.sizes, *self._last_group
        expected = [_expect(np.ascontiguousarray(row), *shared) for row in values]
        return np.stack(expected)[:, self._inverse]


@kernel(fastmath=True)
def _expect(
    values: np.ndarray,
    rows: np.ndarray,
    distributions: np.ndarray,
    successors: np.ndarray,
    sizes: np.ndarray,
    last_probs: np.ndarray,
    last_starts: np.ndarray,
) -> np.ndarray:
    groups = len(distributions)
    # partial[holder[c]] is V averaged over the participants of the groups before c.
    partial = np.empty((groups, len(values)))
    holder = np.zeros(groups, dtype=np.int64)
    for point in range(len(values)):
        partial[0, point] = values[point]
    expected = np.empty(len(rows))
    for row in range(len(rows)):
        left, same_so_far = len(sizes) - 1, row > 0
        for group in range(groups - 1):
            done = rows[row - 1, group] if same_so_far else 0
            same_so_far = same_so_far and done == rows[row, group]
            if done == 0:
                holder[group + 1] = holder[group]
            left -= done
            for _ in range(rows[row, group] - done):
                left -= 1
                source, target = partial[holder[group + 1]], partial[group + 1]
                _average_one(source, target, distributions[group], successors, sizes[left])
                holder[group + 1] = group + 1
        source, probs, total = partial[holder[-1]], last_probs[last_starts[left] :], 0.0
        for point in range(sizes[left]):
            total += source[point] * probs[point]
        expected[row] = total
    return expected


@kernel(fastmath=True)
def _average_one(
    source: np.ndarray, target: np.ndarray, probs: np.ndarray, successors: np.ndarray, size: int
) -> None:
    # A successor never ranks below its point, so the target may be the source.
    for point in range(size):
        total = 0.0
        for state in range(len(probs)):
            total += probs[state] * source[successors[point, state]]
        target[point] = total
