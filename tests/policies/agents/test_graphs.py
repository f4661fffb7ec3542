"""Users' encoders."""

import pytest
import torch

from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from envs.user_code.code import Code
from policies.agents.graphs import Edges, OwnEncoder
from policies.agents.storage import build_agent, load_agent
from tests.support.paths import ROOT
from tuning.runs.spec import plan_run
from tuning.trainer.run import Run

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

EXAMPLE = ROOT / "examples" / "encoder.py"
SOURCE = """\
import torch, torch_geometric.nn as G
from torch import nn
class Mine(nn.Module):
    def __init__(self, node_features, edge_features, width):
        super().__init__()
        self.lin, self.layer = nn.Linear(node_features, width), {layer}
    def forward(self, x, edge_index, edge_attr{more}):
        return {result}
class Gated(G.MessagePassing):
    def forward(self, x, edge_index, edge_attr):
        return self.propagate(edge_index, x=x, edge_attr=edge_attr)
    def message(self, x_j, edge_attr):
        return x_j * edge_attr[:, :1]
"""
NODES, EDGES = torch.rand(4, 3, 5), torch.rand(4, 6, 2)


def source(result, layer="None", more=""):
    return SOURCE.format(result=result, layer=layer, more=more)


def built(text):
    code = Code(file="nets.py", name="Mine", source=text)
    return OwnEncoder(code, Edges(1 - torch.eye(3).numpy()), 5, 2, 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (source("self.lin(x.T)"), "nets.py: line 8: RuntimeError: mat1"),
        (source("x", layer="1 / 0"), "nets.py: line 6: ZeroDivisionError"),
        (source("x"), r"nets.py: Mine.forward must return \[nodes, width\], here \[9, 8\], not"),
        (source("self.lin(x), x"), "must return a tensor, not tuple"),
        (source("self.lin(x).double()"), "must return float32"),
        (source("self.lin(x).log()"), "returned NaN"),
        (source("self.lin(x).exp().mul_(2)"), "nets.py: RuntimeError: .* inplace"),
        (source("nn.functional.dropout(self.lin(x))"), "different outputs for the same input"),
        (source("self.layer(self.lin(x))", "G.GraphNorm(width)"), "affect each other"),
        ("class Mine:\n  def __init__(self, *sizes): pass", "subclass of torch.nn.Module"),
        ("class Mine:\n  def __init__(self, size): pass", r"must take \(node_features, edge"),
    ],
    ids=range(11),
)
def test_a_faulty_encoder_is_refused_when_it_is_built(text, message):
    with pytest.raises(InputError, match=message):
        built(text)


@pytest.mark.parametrize(
    "text",
    [
        source("self.layer(self.lin(x))", "nn.Sequential(nn.BatchNorm1d(width), nn.Dropout())"),
        source("self.layer(x, edge_index)", "G.SAGEConv(-1, width)"),
        source("self.layer(self.lin(x), batch)", "G.GraphNorm(width)", more=", batch"),
        source("self.layer(self.lin(x.mul_(2)), edge_index, edge_attr.mul_(2))", "Gated()"),
    ],
    ids=["dropout and batch norm", "lazy", "one graph's norm", "own messages, in place"],
)
def test_an_encoder_is_one_function_in_training_in_acting_and_once_stored(text):
    encoder, copy = built(text).train(), built(text)
    copy.load_state_dict(encoder.state_dict())
    with torch.inference_mode():
        acting = torch.cat([copy(NODES[[graph]], EDGES[[graph]]) for graph in range(4)])
    assert torch.allclose(encoder(NODES, EDGES), acting, atol=1e-4)
    assert torch.allclose(encoder(NODES, EDGES), acting, atol=1e-4)


def test_a_late_failure_names_its_line():
    encoder = built(source("self.lin(x) * (1 // (len(x) < 10))"))
    with pytest.raises(InputError, match="nets.py: line 8: ZeroDivisionError"):
        encoder(NODES, EDGES)


@pytest.mark.parametrize(
    ("method", "key"),
    [("cp-drl", "encoder"), ("cp-alp", "conv"), ("cp-direct", "encoder"), ("cp-direct", "conv")],
)
def test_the_chosen_network_learns_and_outlives_its_file(method, key, tmp_path):
    file = tmp_path / "nets.py"
    file.write_text(EXAMPLE.read_text())
    changes = {"horizon": 4, "environments": 4, "rollout_steps": 4, "minibatch": 8}
    changes[key] = {"encoder": f"{file}:Attention", "conv": "GATv2Conv"}[key]
    scenario = load_scenario("nyc-midtown")
    spec = plan_run(scenario, method, steps=32, changes=changes, evaluation={"episodes": 2})
    file.unlink()

    run = Run(spec, tmp_path / "run")
    while not run.trained:
        run.step()
    assert run.finish()[0]["objective"]["mean"] > 0

    trained = load_agent(tmp_path / "run", spec.scenario).state_dict()
    first = build_agent(spec.scenario, method, spec.agent, spec.seed).state_dict()
    on_edges = [name for name in trained if name.endswith("lin_edge.weight")]
    assert on_edges and not any(trained[name].equal(first[name]) for name in on_edges)
