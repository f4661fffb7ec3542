"""An agent as an RLlib module, and its law as an RLlib action distribution."""

from typing import Any, Self

import numpy as np
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.distribution import Distribution
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor

from envs.model import Action, State
from envs.scenario import Scenario
from policies.agents.base import Agent, Arrays, Tensors
from policies.methods import find_method
from policies.storage import build_agent


class CountDistribution(Distribution):
    """The law of a batch of feasible count actions. `sample` runs the compiled sampler."""

    def __init__(self, agent: Agent, outputs: Tensors) -> None:
        self.agent, self.outputs = agent, outputs

    @classmethod
    def from_logits(cls, logits: Tensors, *, agent: Agent) -> "CountDistribution":
        return cls(agent, logits)

    def sample(self, *, state: State, rng: np.random.Generator) -> tuple[Action, Arrays]:
        """The action, and the draws that `logp` scores. Feasibility needs the raw `state`."""
        return self.agent.explore(self.outputs, state, rng)

    def logp(self, value: Tensors) -> Tensor:
        """One log-likelihood for each part of the law, [B, G]."""
        return self.agent.log_prob(self.outputs, value)

    def _no_closed_form(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("count draws have no closed form for this; PPO uses logp alone")

    rsample = kl = entropy = required_input_dim = _no_closed_form


class AgentModule(TorchRLModule, ValueFunctionAPI):
    """model_config: `scenario` (a scenario file's body), `method`, agent `settings` and `seed`."""

    def setup(self) -> None:
        config = self.model_config
        scenario = Scenario.from_json(config["scenario"], config["scenario"]["name"])
        kind = find_method(config["method"], scenario).settings
        self.agent = build_agent(
            scenario, config["method"], kind(**config["settings"]), config["seed"]
        )
        self.agent.calibrate(np.random.default_rng([config["seed"], 0]))
        self.action_dist_cls = CountDistribution

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        outputs = self.agent(batch[Columns.OBS])
        return {Columns.ACTION_DIST_INPUTS: outputs, Columns.VF_PREDS: outputs["value"]}

    _forward_train = _forward

    def train(self, mode: bool = True) -> Self:
        """RLlib switches modes around each call. No layer here has one, so they are not visited."""
        self.training = mode
        return self

    def compute_values(self, batch: dict[str, Any], embeddings: Any = None) -> Tensor:
        return self._forward(batch)[Columns.VF_PREDS]

    def distribution(self, forwarded: dict[str, Any]) -> CountDistribution:
        inputs = forwarded[Columns.ACTION_DIST_INPUTS]
        return self.action_dist_cls.from_logits(inputs, agent=self.agent)
