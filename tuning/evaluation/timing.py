"""How long a policy takes to answer one state."""

import time

import numpy as np

from envs.core.model import State
from policies.core.policy import LabelledPolicy, Policy

TIMED_STATES = 25


class DecisionTimer:
    """Keeps a few states from across one episode, and then asks the policy about each alone."""

    def __init__(self, horizon: int) -> None:
        self._stride = -(-horizon // TIMED_STATES)
        self._kept: dict[int, tuple[State, np.ndarray]] = {}

    def record(self, state: State, participants: np.ndarray) -> None:
        step = int(state.step[0])
        if step % self._stride == 0 and step not in self._kept:
            major = {name: part[:1].copy() for name, part in state.major.items()}
            alone = State(state.counts[:1].copy(), major, state.step[:1].copy())
            self._kept[step] = alone, participants[:1].copy()

    def median_seconds(self, policy: Policy | LabelledPolicy) -> float:
        rng, seconds = np.random.default_rng(0), []
        for state, participants in self._kept.values():
            started = time.perf_counter()
            if isinstance(policy, LabelledPolicy):
                policy.assign(state, participants, rng)
            else:
                policy.act(state, rng)
            seconds.append(time.perf_counter() - started)
        return float(np.median(seconds))
