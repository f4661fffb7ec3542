"""rl-platform train nyc-15 --method cp-direct --set encoder=encoder.py:Attention --out runs/a"""

from torch import Tensor, nn
from torch_geometric.nn import GATv2Conv


class Attention(nn.Module):
    """Each zone attends to its neighbours twice, and keeps what it knew before."""

    def __init__(self, node_features: int, edge_features: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Linear(node_features, width)
        self.convs = nn.ModuleList(
            GATv2Conv(width, width, edge_dim=edge_features, add_self_loops=False) for _ in range(2)
        )

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        x = self.embed(x).relu()
        for conv in self.convs:
            x = x + conv(x, edge_index, edge_attr).relu()
        return x
