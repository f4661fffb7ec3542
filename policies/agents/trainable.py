"""A network that scores each pair of state and action, and the agent that trains it by PPO."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from envs.core.model import Action, Noise, State
from envs.errors import InputError
from envs.scenarios.scenario import Scenario
from envs.user_code.code import Code
from policies.agents.base import Agent, Arrays, Tensors
from policies.agents.laws import draw_record, draws_log_prob, gaussian_log_prob, gaussian_sample
from policies.agents.networks import head
from policies.problems import prepared
from policies.sampler.count_sampler import CountSampler

HEAD_WIDTH = 64
#: The initial standard deviation of the major action's parameters, in a box of width 1.
MAJOR_STD = 0.15
STANDARDISING_STEPS = 200
#: A feature that hardly moves at first must not be blown up once it does.
LEAST_SPREAD = 0.03
MOST_SPREADS = 10.0


class TrainablePolicy(nn.Module, ABC):
    """A method that learns: a torch module whose `forward` scores each pair of state and action.

    The sampler draws feasible counts with weights exp(score), and PPO trains on the exact
    likelihood of those draws. The critic and the major action have networks of their own, on the
    same features. The constructor takes the scenario, and then the method's settings.
    """

    needs_training = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.model = prepared(scenario).model

    @abstractmethod
    def forward(self, features: Tensor) -> Tensor:
        """From `features` [B, ...] to the scores [B, R, A], or flattened, [B, R * A]."""

    def features(self, state: State) -> np.ndarray:
        """What the networks see, [B, ...]. These, the model's own, reach `forward` standardised."""
        parts = self.model.observe(state).values()
        return np.concatenate([part.reshape(len(state), -1) for part in parts], axis=1)

    @cached_property
    def n_features(self) -> int:
        """The length of the last axis of `features`."""
        return np.shape(self.features(self.example_state()))[-1]

    def example_state(self) -> State:
        """A batch of two initial states, the same at each call, from which to size layers."""
        return self.model.reset(np.full(2, self.model.settings.fleet), Noise.from_seed(0)).visible()

    def as_agent(self, code: Code | None) -> "ScoreAgent":
        return ScoreAgent(self, code)


class ScoreAgent(Agent):
    """The trained policy is deterministic: the mean major action, and apportioned counts."""

    centre: Tensor
    spread: Tensor

    def __init__(self, actor: TrainablePolicy, code: Code | None) -> None:
        if not hasattr(actor, "model"):
            raise InputError("__init__ must first call super().__init__(scenario)")
        super().__init__(actor.model)
        self.actor, self._code, self.sampler = actor, code, CountSampler(actor.model.rules)
        self._own_features = type(actor).features is not TrainablePolicy.features
        example = self.observe(actor.example_state())
        inputs, start = example["features"][0].size, self.model.major_parameter_start
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        self.critic = head(inputs, HEAD_WIDTH, 1, gain=0.1)
        self.major = head(inputs, HEAD_WIDTH, len(start), gain=0.01) if len(start) else None
        if self.major is not None:
            self.major[-1].bias = nn.Parameter(torch.tensor(start, dtype=torch.float32))
            self.major_log_std = nn.Parameter(torch.full((len(start),), math.log(MAJOR_STD)))
        # This finds mistakes before training starts, and gives lazy layers their sizes.
        self({name: torch.from_numpy(part) for name, part in example.items()})

    def observe(self, state: State, rng: np.random.Generator | None = None) -> Arrays:
        with self._running(f"step {state.step[0]}"):
            given = self.actor.features(state.copy() if self._own_features else state)
            features = np.array(given, dtype=np.float32)
            if features.ndim < 2 or len(features) != len(state):
                raise InputError(f"features: expected [{len(state)}, ...], found {features.shape}")
            if not np.isfinite(features).all():
                raise InputError("features: gave NaN or infinity")
        return {"features": features, "weight_left": self.weight_left(state)}

    def forward(self, inputs: Tensors) -> Tensors:
        features = inputs["features"]
        standard = ((features.flatten(1) - self.centre) / self.spread).clamp(
            -MOST_SPREADS, MOST_SPREADS
        )
        outputs = {
            "logits": self._scores(features if self._own_features else standard),
            "value": self.state_value(self.critic(standard), inputs["weight_left"]),
        }
        return outputs if self.major is None else outputs | {"major": self.major(standard)}

    def explore(
        self, outputs: Tensors, state: State, rng: np.random.Generator
    ) -> tuple[Action, Arrays]:
        model, logits = self.model, outputs["logits"].numpy()
        drawn = self.sampler.sample_logits(model.deciding(state), model.budgets(state), logits, rng)
        draws, box = draw_record(drawn), np.zeros((len(state), 0))
        if self.major is not None:
            box = draws["major_box"] = gaussian_sample(outputs["major"], self.major_log_std, rng)
        return Action(model.major_action(box.clip(0, 1)), drawn.counts), draws

    def exploit(self, outputs: Tensors, state: State, rng: np.random.Generator) -> Action:
        model, logits = self.model, outputs["logits"].numpy()
        box = np.zeros((len(state), 0)) if self.major is None else outputs["major"].numpy()
        counts = self.sampler.apportion(model.deciding(state), model.budgets(state), logits)
        return Action(model.major_action(box.clip(0, 1)), counts)

    def log_prob(self, outputs: Tensors, draws: Tensors) -> Tensor:
        parts = [draws_log_prob(self.sampler, outputs["logits"], draws)]
        if self.major is not None:
            major = gaussian_log_prob(outputs["major"], self.major_log_std, draws["major_box"])
            parts.append(major[:, None])
        return torch.cat(parts, dim=1)

    def calibrate(self, rng: np.random.Generator) -> None:
        seen, _ = self.short_run(rng, self.observe, STANDARDISING_STEPS)
        features = torch.from_numpy(np.concatenate([each["features"] for each in seen])).flatten(1)
        self.centre.copy_(features.mean(dim=0))
        self.spread.copy_(features.std(dim=0).clamp(min=LEAST_SPREAD))
        super().calibrate(rng)

    def _scores(self, features: Tensor) -> Tensor:
        shape = (len(features), *self.model.rules.shape)
        with self._running():
            scores = self.actor(features)
            found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            if found not in (shape, (shape[0], shape[1] * shape[2])):
                raise InputError(f"forward: expected scores of shape {shape}, found {found}")
            if scores.isnan().any():
                raise InputError("forward: gave NaN; if it has diverged, lower learning_rate")
        return scores.float().reshape(shape)

    def _running(self, when: str = "") -> AbstractContextManager[None]:
        return self._code.running(when) if self._code else nullcontext()
