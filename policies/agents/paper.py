"""CP-DRL as published: a Gaussian over a box of parameters, which a fixed rule makes an action."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from envs.model import Action, CountModel, Noise, State
from envs.scenario import Scenario
from policies.agents.base import Agent, Arrays, Tensors
from policies.agents.laws import gaussian_log_prob, gaussian_sample
from policies.agents.networks import FlatEncoder, GraphEncoder, head
from policies.agents.paper_settings import PaperSettings
from policies.method import prepared
from policies.parameters import SamplerParameters

Decoder = Callable[[np.ndarray, State, np.random.Generator], Action]


class GaussianAgent(Agent):
    """`decode` has no weights, so the Gaussian's density is the exact likelihood for PPO.

    start: where the mean begins, [P]. The trained policy decodes the mean.
    """

    def __init__(
        self,
        model: CountModel,
        settings: PaperSettings,
        start: np.ndarray,
        decode: Decoder,
        use_graph: bool = True,
    ) -> None:
        super().__init__(model)
        self._decode = decode
        example = model.observe(model.reset(np.array([model.settings.fleet]), Noise.from_seed(0)))
        self.encoder: FlatEncoder | GraphEncoder
        if model.graph is None:
            self.encoder = FlatEncoder(example)
        elif use_graph:
            self.encoder = GraphEncoder(example, model.graph, settings)
        else:
            self.encoder = FlatEncoder(example, layers=2, width=settings.features)
        # Static prices leave CP-ALP nothing to learn; one idle output keeps the shapes valid.
        self._size, start = len(start), start if len(start) else np.zeros(1)
        self.actor = head(self.encoder.size, settings.hidden, len(start), gain=0.01)
        self.critic = head(self.encoder.size, settings.hidden, 1, gain=0.1)
        self.log_std = nn.Parameter(torch.full((len(start),), math.log(settings.initial_std)))
        self.actor[-1].bias = nn.Parameter(torch.tensor(start, dtype=torch.float32))

    def observe(self, state: State, rng: np.random.Generator) -> Arrays:
        inputs = self.encoder.inputs(self.model.observe(state))
        return {**inputs, "weight_left": self.weight_left(state)}

    def forward(self, inputs: Tensors) -> Tensors:
        features = self.encoder(inputs)
        value = self.state_value(self.critic(features), inputs["weight_left"])
        return {"mean": self.actor(features), "value": value}

    def explore(
        self, outputs: Tensors, state: State, rng: np.random.Generator
    ) -> tuple[Action, Arrays]:
        sample = gaussian_sample(outputs["mean"], self.log_std, rng)
        return self._decode(sample[:, : self._size], state, rng), {"parameters": sample}

    def exploit(self, outputs: Tensors, state: State, rng: np.random.Generator) -> Action:
        return self._decode(outputs["mean"].numpy()[:, : self._size], state, rng)

    def log_prob(self, outputs: Tensors, draws: Tensors) -> Tensor:
        return gaussian_log_prob(outputs["mean"], self.log_std, draws["parameters"])[:, None]


def paper_agent(scenario: Scenario, settings: PaperSettings, use_graph: bool = True) -> Agent:
    """The box holds the major action's parameters and the sampler's."""
    model = prepared(scenario).model
    parameters = SamplerParameters(model)
    return GaussianAgent(model, settings, parameters.start, parameters.action, use_graph)


def mlp_agent(scenario: Scenario, settings: PaperSettings) -> Agent:
    return paper_agent(scenario, settings, use_graph=False)
