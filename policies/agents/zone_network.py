"""The network of `cp-direct` for taxis: one small network, shared by all zones."""

import numpy as np
import torch
from torch import Tensor, nn

from envs.model import State
from envs.taxi.model import TaxiModel
from policies.taxi.dispatch import stocks

#: Taxis that are this many steps away or fewer are counted step by step.
NEAR_STEPS = 3
#: The first steps of a day are unlike the rest, because every taxi starts idle.
OPENING_STEPS = 4


class ZoneFeatures:
    """Each zone's inputs, [B, M, F]. Counts enter by logarithms, so that any fleet size fits."""

    def __init__(self, model: TaxiModel) -> None:
        self._model = model
        rates, settings = model.base_rates, model.settings
        demand = np.log1p(np.stack([rates.sum(axis=2), rates.sum(axis=1)], axis=2))
        self._demand = np.concatenate([demand[1:], demand[-1:], demand[-1:]]).astype(np.float32)
        steps = np.arange(settings.horizon + 1)
        times = [
            2 * steps / settings.horizon - 1,
            np.exp(-steps / OPENING_STEPS),
            settings.discount ** (settings.horizon - steps),
        ]
        self._times = np.stack(times, axis=1).astype(np.float32)
        self._mean_demand = rates.sum(axis=(1, 2)).mean() + 1e-9

    def __call__(self, state: State, guidance: list[np.ndarray]) -> np.ndarray:
        """guidance: further inputs, [B, M] each."""
        zones, requests = self._model.n_zones, state.major["requests"]
        taxis = state.counts.reshape(len(state), -1, zones).transpose(1, 0, 2)
        left, stock = stocks(state)
        counts = [*taxis[: NEAR_STEPS + 1], np.einsum("bij->bi", requests), left, stock]
        counts.append(requests.diagonal(axis1=1, axis2=2))
        logs = np.log1p(np.array(counts, dtype=np.float32))
        demand = self._demand[state.step].transpose(2, 0, 1)
        city = np.column_stack([self._times[state.step], np.log(state.fleet / self._mean_demand)])
        parts = [
            logs - demand[0] / 2,
            demand - self._demand.mean(),
            np.broadcast_to(city.T[:, :, None], (city.shape[1], len(state), zones)),
            *(part[None] for part in guidance),
        ]
        return np.ascontiguousarray(np.concatenate(parts, dtype=np.float32).transpose(1, 2, 0))


class ZoneNetwork(nn.Module):
    """Embed each zone, mix in the zones that its trips go to and come from, and read out."""

    mixing: Tensor

    def __init__(self, model: TaxiModel, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        trips = model.base_rates.mean(axis=0) + 1e-9
        links = np.stack([trips / trips.sum(axis=1, keepdims=True), (trips / trips.sum(axis=0)).T])
        self.register_buffer("mixing", torch.tensor(links, dtype=torch.float32), persistent=False)
        self._message = max(hidden // 4, 1)
        self.identity = nn.Parameter(torch.zeros(model.n_zones, 1, hidden))
        self.embed = nn.Linear(inputs, hidden, bias=False)
        self.own = nn.Linear(hidden, hidden)
        self.others = nn.Linear(2 * self._message, hidden, bias=False)
        self.readout = nn.Linear(hidden, outputs)
        nn.init.normal_(self.identity, std=0.2)
        nn.init.orthogonal_(self.embed.weight, (hidden / inputs) ** 0.5)
        nn.init.orthogonal_(self.own.weight, 2**0.5)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def forward(self, features: Tensor) -> Tensor:
        """From [B, M, F] to [B, M, outputs]."""
        # With zones first, mixing them is one matrix product for the whole batch.
        zones = (self.embed(features.transpose(0, 1).contiguous()) + self.identity).relu_()
        n_zones, batch, _ = zones.shape
        sent = zones[:, :, : self._message].reshape(n_zones, -1)
        received = (self.mixing @ sent).view(2, n_zones, batch, -1).permute(1, 2, 0, 3)
        zones = (self.own(zones) + self.others(received.flatten(2))).relu_()
        return self.readout(zones).transpose(0, 1)
