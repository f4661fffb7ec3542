"""Algorithm 1, compiled. It draws in blocks, with the distribution of one draw at a time.

A pair of state and action is open until it cannot take another participant, and then closed. A
group is a set of states that share resources. Besides the counts, the kernels record what the
likelihood needs: `drawn`, how often each pair came up, and `closed_at`, the number of draws that
its group had made when it closed.
"""

import numpy as np

from envs.caching.kernels import kernel
from envs.core.rules import BUDGET_TOLERANCE
from policies.sampler.layout import Layout

# Up to this many participants are drawn singly: as quick as a block, and with no overflow.
SINGLE_DRAWS = 48
UNLIMITED = 2**62
# Each split halves a block, so this is far beyond what any fleet needs.
MAX_SPLITS = 200
# A pair grows by one part in this many at a time, so that large fleets take few rounds.
APPORTIONMENT_GRAIN = 128


@kernel
def category_budgets(deciding: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """B(s, c), [B, R, C]: each state's count split by `shares` with the largest remainders."""
    episodes, n_states, n_categories = shares.shape
    budgets = np.zeros(shares.shape, dtype=np.int64)
    remainders = np.empty(n_categories)
    for episode in range(episodes):
        for state in range(n_states):
            count = left = deciding[episode, state]
            total = 0.0
            for category in range(n_categories):
                total += shares[episode, state, category]
            for category in range(n_categories):
                share = shares[episode, state, category] / total if total else 1 / n_categories
                whole = min(int(count * share), left)
                budgets[episode, state, category] = whole
                remainders[category] = count * share - whole
                left -= whole
            for _ in range(left):
                largest = remainders.argmax()
                budgets[episode, state, largest] += 1
                remainders[largest] -= 1
    return budgets


@kernel(inline="always")
def _room(layout: Layout, pair: int, left: np.ndarray) -> int:
    """How many more participants the resources `left` allow on the pair."""
    room = UNLIMITED if layout.allowed[pair] else 0
    for use in range(layout.use_start[pair], layout.use_start[pair + 1]):
        fits = (left[layout.resources[use]] + BUDGET_TOLERANCE) / layout.amounts[use]
        room = min(room, int(min(fits, UNLIMITED)))
    return room


@kernel(inline="always")
def _spend(layout: Layout, pair: int, count: int, left: np.ndarray) -> None:
    for use in range(layout.use_start[pair], layout.use_start[pair + 1]):
        left[layout.resources[use]] -= count * layout.amounts[use]


@kernel(inline="always")
def _accumulate(weights: np.ndarray, pairs: np.ndarray, n_open: int, sums: np.ndarray) -> None:
    """Running sums of the open pairs' weights, or of equal weights if all are zero."""
    total = 0.0
    for slot in range(n_open):
        total += weights[pairs[slot]]
        sums[slot] = total
    if not total > 0:
        for slot in range(n_open):
            sums[slot] = slot + 1


@kernel(inline="always")
def _pick(sums: np.ndarray, n_open: int, rng: np.random.Generator) -> int:
    target = rng.random() * sums[n_open - 1]
    slot = 0
    for earlier in range(n_open - 1):
        slot += sums[earlier] <= target
    return slot


@kernel(inline="always")
def _multinomial(
    draws: int, sums: np.ndarray, n_open: int, block: np.ndarray, rng: np.random.Generator
) -> None:
    for slot in range(n_open - 1, 0, -1):
        chance = 1 - sums[slot - 1] / sums[slot] if draws else 0.0
        block[slot] = draws if chance >= 1 else rng.binomial(draws, chance) if chance > 0 else 0
        draws -= block[slot]
    block[0] = draws


@kernel(inline="always")
def _draw_capped(
    waiting: int,
    weights: np.ndarray,
    pairs: np.ndarray,
    n_open: int,
    room: np.ndarray,
    record: np.ndarray,
    sums: np.ndarray,
    block: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw all who wait, cut each pair at its cap, and draw the overflow among the pairs left."""
    draws = 0
    while waiting and n_open:
        _accumulate(weights, pairs, n_open, sums)
        if waiting > SINGLE_DRAWS:
            _multinomial(waiting, sums, n_open, block, rng)
            draws += waiting
            for slot in range(n_open - 1, -1, -1):
                pair = pairs[slot]
                accepted = min(block[slot], room[pair])
                record[0, pair] += accepted
                record[1, pair] += block[slot]
                room[pair] -= accepted
                waiting -= accepted
                if not room[pair]:
                    record[2, pair] = draws
                    n_open -= 1
                    pairs[slot] = pairs[n_open]
            continue
        while waiting:
            slot = _pick(sums, n_open, rng)
            pair = pairs[slot]
            record[0, pair] += 1
            record[1, pair] += 1
            room[pair] -= 1
            waiting -= 1
            draws += 1
            if not room[pair]:
                record[2, pair] = draws
                n_open -= 1
                pairs[slot] = pairs[n_open]
                break
    for slot in range(n_open):
        record[2, pairs[slot]] = draws


@kernel
def _accept_block(
    layout: Layout,
    block: np.ndarray,
    pairs: np.ndarray,
    is_open: np.ndarray,
    waiting: np.ndarray,
    left: np.ndarray,
    record: np.ndarray,
    draws: int,
) -> bool:
    """Apply a block, unless it has several draws and a pair closes: then their order matters."""
    n_actions, size = record.shape[1] // len(waiting), block.sum()
    waiting_after, left_after = (waiting, left) if size == 1 else (waiting.copy(), left.copy())
    for slot, pair in enumerate(pairs):
        waiting_after[pair // n_actions] -= block[slot]
        _spend(layout, pair, block[slot], left_after)
    for slot, pair in enumerate(pairs):
        if (
            is_open[slot]
            and min(waiting_after[pair // n_actions], _room(layout, pair, left_after)) < 1
        ):
            if size > 1:
                return False
            is_open[slot] = False
            record[2, pair] = draws + 1
    if size > 1:
        waiting[:], left[:] = waiting_after, left_after
    for slot, pair in enumerate(pairs):
        record[0, pair] += block[slot]
        record[1, pair] += block[slot]
    return True


@kernel(inline="always")
def _settled(layout: Layout, pairs: np.ndarray, n_actions: int) -> bool:
    """Whether each state has one pair left, and a free one. More draws would only add noise."""
    for slot, pair in enumerate(pairs):
        if layout.use_start[pair] < layout.use_start[pair + 1]:
            return False
        if slot and pairs[slot - 1] // n_actions == pair // n_actions:
            return False
    return True


@kernel
def _draw_shared(
    layout: Layout,
    waiting: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    left: np.ndarray,
    record: np.ndarray,
    sums: np.ndarray,
    stack: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw a block, and split it at random into an earlier and a later half wherever a pair closes.

    Draws that land on a pair after it closed are void, as in rejection sampling.
    """
    draws, n_actions = 0, record.shape[1] // len(waiting)
    while len(pairs):
        if _settled(layout, pairs, n_actions):
            for pair in pairs:
                record[0, pair] += waiting[pair // n_actions]
                record[2, pair] = draws
            return
        n_open = len(pairs)
        is_open = np.ones(n_open, dtype=np.bool_)
        _accumulate(weights, pairs, n_open, sums)
        _multinomial(waiting.sum(), sums, n_open, stack[0], rng)
        top = 0
        while top >= 0:
            block, size = stack[top, :n_open], 0
            for slot in range(n_open):
                block[slot] *= is_open[slot]
                size += block[slot]
            if not size or _accept_block(
                layout, block, pairs, is_open, waiting, left, record, draws
            ):
                draws += size
                top -= 1
                continue
            top += 1
            for slot in range(n_open):
                stack[top, slot] = rng.binomial(block[slot], 0.5) if block[slot] else 0
                block[slot] -= stack[top, slot]
        pairs = pairs[is_open]


@kernel
def draw_counts(
    layout: Layout,
    categories: np.ndarray,
    per_category: np.ndarray,
    budgets: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The counts, `drawn` and `closed_at` as [B, 3, R * A]; the last two need a single category.

    per_category: B(s, c), [B, R, C]. budgets: [B, K]. weights: U, [B, R * A].
    """
    episodes, n_states, n_categories = per_category.shape
    n_actions = len(categories)
    records = np.zeros((episodes, 3, n_states * n_actions), dtype=np.int64)
    widest = np.diff(layout.group_start).max() * n_actions
    pairs, sums = np.empty(widest, dtype=np.int64), np.empty(widest)
    stack = np.empty((1 if layout.capped.all() else MAX_SPLITS, widest), dtype=np.int64)
    room, waiting = np.empty(n_states * n_actions, np.int64), np.zeros(n_states, np.int64)
    block = stack[0]
    for episode in range(episodes):
        left, record, weight = budgets[episode].copy(), records[episode], weights[episode]
        for group in range(len(layout.capped)):
            first, last = layout.group_start[group], layout.group_start[group + 1]
            for category in range(n_categories):
                n_open = in_group = 0
                for member in range(first, last):
                    state = layout.states[member]
                    waiting[state] = per_category[episode, state, category]
                    in_group += waiting[state]
                    for action in range(n_actions if waiting[state] else 0):
                        if categories[action] == category:
                            pair = pairs[n_open] = state * n_actions + action
                            room[pair] = _room(layout, pair, left)
                            n_open += room[pair] > 0
                if layout.capped[group]:
                    _draw_capped(in_group, weight, pairs, n_open, room, record, sums, block, rng)
                else:
                    open_pairs = pairs[:n_open]
                    _draw_shared(
                        layout, waiting, weight, open_pairs, left, record, sums, stack, rng
                    )
                for member in range(first, last):
                    waiting[layout.states[member]] = 0
        for state in range(n_states):
            unplaced = 0
            for category in range(n_categories):
                unplaced += per_category[episode, state, category]
            for action in range(n_actions):
                unplaced -= record[0, state * n_actions + action]
            record[0, state * n_actions + layout.fallback[state]] += unplaced
    return records


@kernel
def fill_in_proportion(
    layout: Layout, deciding: np.ndarray, budgets: np.ndarray, logits: np.ndarray
) -> np.ndarray:
    """Counts [B, R * A] by Webster's method: the open pair furthest below its share is next."""
    counts = np.zeros(logits.shape, dtype=np.int64)
    n_actions = logits.shape[1] // deciding.shape[1]
    for episode in range(len(logits)):
        waiting, left = deciding[episode].copy(), budgets[episode].copy()
        unplaced, claims = waiting.sum(), logits[episode] + np.log(2.0)
        while unplaced:
            pair = claims.argmax()
            room = min(waiting[pair // n_actions], _room(layout, pair, left))
            if room < 1:
                claims[pair] = -np.inf
                continue
            count = min(room, 1 + counts[episode, pair] // APPORTIONMENT_GRAIN)
            counts[episode, pair] += count
            waiting[pair // n_actions] -= count
            unplaced -= count
            _spend(layout, pair, count, left)
            claims[pair] = logits[episode, pair] - np.log(counts[episode, pair] + 0.5)
    return counts
