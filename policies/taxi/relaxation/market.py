"""A taxi scenario as its relaxations see it: one day's demand, travel and supply, as arrays."""

import hashlib
from typing import NamedTuple

import numpy as np

from envs.errors import InputError
from envs.taxi.city import MAX_RATE_ENTRIES
from envs.taxi.model import TaxiModel

#: The limit on `count_offers`. With one type and no patience, any city fits.
MAX_OFFERS = MAX_RATE_ENTRIES


class Market(NamedTuple):
    """Row k M + i is type k in zone i. Money is in a mean taxi's fares, which count for `unit`.

    base_rates: requests at multiplier 1, [T, M, M].
    extra_rates: [0, M, M], or for a recorded day [T, M, M]: the rates that a multiplier below 1
        draws further riders from, in place of the base rates.
    distances: for fares and costs, [M, M]. travel: the steps of a trip from step t, [T, M, M].
    supply: the taxis that first become idle, [T, R]. If `scattered`, its first step is only the
        mean of a uniformly random start.
    fleets: each type's taxis, [K]. may_serve: [R].
    fare_weights: what each type's fares count for, [K].
    drive_costs: of a unit of distance, in each type's own fares, [K].
    """

    base_rates: np.ndarray
    extra_rates: np.ndarray
    distances: np.ndarray
    travel: np.ndarray
    supply: np.ndarray
    scattered: bool
    fleets: np.ndarray
    may_serve: np.ndarray
    fare_weights: np.ndarray
    drive_costs: np.ndarray
    unit: float
    fixed_fare: float
    fare_per_step: float
    elasticity: float
    min_price: float
    max_price: float
    discount: float
    patience: int

    @property
    def fleet(self) -> float:
        return float(self.fleets.sum())

    @property
    def usual_fare(self) -> float:
        """Of a trip of one step, at the multiplier that earns most from the distance."""
        return self.fixed_fare + self.fare_per_step / self.elasticity

    @property
    def row_weights(self) -> np.ndarray:
        """`fare_weights` for each row, [R]."""
        return self.fare_weights.repeat(len(self.distances))

    @property
    def decay(self) -> np.ndarray:
        """gamma^(D + 1): the discount over a trip, by its steps D."""
        return self.discount ** np.arange(1, self.travel.max() + 2)

    def at_level(self, level: float | np.ndarray) -> "Market":
        """With demand multiplied by one `level`, or by one for each step."""
        return self._replace(base_rates=self.base_rates * np.reshape(level, (-1, 1, 1)))

    def until(self, steps: int) -> "Market":
        """As if the day ended after so many `steps`."""
        by_step = "base_rates", "extra_rates", "travel", "supply"
        return self._replace(**{name: getattr(self, name)[:steps] for name in by_step})

    def from_step(self, step: int, counts: np.ndarray) -> "Market":
        """The rest of the day, for the taxis in each of the model's minor states, `counts` [S]."""
        due = counts.reshape(-1, self.supply.shape[1])[: len(self.supply) - step]
        supply = np.zeros(self.supply[step:].shape)
        supply[: len(due)] = due
        return self._replace(
            base_rates=self.base_rates[step:],
            extra_rates=self.extra_rates[step:],
            travel=self.travel[step:],
            supply=supply,
            scattered=False,
            fleets=counts.reshape(-1, len(self.fleets), len(self.distances)).sum(axis=(0, 2)) * 1.0,
        )


def market_of(model: TaxiModel, fleet: int, weights: np.ndarray | None = None) -> Market:
    """A whole day at its mean level. weights: the types' w [K], by default their shares."""
    settings, zones = model.settings, model.n_zones
    check_size(model.base_rates.size * model.n_types)
    fleets = settings.type_sizes(fleet).astype(float)
    priorities = np.ones(len(fleets)) if weights is None else weights * fleet / fleets
    unit = float(model.objective_weights(fleet)[0])
    supply = np.zeros((settings.horizon, model.n_rows))
    supply[0] = fleets.repeat(zones) / zones
    return Market(
        model.base_rates,
        np.zeros((0, zones, zones)),
        model.distances,
        model.travel,
        supply,
        True,
        fleets,
        model.may_serve,
        model.objective_weights(fleet, priorities)[0] / unit,
        model.drive_cost(fleet, priorities),
        unit,
        float(settings.fixed_fare),
        float(settings.fare_per_step),
        float(settings.elasticity),
        float(settings.min_price),
        float(settings.max_price),
        float(settings.discount),
        settings.patience,
    )


def count_offers(model: TaxiModel) -> int:
    """Steps x pairs x types x waits: the ways to serve a rider, and the fluid problem's size."""
    return model.base_rates.size * model.n_types * (model.settings.patience + 1)


def check_size(offers: int) -> None:
    if offers > MAX_OFFERS:
        raise InputError(
            f"horizon: a plan of the day would have {offers:,} choices, over the limit of "
            f"{MAX_OFFERS:,}; use fewer steps, zones or types, or less patience"
        )


def market_key(market: Market, *more: object) -> str:
    digest = hashlib.sha256()
    for part in map(np.asarray, (*market, *more)):
        digest.update(str(part.shape).encode() + part.tobytes())
    return digest.hexdigest()


def annuities(discount: float, horizon: int) -> np.ndarray:
    """The present value, at each step, of 1 in that and every later step, [T]."""
    return np.cumsum(float(discount) ** np.arange(horizon))[::-1]
