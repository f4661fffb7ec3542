"""The network of `cp-direct` for taxis: one small network, shared by all zones."""

import numpy as np
import torch
from torch import Tensor, nn

from envs.taxi.model import TaxiModel
from policies.agents.graph_settings import GraphSettings


class ZoneNetwork(nn.Module):
    """Embed each zone, mix in the zones that its trips go to and come from, and read out."""

    mixing: Tensor

    def __init__(
        self, model: TaxiModel, inputs: int, settings: GraphSettings, outputs: int
    ) -> None:
        super().__init__()
        hidden = settings.hidden
        trips = model.base_rates.mean(axis=0) + 1e-9
        links = np.stack([trips / trips.sum(axis=1, keepdims=True), (trips / trips.sum(axis=0)).T])
        self.register_buffer("mixing", torch.tensor(links, dtype=torch.float32), persistent=False)
        self._message = max(hidden // 4, 1)
        self.identity = nn.Parameter(torch.zeros(model.n_zones, 1, hidden))
        self.embed = nn.Linear(inputs, hidden, bias=False)
        self.own = nn.Linear(hidden, hidden)
        self.others = nn.Linear(2 * self._message, hidden, bias=False)
        self.readout = nn.Linear(hidden, outputs)
        nn.init.normal_(self.identity, std=0.2)
        nn.init.orthogonal_(self.embed.weight, (hidden / inputs) ** 0.5)
        nn.init.orthogonal_(self.own.weight, 2**0.5)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def forward(self, features: Tensor) -> Tensor:
        """From [B, M, F] to [B, M, outputs]."""
        # With zones first, mixing them is one matrix product for the whole batch.
        zones = (self.embed(features.transpose(0, 1).contiguous()) + self.identity).relu_()
        n_zones, batch, _ = zones.shape
        sent = zones[:, :, : self._message].reshape(n_zones, -1)
        received = (self.mixing @ sent).view(2, n_zones, batch, -1).permute(1, 2, 0, 3)
        zones = (self.own(zones) + self.others(received.flatten(2))).relu_()
        return self.readout(zones).transpose(0, 1)
