"""The environment that RLlib's own env runners step for an `AgentModule`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from envs.core.model import Action
from envs.errors import InputError
from envs.scenarios.gym import CountVectorEnv
from policies.rllib.module import untrained_agent
from policies.rllib.spaces import agent_spaces, observation_of


class AgentEnv(VectorWrapper):
    """The batched environment, as an agent sees it. `config` is an `agent_recipe` and `num_envs`.

    Rewards are in units of the agent's `value_scale`, because RLlib's settings suit values whose
    scale is about 1. `info` holds the platform's and the participants' as they are.
    """

    env: CountVectorEnv

    def __init__(self, config: Mapping[str, Any]) -> None:
        if "num_envs" not in config:
            raise InputError("gym_env_vectorize_mode must stay 'vector_entry_point'")
        self._agent, scenario = untrained_agent(config)
        super().__init__(CountVectorEnv(scenario, config["num_envs"]))
        observations, actions = agent_spaces(self._agent, scenario)
        self.single_observation_space, self.single_action_space = observations, actions
        self.observation_space = batch_space(observations, self.num_envs)
        self.action_space = batch_space(actions, self.num_envs)
        self._major_space, self._unit = actions["major"], float(self._agent.value_scale)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        _, info = self.env.reset(seed=seed, options=options)
        self._observe()
        return self._observation, info

    def step(self, actions: Any) -> Any:
        # RLlib keeps 32 bits of each number, which can round a price past its limit.
        major, space = actions["major"].astype(self._major_space.dtype), self._major_space
        if isinstance(space, spaces.Box):
            major = major.clip(space.low, space.high)
        action = {"major": major, "counts": actions["counts"].astype(np.int64)}
        model, before = self.env.model, self.env.state
        _, rewards, terminated, truncated, info = self.env.step(action)
        if info and model.n_types > 1:
            by_type = model.type_rewards(before, Action(**action))
            rewards = model.objective(info["platform"], by_type @ self._agent.type_weights.numpy())
        # RLlib draws an action even after the end, where the problem's tables may stop.
        if not terminated.any():
            self._observe()
        return self._observation, rewards / self._unit, terminated, truncated, info

    def _observe(self) -> None:
        self._observation = observation_of(self._agent, self.env.state, self.np_random)
