import numpy as np
import pytest
import torch

from envs.model import Noise
from envs.scenario import load_scenario
from policies.agents.base import as_tensors
from policies.agents.networks import GraphEncoder
from policies.agents.paper_settings import PaperSettings


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_graph_encoder_agrees_with_pytorch_geometric():
    from torch_geometric.nn import SAGEConv

    model = load_scenario("nyc-15").model
    rng, graph = np.random.default_rng(0), model.graph
    example = model.observe(model.reset(np.full(3, 60), Noise.from_seed(0)))
    seen = {name: rng.random(part.shape, dtype=np.float32) for name, part in example.items()}
    torch.manual_seed(0)
    encoder = GraphEncoder(example, graph, PaperSettings())

    links = graph.adjacency.astype(bool)
    parts = {name: seen[name] for name in graph.node_parts}
    for name in graph.edge_parts:
        incoming = [seen[name][:, row, zone].mean(axis=1) for zone, row in enumerate(links.T)]
        outgoing = [seen[name][:, zone, row].mean(axis=1) for zone, row in enumerate(links)]
        parts[name] = np.array([incoming, outgoing]).T
    embedded = [encoder.channels[name](torch.tensor(part)) for name, part in parts.items()]
    zones = encoder.fuse(torch.cat(embedded, dim=2).relu()).relu()
    for ours in encoder.rounds:
        theirs = SAGEConv(zones.shape[2], zones.shape[2], flow="target_to_source")
        theirs.lin_l.weight, theirs.lin_l.bias = ours.lin_rel.weight, ours.lin_root.bias
        theirs.lin_r.weight = ours.lin_root.weight
        zones = theirs(zones, torch.tensor(np.argwhere(links).T)).relu()
    joined = torch.cat([zones.flatten(1), encoder.time(torch.tensor(seen["time"]))], dim=1)

    found = encoder(as_tensors(encoder.inputs(seen)))
    assert found.any()
    assert torch.allclose(found, encoder.readout(joined).relu(), atol=1e-6)
