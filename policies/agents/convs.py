"""Rounds of PyTorch Geometric's layers. Importing this takes seconds, so do it only when needed."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric import nn as geometric
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

from policies.agents.graphs import Edges
from policies.agents.settings import CONVS

#: Sparse products are the faster from this many nodes, if at most this share of pairs are edges.
SPARSE_NODES, SPARSE_SHARE = 200, 0.05


class Convs(nn.ModuleList):
    """`rounds` layers of one kind with ReLUs between them, from [B, M, width] to the same.

    Layers that read edge features get a list of edges. The others multiply by the adjacency
    matrix, dense or sparse; their weights have the same names either way.
    """

    adjacency: Tensor
    pairs: Tensor

    def __init__(
        self, name: str, rounds: int, edges: Edges, edge_features: int, width: int
    ) -> None:
        super().__init__()
        self._reads_edges = CONVS[name]
        few_edges = edges.nodes >= SPARSE_NODES and len(edges) <= SPARSE_SHARE * edges.nodes**2
        self._dense = not (self._reads_edges or few_edges)
        # Stored weights bear the names of SAGEConv's dense form, which the sparse one borrows.
        borrows = name == "SAGEConv" and not self._dense
        kind = f"Dense{name}" if self._dense or borrows else name
        options: dict[str, Any] = {"edge_dim": edge_features} if self._reads_edges else {}
        if kind == "GCNConv":
            options["normalize"] = False
        self.extend(_layer(kind, width, options) for _ in range(rounds))
        self._layers = [_sparse_sage(layer) if borrows else layer for layer in self]
        # As an attribute, a module would count as one more layer of this list.
        self._edges = (edges,)

        index, weights = edges.index, torch.ones(len(edges))
        if kind == "GCNConv":
            index, weights = gcn_norm(index, weights, edges.nodes)
        adjacency = torch.zeros(edges.nodes, edges.nodes).index_put_((index[1], index[0]), weights)
        self.register_buffer("adjacency", adjacency, persistent=False)
        self.register_buffer("pairs", adjacency.nonzero().T, persistent=False)

    def forward(self, nodes: Tensor, edge_features: Tensor) -> Tensor:
        graphs, _, width = shape = nodes.shape
        if self._dense:
            graph: tuple[Tensor, ...] = (self.adjacency,)
        elif self._reads_edges:
            nodes, graph = (
                nodes.flatten(0, 1),
                self._edges[0].disjoint(graphs, edge_features, width),
            )
        else:
            nodes, graph = nodes.flatten(0, 1), (self._block_diagonal(graphs),)
        for done, layer in enumerate(self._layers):
            nodes = layer(nodes.relu_() if done else nodes, *graph)
        return nodes.view(shape)

    def _block_diagonal(self, graphs: int) -> Tensor:
        size, pairs = len(self.adjacency), self.pairs
        first_nodes = size * torch.arange(graphs, device=pairs.device)
        weights = self.adjacency[pairs[0], pairs[1]].repeat(graphs)
        pairs = (pairs[:, None] + first_nodes[:, None]).flatten(1)
        # torch calls its sparse matrices a beta feature.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return to_torch_csr_tensor(pairs, weights, size * graphs, is_coalesced=True)


def _layer(kind: str, width: int, options: dict[str, Any]) -> nn.Module:
    make: Callable[..., nn.Module] = getattr(geometric, kind)
    if "GIN" not in kind:
        return make(width, width, **options)
    update = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
    return make(update, **options)


def _sparse_sage(dense: Any) -> nn.Module:
    sparse = geometric.SAGEConv(dense.in_channels, dense.out_channels)
    sparse.lin_l, sparse.lin_r = dense.lin_rel, dense.lin_root
    return sparse
