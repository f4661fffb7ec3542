"""The settings that shape each trainable method's network. Reading them needs no torch."""

import math
from typing import Literal

from pydantic import Field

from envs.errors import InputError
from envs.model import CountModel
from envs.settings import Settings

MAX_WIDTH = 2048
MAX_LABELLED_PAIRS = 10_000


class AgentSettings(Settings):
    hidden: int = Field(64, ge=1, le=MAX_WIDTH, description="units in each hidden layer")

    def check_fits(self, model: CountModel) -> None:
        """Raise `InputError` unless the method can train on the model."""


class LabelledSettings(AgentSettings):
    def check_fits(self, model: CountModel) -> None:
        fleet = model.settings.fleet
        if set(model.settings.train_fleets or [fleet]) != {fleet}:
            raise InputError("train_fleets: v-drl has one input per participant, so one fleet size")
        if fleet > (most := MAX_LABELLED_PAIRS // math.prod(model.rules.shape)):
            raise InputError(f"fleet: v-drl takes at most {most:,} participants of this problem")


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
