"""The network of `cp-direct` for taxis: one small network, shared by all zones."""

import numpy as np
import torch
from torch import Tensor, nn

from envs.taxi.model import TaxiModel
from policies.agents.graphs import Edges, OwnEncoder
from policies.agents.settings import GraphSettings


class ZoneNetwork(nn.Module):
    """Embed each zone, mix in the zones that its trips go to and come from, and read out.

    A `conv` mixes in the adjacent zones instead. An `encoder` replaces all before the readout.
    """

    mixing: Tensor
    edge_features: Tensor

    def __init__(
        self, model: TaxiModel, inputs: int, settings: GraphSettings, outputs: int
    ) -> None:
        super().__init__()
        hidden, trips = settings.hidden, model.base_rates.mean(axis=0) + 1e-9
        leaving, arriving = trips / trips.sum(axis=1, keepdims=True), trips / trips.sum(axis=0)
        # Each type has a copy of the city to itself.
        tables = model.city.adjacency, leaving, arriving, np.log1p(model.durations)
        copies = np.eye(model.n_types, dtype=bool)
        adjacency, leaving, arriving, lengths = (np.kron(copies, table) for table in tables)
        self.edges = edges = Edges(adjacency)
        features = edges.features([leaving, arriving, lengths])
        self.register_buffer("edge_features", torch.from_numpy(features), persistent=False)
        self.identity = nn.Parameter(torch.zeros(model.n_rows, 1, hidden))
        self.encoder: OwnEncoder | None = None
        self.conv: nn.Module | None = None
        if settings.encoder is not None:
            self.encoder = OwnEncoder(settings.encoder, edges, inputs, features.shape[1], hidden)
        else:
            self.embed = nn.Linear(inputs, hidden, bias=False)
            self.own = nn.Linear(hidden, hidden)
        if settings.conv is not None:
            from policies.agents.convs import Convs

            self.conv = Convs(settings.conv, 1, edges, features.shape[1], hidden)
        elif settings.encoder is None:
            links = torch.tensor(np.stack([leaving, arriving.T]), dtype=torch.float32)
            self.register_buffer("mixing", links, persistent=False)
            self._message = max(hidden // 4, 1)
            self.others = nn.Linear(2 * self._message, hidden, bias=False)
        self.readout = nn.Linear(hidden, outputs)
        nn.init.normal_(self.identity, std=0.2)
        if settings.encoder is None:
            nn.init.orthogonal_(self.embed.weight, (hidden / inputs) ** 0.5)
            nn.init.orthogonal_(self.own.weight, 2**0.5)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def forward(self, features: Tensor) -> Tensor:
        """From [B, R, F] to [B, R, outputs]."""
        if self.encoder is not None:
            return self.readout(self.encoder(features, self.edge_features) + self.identity[:, 0])
        if self.conv is not None:
            zones = (self.embed(features) + self.identity[:, 0]).relu_()
            return self.readout((self.own(zones) + self.conv(zones, self.edge_features)).relu_())
        # With zones first, mixing them is one matrix product for the whole batch.
        zones = (self.embed(features.transpose(0, 1).contiguous()) + self.identity).relu_()
        n_zones, batch, _ = zones.shape
        sent = zones[:, :, : self._message].reshape(n_zones, -1)
        received = (self.mixing @ sent).view(2, n_zones, batch, -1).permute(1, 2, 0, 3)
        zones = self.own(zones.flatten(0, 1))
        zones = zones.addmm_(received.reshape(len(zones), -1), self.others.weight.T).relu_()
        return self.readout(zones).view(n_zones, batch, -1).transpose(0, 1)
