"""A method that learns: rl-platform train mrp-exponential --out runs/index \
--method examples/learned_index.py:LearnedIndex"""

import torch

from rl_platform import TrainablePolicy


class LearnedIndex(TrainablePolicy):
    """One score for each state and action, like a Whittle index, and a small correction to it."""

    def __init__(self, scenario, scale: float = 20.0):
        super().__init__(scenario)
        states, actions = self.model.rules.shape
        self.scale = scale
        self.index = torch.nn.Parameter(torch.zeros(states * actions))
        self.correction = torch.nn.Linear(self.n_features, states * actions, bias=False)
        torch.nn.init.zeros_(self.correction.weight)

    def forward(self, features):
        return self.scale * self.index + self.correction(features)
