"""The paper's encoders and heads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from envs.model import Graph
from policies.agents.paper_settings import PaperSettings


def head(inputs: int, hidden: int, outputs: int, gain: float) -> nn.Sequential:
    """Two tanh layers with orthogonal weights. A small `gain` starts the outputs near zero."""
    layers = [nn.Linear(inputs, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)]
    for layer, layer_gain in zip(layers, (2**0.5, 2**0.5, gain), strict=True):
        nn.init.orthogonal_(layer.weight, layer_gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class FlatEncoder(nn.Module):
    """Every part of the observation in one vector, through `layers` dense layers of `width`."""

    def __init__(self, example: Mapping[str, np.ndarray], layers: int = 0, width: int = 0) -> None:
        super().__init__()
        self.size = sum(part[0].size for part in example.values())
        self.layers = nn.Sequential()
        for _ in range(layers):
            self.layers.extend([nn.Linear(self.size, width), nn.ReLU(inplace=True)])
            self.size = width

    def inputs(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        parts = [part.reshape(len(part), -1) for part in observation.values()]
        return {"features": np.concatenate(parts, axis=1)}

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.layers(inputs["features"])


class Time2Vec(nn.Module):
    """A linear term, and sines and cosines with learned frequencies and phases."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.angles = nn.Linear(1, width)
        self.parts = [1, (width - 1) // 2, width // 2]

    def forward(self, time: Tensor) -> Tensor:
        linear, sines, cosines = self.angles(time).split(self.parts, dim=1)
        return torch.cat([linear, sines.sin(), cosines.cos()], dim=1)


class SageRound(nn.Module):
    """GraphSAGE with mean aggregation, as PyTorch Geometric's `SAGEConv` defines it.

    With zones as the first axis, the mean over neighbours is one product for the whole batch.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.lin_rel = nn.Linear(width, width, bias=False)
        self.lin_root = nn.Linear(width, width)

    def forward(self, zones: Tensor, neighbours: Tensor) -> Tensor:
        """zones: [M * B, width]. neighbours: [M, M], the weights of each zone's mean."""
        means = (neighbours @ zones.view(len(neighbours), -1)).view_as(zones)
        return self.lin_root(zones).addmm_(means, self.lin_rel.weight.T)


class GraphEncoder(nn.Module):
    """Embed each zone's inputs, fuse them, pass messages by GraphSAGE, then append the time.

    The means over a zone's edges have no weights, so `inputs` takes them once for all epochs.
    """

    neighbours: Tensor

    def __init__(
        self, example: Mapping[str, np.ndarray], graph: Graph, settings: PaperSettings
    ) -> None:
        super().__init__()
        self.graph, self.size, width = graph, settings.features, settings.gnn_width
        links = graph.adjacency.astype(np.float32)
        self._outgoing = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        self._incoming = links / np.maximum(links.sum(axis=0, keepdims=True), 1)
        self.register_buffer("neighbours", torch.from_numpy(self._outgoing), persistent=False)
        sizes = {name: example[name].shape[2] for name in graph.node_parts}
        sizes |= dict.fromkeys(graph.edge_parts, 2)
        self.channels = nn.ModuleDict({name: nn.Linear(n, width) for name, n in sizes.items()})
        self.fuse = nn.Linear(len(sizes) * width, width)
        self.rounds = nn.ModuleList(SageRound(width) for _ in range(settings.gnn_layers))
        self.time = Time2Vec(settings.time_width)
        self.readout = nn.Linear(len(links) * width + settings.time_width, self.size)

    def inputs(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`zones` [B, M, F] holds the inputs of one channel after another."""
        parts = [observation[name] for name in self.graph.node_parts]
        for name in self.graph.edge_parts:
            parts.append(np.einsum("bji,ji->bi", observation[name], self._incoming)[:, :, None])
            parts.append(np.einsum("bij,ij->bi", observation[name], self._outgoing)[:, :, None])
        return {"zones": np.concatenate(parts, axis=2), "time": observation["time"]}

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        batch, n_zones, _ = inputs["zones"].shape
        channels: list[Any] = [*self.channels.values()]
        # One product for all channels is quicker than joining their outputs.
        embedded = torch.addmm(
            torch.cat([channel.bias for channel in channels]),
            inputs["zones"].transpose(0, 1).reshape(n_zones * batch, -1),
            torch.block_diag(*(channel.weight.T for channel in channels)),
        )
        zones = self.fuse(embedded.relu_()).relu_()
        for sage in self.rounds:
            zones = sage(zones, self.neighbours).relu_()
        parts = [*zones.view(n_zones, batch, -1), self.time(inputs["time"])]
        return self.readout(torch.cat(parts, dim=1)).relu_()
