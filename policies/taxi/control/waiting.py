"""What changes in dispatch and in prices when riders wait."""

from typing import NamedTuple

import numpy as np

from envs.taxi.model import TaxiModel


class Waiting(NamedTuple):
    """Constants that allow for waiting riders. A cp-direct policy stores these in this order."""

    #: The taxis that a rider left waiting takes from the zone's supply.
    queue: float = 0.85
    #: A job's rank falls by this share for each further step that its rider would wait.
    deferral: float = 0.42
    #: In prices, how much of each further step's taxis and riders a zone pools with the next's.
    pooling: float = 0.55
    #: In prices, the share of the riders that count as rivals for a taxi.
    contest: float = 0.6

    def ranked(self, model: TaxiModel, gains: np.ndarray) -> np.ndarray:
        """The `gains` [B, R, A], lowered in place for the riders who would wait."""
        if patience := model.settings.patience:
            steps_left = np.arange(patience, -1, -1, dtype=np.float32).repeat(model.n_zones)
            gains[:, :, : model.n_jobs] *= (1 - self.deferral) ** steps_left
        return gains
