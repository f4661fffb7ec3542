"""RLlib's own env runner and learner, in this process and with no cluster."""

import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from rl_platform.rllib import configure

OWN_CODE = """
import numpy as np
import torch

from envs.model import Action
from policies.agents.base import Agent


class Encoder(torch.nn.Module):
    def __init__(self, node_features, edge_features, width):
        super().__init__()
        self.layer = torch.nn.Linear(node_features, width)

    def forward(self, x, edge_index, edge_attr):
        return self.layer(x)


class Coin(Agent):
    '''Whether to replace one of the most worn. Its likelihood reads an input, and needs int64.'''

    def __init__(self, scenario, width: int = 4):
        super().__init__(scenario.model)
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(3, width), torch.nn.Dropout(0.1), torch.nn.Linear(width, 3)
        )

    def observe(self, state, rng):
        return {"counts": state.counts.astype(np.float32), "any": state.counts[:, 2] > 0}

    def forward(self, inputs):
        outputs = self.layers(inputs["counts"])
        return {"chances": outputs[:, :2].log_softmax(dim=1), "value": outputs[:, 2]}

    def explore(self, outputs, state, rng):
        heads = (rng.random(len(state)) < outputs["chances"][:, 1].exp().numpy()).astype(np.int64)
        return self.action(state, heads), {"heads": heads}

    def exploit(self, outputs, state, rng):
        return self.action(state, outputs["chances"].argmax(dim=1).numpy())

    def log_prob(self, outputs, draws):
        chosen = torch.nn.functional.one_hot(draws["heads"], 2)
        return ((outputs["chances"] * chosen).sum(dim=1) * draws["any"])[:, None]

    def action(self, state, heads):
        counts = np.zeros((len(state), 3, 2), dtype=np.int64)
        counts[:, 2, 1] = np.minimum(state.counts[:, 2], heads)
        counts[:, :, 0] = state.counts - counts[:, :, 1]
        return Action(np.zeros(len(state), dtype=np.int64), counts)
"""


def small_config(scenario, method, kind=PPOConfig, environments=4, **settings):
    config = configure(kind(), scenario, method, **{"horizon": 6} | settings)
    return config.env_runners(num_env_runners=0, num_envs_per_env_runner=environments)


def runner_and_learner(config):
    runner = SingleAgentEnvRunner(config=config)
    spaces = runner.get_spaces()
    learner = config.learner_class(
        config=config, module_spec=config.get_multi_rl_module_spec(spaces=spaces)
    )
    learner.build()
    return runner, learner


def training_batch(learner, episodes):
    """What the stock PPO learner's connectors hand to its loss. The weights are left alone."""
    seen = []

    def spy(*, batch, **_):
        seen.append(batch)
        return torch.zeros(())

    learner.compute_loss_for_module = spy
    learner.after_gradient_based_update = lambda **_: None
    learner.update(episodes=episodes)
    del learner.compute_loss_for_module, learner.after_gradient_based_update
    return seen[0]


def module_of(learner):
    return learner.module[DEFAULT_MODULE_ID]


def shake(module, spread):
    generator = torch.Generator().manual_seed(0)
    for part in module.parameters():
        part.data += spread * torch.randn(part.shape, generator=generator)
