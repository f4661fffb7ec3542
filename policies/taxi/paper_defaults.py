"""The defaults of the paper's methods on taxis: their settings, and their first actions."""

from typing import Any

import numpy as np

from envs.core.model import CountModel
from envs.taxi.model import TaxiModel
from policies.core.presets import PAPER

#: The paper has settings for a city of four zones and one of fifteen.
SMALL_CITY = 4
#: Where the paper is silent, under either preset.
OPEN_CHOICES = {"box": "logistic", "price_noise": 0.8, "scale_inputs": True}
#: Demand noise limits learning, so fresh steps are worth more than a second pass over old ones.
DEFAULT_PPO = {
    "steps": 2_000_000,
    "environments": 128,
    "epochs": 1,
    "learning_rate": 2.5e-3,
    "gae_lambda": 0.95,
    "max_gradient_norm": 100,
}
#: Taken off a relocation's logit for each step of driving. Without it most relocations in a large
#: city would cross it, and none would pay.
AVERSION_PER_STEP = 0.5


def paper_presets(preset: str, model: CountModel) -> dict[str, Any]:
    small = model.rules.shape[0] // model.n_types <= SMALL_CITY
    network = OPEN_CHOICES | {"gnn_layers": 2 if small else 3}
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


def averaged_parameters(model: TaxiModel) -> int:
    """How many price factors in a row act only through their mean."""
    return 2 if model.settings.pricing == "uniform" else model.settings.price_rank


def first_preferences(model: TaxiModel) -> np.ndarray:
    """Added to the first priorities' logits, [R, J + M]: all jobs alike, and near zones first."""
    drives = np.tile(np.maximum(model.durations, 1), (model.n_types, 1))
    return np.hstack([np.zeros((model.n_rows, model.n_jobs)), -AVERSION_PER_STEP * drives])
