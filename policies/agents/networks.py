"""The layers of the paper's network: input scaling, encoders and heads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from envs.core.model import Graph
from policies.agents.base import Arrays
from policies.agents.graphs import Edges, OwnEncoder
from policies.agents.settings import CONVS, PaperSettings

#: A part that varied less than this is taken to be constant, and keeps its units.
LEAST_SPREAD = 1e-6


def head(inputs: int, hidden: int, outputs: int, gain: float) -> nn.Sequential:
    """Two tanh layers with orthogonal weights. A small `gain` starts the outputs near zero."""
    layers = [nn.Linear(inputs, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)]
    for layer, layer_gain in zip(layers, (2**0.5, 2**0.5, gain), strict=True):
        nn.init.orthogonal_(layer.weight, layer_gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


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


class GraphEncoder(nn.Module):
    """Embed each node's inputs, fuse them, pass messages, then append the time.

    A user's `encoder` takes the place of all that comes before the time.
    The means over a node's edges have no weights, so `inputs` takes them once for all epochs.
    """

    fixed_edges: Tensor

    def __init__(
        self, example: Mapping[str, np.ndarray], graph: Graph, settings: PaperSettings
    ) -> None:
        super().__init__()
        self.graph, self.size, width = graph, settings.features, settings.gnn_width
        links = graph.adjacency.astype(np.float32)
        self._outgoing = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        self._incoming = links / np.maximum(links.sum(axis=0, keepdims=True), 1)
        sizes = {name: example[name].shape[2] for name in graph.node_parts}
        sizes |= dict.fromkeys(graph.edge_parts, 2)

        conv, self.edges = settings.conv or "SAGEConv", Edges(links)
        reads_edges = settings.encoder is not None or CONVS[conv]
        self._observes_edges = bool(reads_edges and graph.edge_parts and len(self.edges))
        # What the edges carry when the observation has nothing on them.
        tables = [links] * max(len(graph.edge_parts), 1)
        fixed = torch.from_numpy(self.edges.features(tables))
        self.register_buffer("fixed_edges", fixed, persistent=False)

        self.own: OwnEncoder | None = None
        if settings.encoder is not None:
            node_features = sum(sizes.values())
            self.own = OwnEncoder(
                settings.encoder, self.edges, node_features, fixed.shape[1], width
            )
        else:
            from policies.agents.convs import Convs

            self.channels = nn.ModuleDict({name: nn.Linear(n, width) for name, n in sizes.items()})
            self.fuse = nn.Linear(len(sizes) * width, width)
            self.rounds = Convs(conv, settings.gnn_layers, self.edges, fixed.shape[1], width)
        self.time = Time2Vec(settings.time_width)
        self.readout = nn.Linear(len(links) * width + settings.time_width, self.size)

    def inputs(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`zones` [B, M, F] holds the inputs of one channel after another.

        `edges` [B, E, F] is for networks that read edges.
        """
        tables = [observation[name] for name in self.graph.edge_parts]
        parts = [observation[name] for name in self.graph.node_parts]
        for table in tables:
            parts.append(np.einsum("bji,ji->bi", table, self._incoming)[:, :, None])
            parts.append(np.einsum("bij,ij->bi", table, self._outgoing)[:, :, None])
        inputs = {"zones": np.concatenate(parts, axis=2), "time": observation["time"]}
        if self._observes_edges:
            inputs["edges"] = self.edges.features(tables)
        return inputs

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        zones, edges = inputs["zones"], inputs.get("edges", self.fixed_edges)
        if self.own is not None:
            zones = self.own(zones, edges)
        else:
            zones = self.rounds(self._embedded(zones), edges).relu()
        parts = [zones.flatten(1), self.time(inputs["time"])]
        return self.readout(torch.cat(parts, dim=1)).relu_()

    def _embedded(self, zones: Tensor) -> Tensor:
        channels: list[Any] = [*self.channels.values()]
        # One product for all channels is quicker than joining their outputs.
        embedded = torch.addmm(
            torch.cat([channel.bias for channel in channels]),
            zones.flatten(0, 1),
            torch.block_diag(*(channel.weight.T for channel in channels)),
        )
        return self.fuse(embedded.relu_()).relu_().unflatten(0, zones.shape[:2])
