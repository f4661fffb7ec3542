"""What the logistic box is told about taxis."""

import numpy as np

from envs.taxi.model import TaxiModel

#: In logits. Without it most relocations in a large city would cross it, and none would pay.
AVERSION_PER_STEP = 0.5


def averaged_parameters(model: TaxiModel) -> int:
    """How many price factors in a row act only through their mean."""
    return 2 if model.settings.pricing == "uniform" else model.settings.price_rank


def first_preferences(model: TaxiModel) -> np.ndarray:
    """Added to the first priorities' logits, [R, J + M]: all jobs alike, and near zones first."""
    drives = np.tile(np.maximum(model.durations, 1), (model.n_types, 1))
    return np.hstack([np.zeros((model.n_rows, model.n_jobs)), -AVERSION_PER_STEP * drives])
