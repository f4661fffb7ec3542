"""The settings of `cp-direct` for taxis, and their defaults. Reading them needs no torch."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field

from envs.core.model import CountModel
from policies.agents.settings import GraphSettings
from policies.taxi.paper_defaults import SMALL_CITY, paper_presets

#: Beyond this many pairs a step, fewer episodes run side by side by default.
MANY_PAIRS = 2000


class ZoneSettings(GraphSettings):
    when_absent: ClassVar[Mapping[str, Any]] = {"builds_on": "fluid"}

    builds_on: Literal["planner", "fluid"] = Field(
        "planner", description="the untrained method whose prices the network corrects"
    )
    prior: bool = Field(True, description="whether zone values and moves start as builds_on's")
    likelihood: Literal["draws", "gaussian"] = Field(
        "draws", description="what PPO scores: the count draws, or Gaussian noise on the logits"
    )
    credit: Literal["zone", "global"] = Field(
        "zone", description="an advantage for each zone from learned zone values, or one for all"
    )


def cp_direct_presets(preset: str, model: CountModel) -> dict[str, Any]:
    if preset == "paper":
        return paper_presets(preset, model)
    zones = model.rules.shape[0] // model.n_types
    values = {"steps": 200_000, "minibatch": 256, "epochs": 2, "learning_rate": 2e-3}
    if 2 * zones**2 > MANY_PAIRS:
        return values | {"steps": 100_000, "environments": 16, "minibatch": 64}
    if zones <= SMALL_CITY:  # Each step holds fewer decisions, and costs less.
        return values | {"steps": 1_200_000, "environments": 128, "minibatch": 512}
    return values
