"""The settings of the paper's methods. Reading them needs no torch."""

from typing import Literal

from pydantic import Field

from policies.agents.graph_settings import GraphSettings
from policies.agents.settings import MAX_WIDTH


class PaperSettings(GraphSettings):
    gnn_width: int = Field(
        32, ge=1, le=MAX_WIDTH, description="d_h, the size of a zone's embedding"
    )
    gnn_layers: int = Field(2, ge=0, le=16, description="L, the rounds of message passing")
    time_width: int = Field(32, ge=3, le=MAX_WIDTH, description="d_t, the size of Time2Vec")
    features: int = Field(128, ge=1, le=MAX_WIDTH, description="the size of the encoder's output")
    initial_std: float = Field(
        0.25,
        gt=0,
        le=10,
        description="the Gaussian's initial standard deviation, in a box of width 1",
    )
    box: Literal["clipped", "logistic"] = Field(
        "clipped", description="how the Gaussian's draws are mapped into the unit box"
    )
    price_noise: float = Field(
        1.0,
        gt=0,
        le=10,
        description="multiplies the major action's standard deviation under box=logistic",
    )
    scale_inputs: bool = Field(False, description="whether the network's inputs are standardised")


class MlpSettings(PaperSettings):
    uses_graph = False
