"""A scenario as a Gymnasium environment, single or batched.

Observation: `counts` [S], the participants in each minor state; `step`; and the parts of the major
state (`requests` and `prices` for taxis, `state` for tabular problems).
Action: `major`, and `counts` [R, A], how many participants of each deciding state take each action.
It must place every one of them within the budgets, or `InfeasibleActionError` is raised. Counts
that are all zero stand for everyone taking the free action.
Reward: the platform's reward plus lambda times the mean participant's; `info` holds the two.
A taxi day terminates at the horizon, and a tabular episode is truncated there.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from envs.episodes import Episodes
from envs.errors import InfeasibleActionError, InputError
from envs.model import Action, CountModel, Noise, State
from envs.scenario import Scenario

Parts = dict[str, Any]

MAX_BATCH_PAIRS = 200_000_000


class FreeActionCounts(spaces.Box):
    """Count matrices. Only the zero matrix is feasible in every state, so `sample` gives that."""

    def sample(self, mask: None = None, probability: None = None) -> np.ndarray:
        return np.zeros(self.shape, dtype=np.int64)


class CountVectorEnv(VectorEnv):
    """Episodes that step as one array. They end together, and the step after that restarts them."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, scenario: Scenario, num_envs: int) -> None:
        self.scenario, self.model, self.num_envs = scenario, scenario.model, num_envs
        most = MAX_BATCH_PAIRS // np.prod(self.model.rules.shape)
        if not 1 <= num_envs <= most:
            raise InputError(f"num_envs: {scenario.source} allows from 1 to {most:,}")
        self.single_observation_space = _state_space(self.model)
        self.single_action_space = _action_space(self.model)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = _action_space(self.model, num_envs)
        self._episodes: Episodes | None = None

    @property
    def state(self) -> State:
        return _started(self._episodes).state

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Parts, Parts]:
        super().reset(seed=seed)
        self._episodes = Episodes(self.model, _noise(self.np_random), self.num_envs)
        return _parts(self.state), {}

    def step(self, actions: Any) -> tuple[Parts, np.ndarray, np.ndarray, np.ndarray, Parts]:
        if self.state.step[0] >= self.model.settings.horizon:
            never = np.zeros(self.num_envs, dtype=bool)
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        *outcome, info = _advance(_started(self._episodes), _action(actions))
        known = {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in info}
        return *outcome, info | known  # type: ignore[return-value]


class CountEnv(gymnasium.Env):
    """One episode at a time."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model = scenario, scenario.model
        self.observation_space = _state_space(self.model)
        self.action_space = _action_space(self.model)
        self._episodes: Episodes | None = None

    @property
    def state(self) -> State:
        """A batch of one."""
        return _started(self._episodes).state

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Parts, Parts]:
        super().reset(seed=seed)
        self._episodes = Episodes(self.model, _noise(self.np_random), 1)
        return first(_parts(self.state)), {}

    def step(self, action: Any) -> tuple[Parts, float, bool, bool, Parts]:
        if self.state.step[0] >= self.model.settings.horizon:
            raise gymnasium.error.ResetNeeded("the episode has ended; call reset")
        batch = Action(*(part[None] for part in _action(action)))
        state, reward, terminated, truncated, info = _advance(_started(self._episodes), batch)
        return first(state), reward.item(), terminated.item(), truncated.item(), first(info)


def first(batch: Mapping[str, np.ndarray]) -> Parts:
    return {name: part[0] for name, part in batch.items()}


def _advance(
    episodes: Episodes, action: Action
) -> tuple[Parts, np.ndarray, np.ndarray, np.ndarray, Parts]:
    model, counts = episodes.model, action.counts
    if counts.shape == (len(episodes.state), *model.rules.shape):
        free = (
            model.deciding(episodes.state) * (np.count_nonzero(counts, axis=(1, 2)) == 0)[:, None]
        )
        if free.any():
            counts = counts.copy()
            counts[:, np.arange(free.shape[1]), model.rules.fallback] += free
    reward, platform, participant, ended = episodes.step(Action(action.major, counts))
    terminated = ended & model.ends_at_horizon
    info = {"platform": platform, "participant": participant}
    return _parts(episodes.state), reward, terminated, ended & ~terminated, info


def _action(action: Any) -> Action:
    if not isinstance(action, Mapping) or set(action) != {"major", "counts"}:
        raise InfeasibleActionError("an action is a mapping with the keys major and counts")
    return Action(np.asarray(action["major"]), np.asarray(action["counts"]))


def _parts(state: State) -> Parts:
    parts = {"counts": state.counts, "step": state.step, **state.major}
    return {name: part.copy() for name, part in parts.items()}


def _noise(rng: np.random.Generator) -> Noise:
    return Noise.from_seed(int(rng.integers(2**63)))


def _started(episodes: Episodes | None) -> Episodes:
    if episodes is None:
        raise gymnasium.error.ResetNeeded("call reset before step")
    return episodes


def _largest_fleet(model: CountModel) -> int:
    return max(model.settings.train_fleets or [model.settings.fleet])


def _state_space(model: CountModel) -> spaces.Dict:
    counts = spaces.Box(0, _largest_fleet(model), (model.n_states,), np.int64)
    step: spaces.Space = spaces.Discrete(model.settings.horizon + 1)
    return spaces.Dict({"counts": counts, "step": step, **model.major_state_space})


def _action_space(model: CountModel, *episodes: int) -> spaces.Dict:
    counts = FreeActionCounts(0, _largest_fleet(model), (*episodes, *model.rules.shape), np.int64)
    major = model.major_action_space
    return spaces.Dict(counts=counts, major=batch_space(major, *episodes) if episodes else major)
