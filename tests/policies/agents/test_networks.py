import numpy as np
import pytest
import torch

from envs.core.model import Graph, Noise
from envs.scenarios.scenario import load_scenario
from envs.taxi.calibration.geography.zone_map import ZoneMap
from policies.agents.base import as_tensors
from policies.agents.networks import GraphEncoder
from policies.agents.settings import CONVS, PaperSettings

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def observed(size, batch=3, seed=0):
    shapes = {"taxis": (size, 4), "requests": (size, size), "time": (1,)}
    rng = np.random.default_rng(seed)
    return {name: rng.random((batch, *shape), dtype=np.float32) for name, shape in shapes.items()}


def encoder_for(adjacency, **settings):
    torch.manual_seed(0)
    graph = Graph(adjacency, ("taxis",), ("requests",))
    return GraphEncoder(observed(len(adjacency)), graph, PaperSettings(**settings))


def encoded(encoder, seen):
    return encoder(as_tensors(encoder.inputs(seen)))


def one_way_streets(size):
    """A graph with directions, a loop and a node that hears nothing."""
    adjacency = np.random.default_rng(size).random((size, size)) < 3 / size
    adjacency[0], adjacency[1, 1] = False, True
    return adjacency


@pytest.mark.parametrize("city", ["nyc-15", "all zones"])
def test_the_graph_encoder_follows_the_papers_equations(city):
    model = load_scenario("nyc-15").model
    links = model.graph.adjacency if city == "nyc-15" else ZoneMap.tlc().adjacency
    example = model.observe(model.reset(np.full(1, 60), Noise.from_seed(0)))
    assert set(example) == {*model.graph.node_parts, *model.graph.edge_parts, "time"}
    encoder, seen = encoder_for(links), observed(len(links))

    def mean(values, chosen):
        return values[:, chosen].sum(1) / max(int(chosen.sum()), 1)

    requests = seen["requests"]
    incoming = [mean(requests[:, :, zone], row) for zone, row in enumerate(links.T)]
    outgoing = [mean(requests[:, zone], row) for zone, row in enumerate(links)]
    parts = {"taxis": seen["taxis"], "requests": np.array([incoming, outgoing]).T}
    embedded = [encoder.channels[name](torch.tensor(part)) for name, part in parts.items()]
    zones = encoder.fuse(torch.cat(embedded, dim=2).relu()).relu()
    for layer in encoder.rounds:
        means = torch.stack([mean(zones, row) for row in links], dim=1)
        zones = (layer.lin_rel(means) + layer.lin_root(zones)).relu()
    joined = torch.cat([zones.flatten(1), encoder.time(torch.tensor(seen["time"]))], dim=1)

    found = encoded(encoder, seen)
    assert found.any()
    assert torch.allclose(found, encoder.readout(joined).relu(), atol=1e-5)


@pytest.mark.parametrize("conv", [name for name, reads_edges in CONVS.items() if not reads_edges])
def test_the_dense_and_the_sparse_path_share_weights_outputs_and_gradients(conv, monkeypatch):
    adjacency = one_way_streets(210)
    sparse = encoder_for(adjacency, conv=conv)
    monkeypatch.setattr("policies.agents.convs.SPARSE_NODES", 1000)
    dense = encoder_for(adjacency, conv=conv)
    assert dense.rounds._dense and not sparse.rounds._dense
    dense.load_state_dict(sparse.state_dict())
    outputs = [encoded(encoder, observed(210)) for encoder in (dense, sparse)]
    assert torch.allclose(*outputs, atol=1e-5)
    sum(outputs).sum().backward()
    for name, part in dense.named_parameters():
        assert torch.allclose(part.grad, sparse.get_parameter(name).grad, atol=1e-4), name


@pytest.mark.parametrize("conv", [name for name, reads_edges in CONVS.items() if reads_edges])
def test_a_batch_is_what_the_layer_makes_of_each_graph_and_its_edges(conv):
    adjacency, seen = one_way_streets(9), observed(9)
    encoder, nodes = encoder_for(adjacency, conv=conv, gnn_layers=1), torch.rand(3, 9, 32)
    found = encoder.rounds(nodes, torch.from_numpy(encoder.inputs(seen)["edges"]))
    pairs = [(j, i) for i in range(9) for j in range(9) if adjacency[i, j]]
    assert type(encoder.rounds[0]).__name__ == conv
    for graph, requests in enumerate(seen["requests"]):
        edge_attr = torch.tensor([[requests[j, i], requests[i, j]] for j, i in pairs])
        expected = encoder.rounds[0](nodes[graph], torch.tensor(pairs).T, edge_attr)
        assert torch.allclose(found[graph], expected, atol=1e-5)


@pytest.mark.parametrize("conv", CONVS)
def test_every_layer_copes_with_no_edges_and_with_no_edge_parts(conv):
    assert encoded(encoder_for(np.zeros((1, 1), bool), conv=conv), observed(1)).isfinite().all()

    seen, graph = observed(5), Graph(one_way_streets(5), ("taxis",), ())
    encoder = GraphEncoder(seen, graph, PaperSettings(conv=conv))
    assert not encoded(encoder, seen).equal(encoded(encoder, seen | {"taxis": seen["taxis"] + 1}))


def test_too_many_messages_are_refused():
    encoder = encoder_for(np.ones((100, 100), bool), conv="GINEConv")
    with pytest.raises(ValueError, match="1,000 graphs x 10,000 edges.*lower minibatch"):
        encoder.rounds(torch.zeros(1000, 100, 32), encoder.fixed_edges)


@pytest.mark.parametrize("size", [9, 210])
def test_weights_keep_the_order_by_which_stored_checkpoints_number_their_moments(size):
    names = [
        name for name, _ in encoder_for(one_way_streets(size), gnn_layers=1).named_parameters()
    ]
    assert names[4:] == [
        *("fuse.weight", "fuse.bias"),
        *("rounds.0.lin_rel.weight", "rounds.0.lin_root.weight", "rounds.0.lin_root.bias"),
        *("time.angles.weight", "time.angles.bias", "readout.weight", "readout.bias"),
    ]
