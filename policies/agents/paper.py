"""`cp-drl` as published: a Gaussian over parameters in [0, 1], which are decoded to an action."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from envs.core.model import Action, CountModel, Noise, State
from envs.scenarios.scenario import Scenario
from policies.agents.base import Agent, Arrays, Tensors
from policies.agents.box import ClippedBox, LogisticBox, box_for
from policies.agents.laws import gaussian_log_prob, gaussian_sample
from policies.agents.networks import FlatEncoder, GraphEncoder, InputScaling, head
from policies.agents.settings import MlpSettings, PaperSettings
from policies.problems import prepared
from policies.sampler.parameters import SamplerParameters

Decoder = Callable[[np.ndarray, State, np.random.Generator], Action]


class GaussianAgent(Agent):
    """`decode` has no weights, so the Gaussian's density is the exact likelihood for PPO.

    The `box` maps a draw into the unit box. The trained policy decodes the Gaussian's mean.
    """

    def __init__(
        self,
        model: CountModel,
        settings: PaperSettings,
        box: ClippedBox | LogisticBox,
        decode: Decoder,
    ) -> None:
        super().__init__(model)
        self.box, self._decode = box, decode
        example = model.observe(model.reset(np.array([model.settings.fleet]), Noise.from_seed(0)))
        self.scaling = InputScaling(example) if settings.scale_inputs else None
        self.encoder: FlatEncoder | GraphEncoder
        if model.graph is None:
            self.encoder = FlatEncoder(example)
        elif settings.uses_graph:
            self.encoder = GraphEncoder(example, model.graph, settings)
        else:
            self.encoder = FlatEncoder(example, layers=2, width=settings.features)
        # Static prices leave CP-ALP nothing to learn; one idle output keeps the shapes valid.
        self._size, start = len(box.start), box.start if len(box.start) else np.zeros(1)
        self.actor = head(self.encoder.size, settings.hidden, len(start), gain=0.01)
        self.critic = head(self.encoder.size, settings.hidden, 1, gain=0.1)
        self.log_std = nn.Parameter(torch.full((len(start),), math.log(box.std)))
        self.actor[-1].bias = nn.Parameter(torch.tensor(start, dtype=torch.float32))

    def calibrate(self, rng: np.random.Generator) -> None:
        def at_any_time(state: State) -> Arrays:
            # The run is short, but the clock must be standardised over a whole episode.
            steps = rng.integers(self.model.settings.horizon, size=len(state))
            return self.model.observe(State(state.counts, state.major, steps))

        if self.scaling is not None:
            self.scaling.fit(self.short_run(rng, at_any_time)[0])
        super().calibrate(rng)

    def observe(self, state: State, rng: np.random.Generator) -> Arrays:
        observation = self.model.observe(state)
        inputs = self.encoder.inputs(self.scaling(observation) if self.scaling else observation)
        return {**inputs, "weight_left": self.weight_left(state)}

    def forward(self, inputs: Tensors) -> Tensors:
        features = self.encoder(inputs)
        value = self.state_value(self.critic(features), inputs["weight_left"])
        return {"mean": self.box.mean(self.actor, features), "value": value}

    def explore(
        self, outputs: Tensors, state: State, rng: np.random.Generator
    ) -> tuple[Action, Arrays]:
        sample = gaussian_sample(outputs["mean"], self.log_std, rng)
        return self._action(sample, state, rng), {"parameters": sample}

    def exploit(self, outputs: Tensors, state: State, rng: np.random.Generator) -> Action:
        return self._action(outputs["mean"].numpy(), state, rng)

    def _action(self, draws: np.ndarray, state: State, rng: np.random.Generator) -> Action:
        return self._decode(self.box.point(draws[:, : self._size]), state, rng)

    def log_prob(self, outputs: Tensors, draws: Tensors) -> Tensor:
        return gaussian_log_prob(outputs["mean"], self.log_std, draws["parameters"])[:, None]


def paper_agent(scenario: Scenario, settings: PaperSettings) -> Agent:
    """The box holds the major action's parameters and the sampler's."""
    scenario = prepared(scenario)
    sampler = SamplerParameters(scenario.model)
    box = box_for(scenario, settings, sampler)
    return GaussianAgent(scenario.model, settings, box, sampler.action)


def mlp_agent(scenario: Scenario, settings: MlpSettings) -> Agent:
    return paper_agent(scenario, settings)
