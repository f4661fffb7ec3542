"""One graph for each of B episodes in PyTorch Geometric's form, and a user's network over them."""

import inspect
import logging
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from envs.errors import InputError
from envs.user_code.code import Code

log = logging.getLogger(__name__)

#: Graphs x edges x width in one pass. A layer holds several float32 arrays of this size.
MAX_MESSAGE_ENTRIES = 250_000_000
BATCH_NORMS = (nn.BatchNorm1d, nn.LazyBatchNorm1d)


class Edges(nn.Module):
    """The E edges between M nodes. Node i hears from node j where `adjacency[i, j]` is not 0."""

    index: Tensor

    def __init__(self, adjacency: np.ndarray) -> None:
        super().__init__()
        self.nodes = len(adjacency)
        self.targets, self.sources = np.nonzero(adjacency)
        index = torch.from_numpy(np.stack([self.sources, self.targets]))
        self.register_buffer("index", index, persistent=False)

    def __len__(self) -> int:
        return len(self.sources)

    def features(self, tables: list[np.ndarray]) -> np.ndarray:
        """Each table [..., M, M] from source to target and then back, [..., E, 2 * tables]."""
        ways = (self.sources, self.targets), (self.targets, self.sources)
        columns = [table[..., start, end] for table in tables for start, end in ways]
        return np.stack(columns, axis=-1, dtype=np.float32)

    def disjoint(self, graphs: int, features: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """`edge_index` and `edge_attr` of all graphs, from features [B, E, F] or [E, F]."""
        if graphs * len(self) * width > MAX_MESSAGE_ENTRIES:
            raise InputError(
                f"{graphs:,} graphs x {len(self):,} edges x a width of {width} is past the limit "
                f"of {MAX_MESSAGE_ENTRIES:,}; lower minibatch, environments or the width"
            )
        first_nodes = self.nodes * torch.arange(graphs, device=self.index.device)
        edge_index = (self.index[:, None] + first_nodes[:, None]).flatten(1)
        return edge_index, features.expand(graphs, -1, -1).flatten(0, 1)


class OwnEncoder(nn.Module):
    """A user's module. It stays in evaluation mode, as PPO must score an action as it was drawn."""

    def __init__(
        self, code: Code, edges: Edges, node_features: int, edge_features: int, width: int
    ) -> None:
        super().__init__()
        self.code, self.edges, self.width = code, edges, width
        kind = code.load()
        with code.running():
            try:
                inspect.signature(kind).bind(node_features, edge_features, width)
            except TypeError:
                cause = f"{code.name} must take (node_features, edge_features, width)"
                raise InputError(cause) from None
            self.module = kind(node_features, edge_features, width)
            if not isinstance(self.module, nn.Module):
                raise InputError(f"{code.name} must be a subclass of torch.nn.Module")
            self._named = set(inspect.signature(self.module.forward).parameters)
            self.eval()
            self._try_out(node_features, edge_features)
        for layer in self.module.modules():
            if isinstance(layer, BATCH_NORMS) or (isinstance(layer, nn.Dropout) and layer.p):
                _warn_of_idle_layer(str(code), type(layer).__name__)

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def forward(self, nodes: Tensor, edge_features: Tensor) -> Tensor:
        """From [B, M, F] to [B, M, width]."""
        graphs, size, _ = nodes.shape
        edge_index, edge_attr = self.edges.disjoint(graphs, edge_features, self.width)
        # Copies, because the learner reads the observations after the module may have changed them.
        given, named = [nodes.flatten(0, 1).clone(), edge_index], {"edge_attr": edge_attr.clone()}
        if "edge_attr" not in self._named:
            given.append(named.pop("edge_attr"))
        if "batch" in self._named:
            named["batch"] = torch.arange(graphs, device=nodes.device).repeat_interleave(size)
        with self.code.running():
            found = self.module(*given, **named)
            if fault := _fault(found, (graphs * size, self.width)):
                raise InputError(f"{self.code.name}.forward {fault}")
        return found.reshape(graphs, size, self.width)

    def _try_out(self, node_features: int, edge_features: int) -> None:
        """Give lazy layers their sizes, and refuse what would make PPO's ratios silently wrong."""
        generator, name = torch.Generator().manual_seed(0), self.code.name
        nodes = torch.rand(3, self.edges.nodes, node_features, generator=generator)
        edges = torch.rand(3, len(self.edges), edge_features, generator=generator)
        with torch.enable_grad():
            together = self(nodes, edges)
            if together.requires_grad:
                together.sum().backward()
        self.zero_grad()
        with torch.no_grad():
            tolerance = 1e-4 * together.abs().max()
            if (self(nodes, edges) - together).abs().max() > tolerance:
                raise InputError(
                    f"{name} gives different outputs for the same input, so PPO cannot score its "
                    "actions; draw no noise in forward, and give F.dropout training=self.training"
                )
            if (self(nodes[-1:], edges[-1:]) - together[-1:]).abs().max() > tolerance:
                raise InputError(
                    f"{name} lets the graphs of a batch affect each other; to pool or normalise "
                    "over one graph, add the parameter `batch` to forward and pass it on"
                )


def _fault(found: object, shape: tuple[int, int]) -> str | None:
    if not isinstance(found, Tensor):
        return f"must return a tensor, not {type(found).__name__}"
    if found.shape != shape:
        return f"must return [nodes, width], here {list(shape)}, not {list(found.shape)}"
    if found.dtype != torch.float32:
        return f"must return float32, not {found.dtype}"
    return None if found.detach().sum().isfinite() else "returned NaN or infinity"


@cache
def _warn_of_idle_layer(encoder: str, layer: str) -> None:
    log.warning(
        f"{encoder} runs in evaluation mode, where {layer} neither drops nor normalises anything; "
        "torch.nn.LayerNorm does work"
    )
