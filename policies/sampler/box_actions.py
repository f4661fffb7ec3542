"""Wrappers that put the sampler inside an environment, so that any RL library can train on it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from envs.core.model import Noise, State
from envs.errors import InfeasibleActionError, InputError
from envs.scenarios.gym import CountEnv, CountVectorEnv, Parts, first
from envs.scenarios.scenario import Scenario
from policies.problems import prepared
from policies.sampler.parameters import SamplerParameters

NOT_OURS = "needs an environment whose id starts with rl_platform/"


class _Box:
    """What both wrappers share. Everything here has a leading axis over episodes."""

    def __init__(self, scenario: Scenario) -> None:
        model = scenario.model
        self.observe, self.reward_scale = model.observe, model.reward_scale
        self._parameters = SamplerParameters(prepared(scenario).model)
        self.actions = spaces.Box(0, 1, self._parameters.start.shape, np.float32)
        example = model.observe(model.reset(np.array([model.settings.fleet]), Noise.from_seed(0)))
        largest = float(np.finfo(np.float32).max)
        low, high = np.clip(scenario.kind.ranges(model).observations, -largest, largest).tolist()
        self.observations = spaces.Dict(
            {name: spaces.Box(low, high, part.shape[1:]) for name, part in example.items()}
        )

    def decode(self, parameters: np.ndarray, state: State, rng: np.random.Generator) -> Parts:
        size = len(self._parameters.start)
        if parameters.shape != (len(state), size) or np.isnan(parameters).any():
            raise InfeasibleActionError(f"an action is {size} numbers from 0 to 1")
        return self._parameters.action(parameters, state, rng)._asdict()


class BoxActions(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """The paper's view: sampler parameters in a unit box, and normalised features and rewards.

    The box holds the major action's parameters, p-tilde [K], W [R, C] if there are several
    categories, and U [R, A]. Every point in it gives a feasible action.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        if not isinstance(env.unwrapped, CountEnv):
            raise InputError(f"BoxActions {NOT_OURS}; for a batch, use VectorBoxActions")
        self._counts, self._box = env.unwrapped, _Box(env.unwrapped.scenario)
        self.action_space, self.observation_space = self._box.actions, self._box.observations

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Parts, Parts]:
        _, info = self.env.reset(seed=seed, options=options)
        return first(self._box.observe(self._counts.state)), info

    def step(self, action: Any) -> Any:
        box, counts = self._box, self._counts
        decoded = box.decode(np.asarray(action)[None], counts.state, counts.np_random)
        _, reward, *rest = self.env.step(first(decoded))
        return first(box.observe(counts.state)), float(reward) / box.reward_scale, *rest


class VectorBoxActions(VectorWrapper):
    """`BoxActions` for a batch from `make_vec`, in any of its vectorization modes."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._base: Any = env.unwrapped
        self._one_array = isinstance(self._base, CountVectorEnv)
        self._rng = np.random.default_rng()
        if self._one_array:
            scenario = self._base.scenario
        elif hasattr(self._base, "call") and all(self._base.call("has_wrapper_attr", "scenario")):
            scenario = self._base.get_attr("scenario")[0]
        else:
            raise InputError(f"VectorBoxActions {NOT_OURS}")
        self._box = box = _Box(scenario)
        self.single_action_space, self.single_observation_space = box.actions, box.observations
        self.action_space = batch_space(box.actions, env.num_envs)
        self.observation_space = batch_space(box.observations, env.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        _, info = self.env.reset(seed=seed, options=options)
        if self._one_array:
            self._rng = self._base.np_random
        elif seed is not None and None not in np.ravel(seed):
            self._rng = np.random.default_rng(seed).spawn(1)[0]
        return self._box.observe(self._state()), info

    def step(self, actions: Any) -> Any:
        decoded = self._box.decode(np.asarray(actions), self._state(), self._rng)
        _, rewards, *rest = self.env.step(decoded)
        return self._box.observe(self._state()), rewards / self._box.reward_scale, *rest

    def _state(self) -> State:
        if self._one_array:
            return self._base.state
        states = self._base.get_attr("state")
        return State(
            np.concatenate([state.counts for state in states]),
            {key: np.concatenate([s.major[key] for s in states]) for key in states[0].major},
            np.concatenate([state.step for state in states]),
        )
