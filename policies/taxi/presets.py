"""The default `steps` and settings of the paper's methods on taxis."""

from typing import Any

from envs.model import CountModel
from policies.presets import PAPER

#: The paper has settings for a city of four zones and one of fifteen.
SMALL_CITY = 4


def paper_method_values(preset: str, model: CountModel) -> dict[str, Any]:
    small = model.rules.shape[0] <= SMALL_CITY
    if preset != "paper":
        return {"steps": 2_000_000, "gnn_layers": 2 if small else 3}
    return PAPER | {
        "steps": 4_000_000 if small else 8_000_000,
        "minibatch": 128 if small else 256,
        "epochs": 5,
        "learning_rate": 3e-4,
        "target_kl": 0.03 if small else 0.05,
        "gnn_layers": 2 if small else 3,
    }
