"""Standardising a network's inputs."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import nn

from policies.agents.base import Arrays

#: A part that varied less than this is taken to be constant, and keeps its units.
LEAST_SPREAD = 1e-6


class InputScaling(nn.Module):
    """Centres each entry of an observation, and gives each of its parts a variance of 1.

    A pair's share of all requests is about 1 / M^2, which new weights would hardly notice.
    """

    def __init__(self, example: Mapping[str, np.ndarray]) -> None:
        super().__init__()
        self._names = list(example)
        for index, part in enumerate(example.values()):
            self.register_buffer(f"mean_{index}", torch.zeros(part.shape[1:]))
        self.register_buffer("spreads", torch.ones(len(example)))

    def fit(self, observations: Sequence[Mapping[str, np.ndarray]]) -> None:
        for index, name in enumerate(self._names):
            seen = np.concatenate([observation[name] for observation in observations], dtype=float)
            mean = seen.mean(axis=0)
            spread = float((seen - mean).std())
            self.get_buffer(f"mean_{index}").copy_(torch.as_tensor(mean))
            self.get_buffer("spreads")[index] = spread if spread > LEAST_SPREAD else 1.0

    def forward(self, observation: Mapping[str, np.ndarray]) -> Arrays:
        spreads = self.get_buffer("spreads").tolist()
        return {
            name: (observation[name] - self.get_buffer(f"mean_{index}").cpu().numpy()) / spread
            for index, (name, spread) in enumerate(zip(self._names, spreads, strict=True))
        }
