"""Our trainer and its rivals: Stable-Baselines3 and RLlib's PPO, on our network and environment.

Both rivals get the encoder's inputs ready made, in one flat vector, which they handle fastest, and
their draws become actions as the agent's do.
Each trainer is a generator of the `Speed` of one iteration after another.
"""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchDiagGaussian
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from benchmarks.literal_sampler import LiteralSampler
from envs.core.model import Noise
from envs.scenarios.gym import CountVectorEnv
from policies.agents.paper import GaussianAgent
from policies.agents.storage import build_agent
from policies.sampler.box_actions import VectorBoxActions
from policies.sampler.count_sampler import CountSampler
from policies.sampler.parameters import SamplerParameters
from tuning.ppo.algorithm import TIMES, build_algorithm
from tuning.runs.spec import RunSpec

#: Stable-Baselines3 needs bounds on its actions. No draw comes near these.
MAX_DRAW = 100.0


class Speed(NamedTuple):
    """CPU seconds for each step of training: in all, and three parts of that."""

    total: float
    simulation: float
    sampling: float
    learning: float


class Network(torch.nn.Module):
    """An agent of ours, fed from flat observations."""

    def __init__(self, spec: RunSpec) -> None:
        super().__init__()
        assert spec.agent is not None
        agent = build_agent(spec.scenario, spec.method, spec.agent)
        assert isinstance(agent, GaussianAgent)
        self.agent, model = agent, agent.model
        example = agent.encoder.inputs(
            model.observe(model.reset(np.ones(1, int), Noise.from_seed(0)))
        )
        self.shapes = {name: part.shape[1:] for name, part in example.items()}
        self.sizes = [part.size for part in example.values()]

    def forward(self, flat: Tensor) -> Tensor:
        parts = zip(self.shapes.items(), flat.split(self.sizes, dim=1), strict=True)
        return self.agent.encoder({name: part.unflatten(1, shape) for (name, shape), part in parts})


class OneAtATime(CountSampler):
    def __init__(self, rules: Any) -> None:
        super().__init__(rules)
        self._literal = LiteralSampler(rules)

    def sample(self, *inputs: Any) -> np.ndarray:  # type: ignore[override]
        *batch, rng = inputs
        episodes = zip(*batch, strict=True)
        return np.array([self._literal.sample(x, b, w, u, rng) for x, b, w, u in episodes])


class TimedEnv(VectorBoxActions):
    """The batched box environment with flat observations. It keeps the time of each part."""

    def __init__(self, spec: RunSpec, episodes: int, literal: bool = False) -> None:
        self._counts = CountVectorEnv(spec.scenario, episodes)
        super().__init__(self._counts)
        self._parameters, network = SamplerParameters(spec.scenario.model), Network(spec)
        if literal:
            self._parameters.sampler = OneAtATime(spec.scenario.model.rules)
        self._agent, draws = network.agent, len(network.agent.log_std)
        self.single_action_space = gymnasium.spaces.Box(-MAX_DRAW, MAX_DRAW, (draws,))
        self.action_space = gymnasium.spaces.Box(-MAX_DRAW, MAX_DRAW, (episodes, draws))
        self.single_observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (sum(network.sizes),))
        self.observation_space = gymnasium.spaces.Box(
            -np.inf, np.inf, (episodes, sum(network.sizes))
        )
        self.simulation = self.sampling = self.learning = 0.0

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self._counts.reset(seed=seed)
        return self._observe(), {}

    def step(self, actions: Any) -> Any:
        started, counts = time.process_time(), self._counts
        point = self._agent.box.point(np.asarray(actions))
        action = self._parameters.action(point, counts.state, counts.np_random)
        sampled = time.process_time()
        _, reward, terminated, truncated, _ = counts.step(action._asdict())
        self.sampling += sampled - started
        self.simulation += time.process_time() - sampled
        return self._observe(), reward / counts.model.reward_scale, terminated, truncated, {}

    def timed_learning(self, learn: Callable[..., Any]) -> Callable[..., Any]:
        def timed(**arguments: Any) -> Any:
            started = time.process_time()
            result = learn(**arguments)
            self.learning += time.process_time() - started
            return result

        return timed

    def speeds(self, iterate: Callable[[], Any], steps: int) -> Iterator[Speed]:
        while True:
            self.simulation = self.sampling = self.learning = 0.0
            started = time.process_time()
            iterate()
            seconds = time.process_time() - started, self.simulation, self.sampling, self.learning
            yield Speed(*(part / steps for part in seconds))

    def _observe(self) -> np.ndarray:
        inputs = self._agent.observe(self._counts.state, self._counts.np_random)
        parts = (part for name, part in inputs.items() if name != "weight_left")
        return np.concatenate([part.reshape(self.num_envs, -1) for part in parts], axis=1)


class BaselinesEnv(VecEnv):
    """Stable-Baselines3 has its own interface for batches, which restart as they end."""

    def __init__(self, env: TimedEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        return self.env.reset()[0]

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        seen, rewards, ended, _, _ = self.env.step(self._actions)
        return self.reset() if ended[0] else seen, rewards, ended, [{}] * self.num_envs

    def _nothing(self, *args: Any, **kwargs: Any) -> list[None]:
        return [None] * self.num_envs

    close = get_attr = set_attr = env_method = env_is_wrapped = _nothing


class BaselinesEncoder(BaseFeaturesExtractor):
    def __init__(self, space: gymnasium.Space, spec: RunSpec) -> None:
        network = Network(spec)
        super().__init__(space, network.agent.encoder.size)
        del network.agent.actor, network.agent.critic, network.agent.log_std
        self.network = network

    def forward(self, observations: Tensor) -> Tensor:
        return self.network(observations)


def baselines_speeds(spec: RunSpec, episodes: int, literal: bool = False) -> Iterator[Speed]:
    training, env = spec.training, TimedEnv(spec, episodes, literal)
    assert training is not None and spec.agent is not None
    model: Any = PPO(
        "MlpPolicy",
        BaselinesEnv(env),
        n_steps=training.batch // episodes,
        batch_size=training.minibatch,
        n_epochs=training.epochs,
        learning_rate=training.learning_rate,
        target_kl=training.target_kl,
        gamma=spec.scenario.settings.discount,
        policy_kwargs={
            "features_extractor_class": BaselinesEncoder,
            "features_extractor_kwargs": {"spec": spec},
            "net_arch": [dict(spec.agent)["hidden"]] * 2,
        },
        seed=0,
    )
    model.train = env.timed_learning(model.train)
    return env.speeds(
        lambda: model.learn(training.batch, reset_num_timesteps=False), training.batch
    )


class ShippedModule(TorchRLModule, ValueFunctionAPI):
    def setup(self) -> None:
        self.network = Network(self.model_config["spec"])
        self.action_dist_cls = TorchDiagGaussian

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        features = self.network(batch[Columns.OBS])
        mean = self.network.agent.box.mean(self.network.agent.actor, features)
        gaussian = torch.cat([mean, self.network.agent.log_std.expand_as(mean)], dim=1)
        outputs = {Columns.ACTION_DIST_INPUTS: gaussian}
        # Only the loss needs the features; in a rollout RLlib would store them with each step.
        return outputs | {Columns.EMBEDDINGS: features} if torch.is_grad_enabled() else outputs

    def compute_values(self, batch: dict[str, Any], embeddings: Any = None) -> Tensor:
        features = self.network(batch[Columns.OBS]) if embeddings is None else embeddings
        return self.network.agent.critic(features)[:, 0]


def rllib_speeds(spec: RunSpec, episodes: int) -> Iterator[Speed]:
    """It needs a Ray to be running."""
    training, env = spec.training, TimedEnv(spec, episodes)
    assert training is not None
    name = f"Benchmark{episodes}-v0"
    gymnasium.register(name, vector_entry_point=lambda **_: env)
    logging.getLogger("ray.rllib").setLevel(logging.ERROR)
    config = (
        PPOConfig()
        .environment(name, normalize_actions=False, disable_env_checking=True)
        .env_runners(
            num_env_runners=0,
            num_envs_per_env_runner=episodes,
            gym_env_vectorize_mode="vector_entry_point",
        )
        .training(
            train_batch_size_per_learner=training.batch,
            minibatch_size=training.minibatch,
            num_epochs=training.epochs,
            lr=training.learning_rate,
            gamma=spec.scenario.settings.discount,
            use_kl_loss=False,
        )
        .rl_module(rl_module_spec=RLModuleSpec(ShippedModule, model_config={"spec": spec}))
        .debugging(log_level="ERROR", log_sys_usage=False)
    )
    algorithm = config.build_algo()
    algorithm.learner_group.update = env.timed_learning(algorithm.learner_group.update)
    return env.speeds(algorithm.train, training.batch)


def our_speeds(spec: RunSpec) -> Iterator[Speed]:
    assert spec.training is not None
    algorithm = build_algorithm(spec)
    while True:
        started = time.process_time()
        result = algorithm.train()
        seconds = time.process_time() - started, *(result[key] for key in TIMES[1:])
        yield Speed(*(part / spec.training.batch for part in seconds))
