"""An agent's action distribution in RLlib's form, with the sampler inside."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.distribution.distribution import Distribution
from torch import Tensor

from envs.core.model import Action, State
from policies.agents.base import Agent, Arrays, Tensors, as_tensors
from policies.rllib.spaces import state_of

#: Keeps a ratio finite when a minibatch meets draws that have become very unlikely.
MAX_LOG_RATIO = 20.0


class Taken(NamedTuple):
    """A batch's actions, and their log-likelihoods [B]: `now`, and `then` when they were drawn."""

    actions: dict[str, Any]
    now: Tensor
    then: Tensor

    def weights(self) -> Tensor:
        """Importance weights, from the old policy to the present one."""
        return (self.now - self.then).clamp(max=MAX_LOG_RATIO).exp()


@dataclass(eq=False)
class CountDistribution(Distribution):
    """The distribution of a batch of feasible count actions.

    Which pairs are open depends on the earlier draws, so `entropy` and `kl` have no closed form.
    Each is an estimate from one action for each state: the one `taken` in a training batch, or
    else a new one. Both describe the draws, of which many can lead to the same counts.
    """

    agent: Agent
    action_space: spaces.Dict
    outputs: Tensors
    observation: dict[str, Tensors]
    taken: Taken | None = None
    deterministic: bool = False

    @classmethod
    def from_logits(cls, logits: dict[str, Any], **bound: Any) -> Self:
        """`logits` holds fields of this class. They go before those that the module has `bound`."""
        return cls(**bound | logits)

    def draw(self, state: State, rng: np.random.Generator) -> tuple[Action, Arrays]:
        """Run the sampler: the action, and the draws that `log_parts` scores."""
        return self.agent.explore(self.outputs, state, rng)

    def log_parts(self, draws: Tensors) -> Tensor:
        """One log-likelihood for each independent part, [B, G]."""
        return self.agent.log_prob(self.outputs, self.observation["inputs"] | draws)

    def sample(self, *, sample_shape: Any = None, return_logp: bool = False, **kwargs: Any) -> Any:
        if sample_shape:
            raise NotImplementedError("the sampler draws one action for each state")
        # RLlib seeds torch's stream in each env runner.
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        state = state_of(self.observation)
        outputs = {name: part.detach() for name, part in self.outputs.items()}
        with torch.no_grad():
            if self.deterministic:
                action = self.agent.exploit(outputs, state, rng)
                draws = {
                    name: np.zeros((len(state), *space.shape), space.dtype)
                    for name, space in self._draw_spaces.items()
                }
            else:
                action, draws = self.agent.explore(outputs, state, rng)
        actions = {**as_tensors(action._asdict()), "draws": as_tensors(draws)}
        return (actions, self.logp(actions)) if return_logp else actions

    def logp(self, value: dict[str, Any], **kwargs: Any) -> Tensor:
        """The log-likelihood of whole actions, [B]."""
        if self.deterministic:
            return torch.zeros(len(value["counts"]))
        if self.taken is not None and value is self.taken.actions:
            return self.taken.now
        # RLlib's episodes keep 32 bits of each number.
        draws = {
            name: value["draws"][name].to(getattr(torch, space.dtype.name))
            for name, space in self._draw_spaces.items()
        }
        return self.log_parts(draws).sum(dim=1)

    def entropy(self, **kwargs: Any) -> Tensor:
        taken = self.taken or self._take()
        # The weights average 1, so a baseline keeps the mean. It takes most of the noise away.
        usual = taken.then.mean()
        return taken.weights() * (usual + 1 - taken.now) - usual - 1

    def kl(self, other: "CountDistribution", **kwargs: Any) -> Tensor:
        """KL(self || other), as r - 1 - log r of the likelihood ratio, which is never negative.

        If only one side has actions, the other is the old policy, which drew them. PPO rebuilds
        that from stored outputs, which lack its standard deviations, so `then` stands in for it.
        """
        if self.taken is None and other.taken is not None:
            taken = other.taken._replace(now=other.taken.then)
        else:
            taken = self.taken or self._take()
        log_ratio = (other.logp(taken.actions) - taken.now).clamp(max=MAX_LOG_RATIO)
        return taken.weights() * (log_ratio.expm1() - log_ratio)

    def to_deterministic(self) -> Self:
        """The trained policy, as `evaluate` runs it. It records no draws."""
        return replace(self, deterministic=True)

    def rsample(self, **kwargs: Any) -> Any:
        raise NotImplementedError("counts are whole numbers, so no gradient passes through them")

    @staticmethod
    def required_input_dim(space: spaces.Space, **kwargs: Any) -> int:
        raise NotImplementedError("the inputs are named arrays; only AgentModule makes them")

    @property
    def _draw_spaces(self) -> Any:
        return self.action_space["draws"]

    def _take(self) -> Taken:
        actions, logp = self.sample(return_logp=True)
        return Taken(actions, logp, logp.detach())
