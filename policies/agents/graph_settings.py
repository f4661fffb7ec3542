"""The settings of every method that passes messages between states. They need no torch."""

from typing import ClassVar, Self

from pydantic import Field, field_validator, model_validator

from envs.core.model import CountModel
from envs.errors import InputError
from envs.user_code.code import Code
from policies.agents.settings import AgentSettings

#: The layers of PyTorch Geometric that `conv` can name, and whether each reads edge features.
CONVS = {
    "SAGEConv": False,
    "GCNConv": False,
    "GraphConv": False,
    "GINConv": False,
    "GATConv": True,
    "GATv2Conv": True,
    "GINEConv": True,
    "TransformerConv": True,
}


class GraphSettings(AgentSettings):
    #: False for a method that shares these settings but passes no messages.
    uses_graph: ClassVar[bool] = True

    conv: str | None = Field(
        None, description=f"the PyTorch Geometric layer that passes messages: {', '.join(CONVS)}"
    )
    encoder: Code | None = Field(None, description="your own graph network, as FILE.py:NAME")

    @field_validator("conv")
    @classmethod
    def _known_conv(cls, value: str | None) -> str | None:
        if value is None:
            return None
        wanted = value.strip().lower().removesuffix("conv") + "conv"
        for name in CONVS:
            if name.lower() == wanted:
                return name
        raise ValueError(
            f"unknown layer '{value}'; choose from {', '.join(CONVS)}, or use any other in a "
            "module of your own, with encoder=FILE.py:NAME"
        )

    @model_validator(mode="after")
    def _one_network(self) -> Self:
        if self.conv and self.encoder:
            raise ValueError("give conv or encoder, not both: an encoder brings its own layers")
        return self

    def check_fits(self, model: CountModel) -> None:
        super().check_fits(model)
        if not (self.conv or self.encoder):
            return
        key = "conv" if self.conv else "encoder"
        if not self.uses_graph:
            raise InputError(f"{key}: this method has no graph network; cp-drl has one")
        if model.graph is None:
            raise InputError(
                f"{key}: this problem has no graph to pass messages on; taxi scenarios have one, "
                "and so does a simulator that sets `adjacency`"
            )
