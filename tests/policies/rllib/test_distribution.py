"""The estimates of entropy and KL, against closed forms."""

import numpy as np
import pytest
import torch
import tree
from ray.rllib.core.columns import Columns
from ray.rllib.utils.torch_utils import convert_to_torch_tensor
from torch.distributions import Categorical, Normal, kl_divergence

from envs.core.model import State
from policies.rllib.module import AgentModule
from policies.rllib.spaces import observation_of, state_of
from tests.support.builtin_rllib import shake, small_config

COPIES = 20_000


def gaussian(module, law):
    return Normal(law.outputs["mean"][0], module.agent.log_std.exp())


def one_draw(module, law):
    """The one machine is in state 1, and is kept or replaced."""
    return Categorical(logits=law.outputs["logits"][0, 0].view(3, 2)[1])


@pytest.fixture(params=[("cp-drl", gaussian, 0.02), ("cp-direct", one_draw, 0.03)])
def laws(request):
    """A module's law, and that of a changed module which scores the first one's actions."""
    method, exact, spread = request.param
    settings = {"fleet": 1, "hidden": 8} | ({"initial_std": 0.5} if exact is gaussian else {})
    recipe = small_config("mrp-exponential", method, **settings).rl_module_spec.model_config
    old, new = AgentModule(model_config=recipe), AgentModule(model_config=recipe)
    shake(new, spread)
    steps = np.zeros(COPIES, dtype=np.int64)
    state = State(np.tile([0, 1, 0], (COPIES, 1)), {"state": steps}, steps)
    batch = {Columns.OBS: convert_to_torch_tensor(observation_of(old.agent, state, None))}
    torch.manual_seed(0)
    before = old.distribution(old.forward_exploration(batch))
    actions, logp = before.sample(return_logp=True)
    taken = {Columns.ACTIONS: actions, Columns.ACTION_LOGP: logp.detach()}
    scored = new.distribution(new.forward_train(batch | taken))
    fresh = new.distribution(new.forward_train(batch))
    return before, scored, fresh, exact(old, before), exact(new, scored)


def close(estimates, exact):
    error = 4 * estimates.std().item() / COPIES**0.5
    assert error < 0.2 * abs(exact.item()) + 1e-9
    return estimates.mean().item() == pytest.approx(exact.item(), abs=error)


def test_entropy_and_kl_are_right_on_average(laws):
    before, scored, fresh, old, new = laws
    assert close(scored.entropy(), new.entropy().sum())
    assert close(fresh.entropy(), new.entropy().sum())
    assert close(before.kl(scored), kl_divergence(old, new).sum())
    assert close(before.kl(fresh), kl_divergence(old, new).sum())
    assert close(scored.kl(before), kl_divergence(new, old).sum())
    assert not scored.kl(scored).any()


def test_so_are_their_gradients(laws):
    before, scored, _, old, new = laws
    pairs = [(scored.entropy(), new.entropy()), (before.kl(scored), kl_divergence(old, new))]
    for estimates, exact in pairs:
        found, expected = (
            torch.cat([part.flatten() for part in slopes if part is not None])
            for slopes in (
                torch.autograd.grad(
                    total,
                    [*scored.agent.parameters()],
                    retain_graph=True,
                    materialize_grads=True,
                )
                for total in (estimates.mean(), exact.sum())
            )
        )
        assert (found - expected).norm() < 0.25 * expected.norm()


def test_the_sampler_gets_the_state_unrounded():
    recipe = small_config("mrp-exponential", "cp-drl").rl_module_spec.model_config
    major = {"state": np.zeros(1, dtype=np.int64), "limit": np.array([3 - 1e-12])}
    state = State(np.array([[1, 2, 2]]), major, np.array([4]))
    observation = observation_of(AgentModule(model_config=recipe).agent, state, None)
    carried = state_of(convert_to_torch_tensor(observation))
    assert all(tree.flatten(tree.map_structure(np.array_equal, vars(carried), vars(state))))
