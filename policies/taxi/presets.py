"""The default `steps` and settings of the paper's methods on taxis."""

from typing import Any

from envs.model import CountModel
from policies.presets import PAPER

#: The paper has settings for a city of four zones and one of fifteen.
SMALL_CITY = 4
#: Demand noise limits learning, so fresh steps are worth more than a second pass over old ones.
DEFAULT_PPO = {
    "steps": 2_000_000,
    "environments": 128,
    "epochs": 1,
    "learning_rate": 2e-3,
    "max_gradient_norm": 100,
}


def paper_method_values(preset: str, model: CountModel) -> dict[str, Any]:
    small = model.rules.shape[0] <= SMALL_CITY
    network = {"gnn_layers": 2 if small else 3, "box": "logistic", "scale_inputs": True}
    if preset != "paper":
        return network | DEFAULT_PPO
    return (
        PAPER
        | network
        | {
            "steps": 4_000_000 if small else 8_000_000,
            "minibatch": 128 if small else 256,
            "epochs": 5,
            "learning_rate": 3e-4,
            "target_kl": 0.03 if small else 0.05,
        }
    )
