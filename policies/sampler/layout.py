"""The action rules as flat arrays for the compiled kernels."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from envs.core.rules import ActionRules


class Layout(NamedTuple):
    """States that share no resource draw independently, so they are split into groups.

    Pair p = s * A + a uses `amounts[i]` of `resources[i]` for i from `use_start[p]` up to
    `use_start[p + 1]`. Group g holds `states[group_start[g]:group_start[g + 1]]`. In a `capped`
    group there is one state and no two pairs share a resource, so each pair has a fixed cap.
    """

    use_start: np.ndarray
    resources: np.ndarray
    amounts: np.ndarray
    group_start: np.ndarray
    states: np.ndarray
    capped: np.ndarray
    fallback: np.ndarray
    allowed: np.ndarray

    @classmethod
    def of(cls, rules: ActionRules) -> Self:
        n_states, n_actions = rules.shape
        use = sparse.csr_array(rules.consumption, copy=True)
        use.eliminate_zeros()
        pairs, resources = use.nonzero()
        touches = sparse.csr_array(
            (np.ones(len(pairs)), (pairs // n_actions, resources)),
            shape=(n_states, rules.n_resources),
        )
        n_groups, group = connected_components(touches @ touches.T, directed=False)
        shared = np.bincount(resources, minlength=rules.n_resources)[resources] > 1
        capped = np.ones(n_groups, dtype=bool)
        capped[group[pairs[shared] // n_actions]] = False
        return cls(
            use.indptr.astype(np.int64),
            use.indices.astype(np.int64),
            use.data.astype(np.float64),
            np.concatenate([[0], np.bincount(group).cumsum()]),
            np.argsort(group, kind="stable"),
            capped,
            rules.fallback.astype(np.int64),
            rules.allowed.flatten(),
        )
