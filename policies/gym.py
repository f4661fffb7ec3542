"""Wrappers that put the sampler inside an environment, so that any RL library can train on it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from envs.errors import InfeasibleActionError
from envs.gym import CountEnv, CountVectorEnv, Parts, first
from envs.model import Noise
from policies.method import prepared
from policies.parameters import SamplerParameters


class _Box:
    """What both wrappers share. Everything here has a leading axis over episodes."""

    def __init__(self, env: Any) -> None:
        assert isinstance(env, CountEnv | CountVectorEnv)
        self._env, model = env, env.model
        self.reward_scale = model.reward_scale
        self._parameters = SamplerParameters(prepared(env.scenario).model)
        self.actions = spaces.Box(0, 1, self._parameters.start.shape, np.float32)
        example = model.observe(model.reset(np.array([model.settings.fleet]), Noise.from_seed(0)))
        largest = np.finfo(np.float32).max
        self.observations = spaces.Dict(
            {name: spaces.Box(0, largest, part.shape[1:]) for name, part in example.items()}
        )

    def observe(self) -> Parts:
        return self._env.model.observe(self._env.state)

    def decode(self, parameters: np.ndarray) -> Parts:
        state, size = self._env.state, len(self._parameters.start)
        if parameters.shape != (len(state), size) or np.isnan(parameters).any():
            raise InfeasibleActionError(f"an action is {size} numbers from 0 to 1")
        return self._parameters.action(parameters, state, self._env.np_random)._asdict()


class BoxActions(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """The paper's view: sampler parameters in a unit box, and normalised features and rewards.

    The box holds the major action's parameters, p-tilde [K], W [R, C] if there are several
    categories, and U [R, A]. Every point in it gives a feasible action.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._box = _Box(env.unwrapped)
        self.action_space, self.observation_space = self._box.actions, self._box.observations

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Parts, Parts]:
        _, info = self.env.reset(seed=seed, options=options)
        return first(self._box.observe()), info

    def step(self, action: Any) -> Any:
        _, reward, *rest = self.env.step(first(self._box.decode(np.asarray(action)[None])))
        return first(self._box.observe()), float(reward) / self._box.reward_scale, *rest


class VectorBoxActions(VectorWrapper):
    """`BoxActions` for the batched environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._box = box = _Box(env.unwrapped)
        self.single_action_space, self.single_observation_space = box.actions, box.observations
        self.action_space = batch_space(box.actions, env.num_envs)
        self.observation_space = batch_space(box.observations, env.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        _, info = self.env.reset(seed=seed, options=options)
        return self._box.observe(), info

    def step(self, actions: Any) -> Any:
        _, rewards, *rest = self.env.step(self._box.decode(np.asarray(actions)))
        return self._box.observe(), rewards / self._box.reward_scale, *rest
