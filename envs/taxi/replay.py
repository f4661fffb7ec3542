"""A recorded day of trips in place of simulated demand."""

import numpy as np

from envs.core.model import Action, Noise, State
from envs.taxi import kernels
from envs.taxi.model import Parts, TaxiModel


class ReplayedDay(TaxiModel):
    """The model, with one day's recorded riders as those who would come at multiplier 1.

    At p > 1 each of them comes with probability exp(-eta (p - 1)). At p < 1 all come, and Poisson
    riders join them at (exp(-eta (p - 1)) - 1) times `extra_rates`. No draw depends on the prices,
    so policies that start from the same seed meet the same riders as far as their prices allow.

    counts: the recorded requests, [T, M, M]. level: their total over the scenario's mean total.
    extra_rates: the base rates times that level, [T, M, M].
    """

    def __init__(self, model: TaxiModel, counts: np.ndarray) -> None:
        vars(self).update(vars(model))
        self.counts = counts
        expected = model.base_rates.sum()
        self.level = float(self.counts.sum() / expected) if expected else 0.0
        self.extra_rates = self.level * model.base_rates

    def new_requests(
        self, step: np.ndarray, prices: np.ndarray, rates: np.ndarray, hidden: Parts, noise: Noise
    ) -> np.ndarray:
        """A batch holds replays of the one day, all at the same step."""
        now, replays = int(step[0]), len(step)
        if now >= len(self.counts):
            return np.zeros(prices.shape, dtype=np.int64)
        appeal = np.exp(-self.settings.elasticity * (prices - 1)).reshape(replays, -1)
        extra = np.maximum(appeal - 1, 0) * self.extra_rates[now].ravel()
        uniforms = _stratified(replays, extra.shape[1], noise.major)
        requests = kernels.poisson_counts(extra.ravel(), uniforms.ravel(), noise.minor)
        pairs = np.repeat(np.arange(appeal.shape[1]), self.counts[now].ravel())
        replay, rider = (_stratified(replays, len(pairs), noise.major) < appeal[:, pairs]).nonzero()
        np.add.at(requests.reshape(appeal.shape), (replay, pairs[rider]), 1)
        return requests.reshape(prices.shape)

    def service(self, state: State, action: Action) -> np.ndarray:
        """One step's new riders, riders served and the minutes that those waited, over a batch."""
        zones, requests = self.n_zones, state.major["requests"]
        served = action.counts[:, :, : requests.shape[2]].sum(axis=(0, 1))
        minutes = np.arange(len(served)) // zones * self.city.step_minutes
        return np.array([requests[:, :, :zones].sum(), served.sum(), served @ minutes])


def _stratified(replays: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Uniforms [replays, size]. A row's are independent, and a column's are spread evenly.

    This Latin hypercube takes much of the noise out of a mean over few replays.
    """
    strata = rng.permuted(np.arange(replays)[:, None].repeat(size, axis=1), axis=0)
    return (strata + rng.random((replays, size))) / replays
