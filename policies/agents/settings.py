"""The settings that shape each trainable method's network. Reading them needs no torch."""

from typing import Literal

from pydantic import Field

from envs.settings import Settings

MAX_WIDTH = 2048


class AgentSettings(Settings):
    hidden: int = Field(64, ge=1, le=MAX_WIDTH, description="units in each hidden layer")


class PaperSettings(AgentSettings):
    gnn_width: int = Field(
        32, ge=1, le=MAX_WIDTH, description="d_h, the size of a zone's embedding"
    )
    gnn_layers: int = Field(2, ge=0, le=16, description="L, the rounds of message passing")
    time_width: int = Field(32, ge=3, le=MAX_WIDTH, description="d_t, the size of Time2Vec")
    features: int = Field(128, ge=1, le=MAX_WIDTH, description="what the encoder gives the heads")
    initial_std: float = Field(
        0.25, gt=0, le=10, description="the Gaussian's first spread, in a box of width 1"
    )


class ZoneSettings(AgentSettings):
    prior: bool = Field(True, description="whether zone values start from the fluid plan's")
    likelihood: Literal["draws", "gaussian"] = Field(
        "draws", description="what PPO scores: the count draws, or Gaussian noise on the logits"
    )
    credit: Literal["zone", "global"] = Field(
        "zone", description="an advantage for each zone from learned zone values, or one for all"
    )
