"""The plans that a planner acts on: a few, for different numbers of taxis to a rider."""

import math
from typing import NamedTuple

import numpy as np

from envs.taxi.model import TaxiModel
from policies.taxi.relaxation.chance.zone_values import DUE, SPARE, VALUE, chance_plan
from policies.taxi.relaxation.fluid.optimum import lookahead
from policies.taxi.relaxation.market import annuities, market_of

#: Plans are solved at no more than this many sizes, and if that allows, this factor apart.
MOST_PLANS, FLEET_SPACING = 5, 1.3
#: Where days differ, plans reach this many standard deviations of the log level either way.
LEVEL_REACH = 2.5

#: A plan's values at the coming steps [B, L, R], its spare taxis [B, R] and the others [B, K, R].
Planned = tuple[np.ndarray, np.ndarray, np.ndarray]


class Plans(NamedTuple):
    """fleets: rising sizes [P]. steps: for each, what `chance_plan` gives, [P, T, 2 + K, R].

    weights: the types' w that they were made for, or None if all drivers count alike.
    A plan for twice the usual demand stands as one for half the fleet, with its taxis halved.
    """

    fleets: np.ndarray
    steps: np.ndarray
    weights: np.ndarray | None


def fleet_range(model: TaxiModel) -> tuple[int, int]:
    sizes = (model.settings.fleet, *(model.settings.train_fleets or ()))
    return min(sizes), max(sizes)


def solve_plans(model: TaxiModel, weights: np.ndarray | None = None, adapts: bool = False) -> Plans:
    """At the scenario's fleet size and across its `train_fleets`, under the types' `weights`.

    If the planner `adapts`, also for busy days and for quiet ones.
    """
    settings, (low, high) = model.settings, fleet_range(model)
    reach = math.exp(LEVEL_REACH * settings.level_std * adapts)
    count = math.ceil(math.log(high / low * reach**2, FLEET_SPACING)) + 1
    sizes = np.geomspace(low / reach, high * reach, min(count, MOST_PLANS - 1))
    sizes = np.unique([settings.fleet, *sizes.round(0 if reach == 1 else 2)])
    plans = []
    for size in sizes:
        fleet = round(min(max(size, low), high))
        plans.append(chance_plan(market_of(model, fleet, weights).at_level(fleet / size)).copy())
        plans[-1][:, SPARE:] *= size / fleet
    return Plans(sizes, np.stack(plans), weights)


class AnyFleet:
    """Plans for every fleet size: between those solved by interpolation, and beyond by stretching.

    rent_per_log: how far a taxi's rent rises as the fleet shrinks by a factor of e.
    """

    def __init__(self, model: TaxiModel, plans: Plans, rent_per_log: float) -> None:
        self._log_fleets, self._rent_per_log = np.log(plans.fleets), rent_per_log
        after_the_day = (0, lookahead(model))
        self._steps = np.pad(plans.steps.astype(float), ((0, 0), after_the_day, (0, 0), (0, 0)))
        worth = annuities(model.settings.discount, model.settings.horizon)
        #: What 1 in each step after this one is worth, [T + L].
        self.worth = np.pad(np.append(worth[1:], 0), after_the_day)

    def at(self, fleets: np.ndarray, steps: np.ndarray) -> Planned:
        """For `fleets` [B] of any positive size, at `steps` [B, L]."""
        solved, log_fleets = self._log_fleets, np.log(fleets)
        position = np.interp(log_fleets, solved, np.arange(len(solved)))
        lower = position.astype(int)
        values, now = self._steps[lower[:, None], steps, VALUE], self._steps[lower, steps[:, 0]]
        if (share := (position - lower)[:, None, None]).any():
            upper = np.minimum(lower + 1, len(solved) - 1)
            values += share * (self._steps[upper[:, None], steps, VALUE] - values)
            now += share * (self._steps[upper, steps[:, 0]] - now)
        spare, due = now[:, SPARE], now[:, DUE:]
        due[:, 0] -= spare
        beyond = log_fleets - log_fleets.clip(solved[0], solved[-1])
        if (far := beyond != 0).any():
            values[far], spare[far], due[far] = self._stretched(
                (values[far], spare[far], due[far]), log_fleets[far], beyond[far], steps[far]
            )
        return values, spare, due

    def _stretched(
        self, plan: Planned, log_fleets: np.ndarray, beyond: np.ndarray, steps: np.ndarray
    ) -> Planned:
        """The nearest plan, for fleets that are exp(`beyond`) times its own.

        More taxis lower the rent until it is gone, and the rest are spare. Fewer take from the
        spare ones, and then raise the rent. Rides follow the rent as they follow a price.
        """
        (values, spare, due), fleets, worth = plan, np.exp(log_fleets), self.worth[steps]
        busy, per_log = due.sum(axis=(1, 2)).clip(1e-9), self._rent_per_log
        rent = values[:, 0].mean(axis=1).clip(1e-9) / worth[:, 0].clip(1) / per_log
        kept = np.exp(-beyond.clip(0) / rent)
        raised = np.log(busy / fleets).clip(0) * (beyond < 0)
        growth = np.exp(rent * (1 - kept) - raised)
        values = values * kept[:, None, None] + (per_log * raised[:, None] * worth)[:, :, None]
        unused = (fleets - busy * growth).clip(0) / spare.sum(axis=1).clip(1e-9)
        return values, spare * unused[:, None], due * growth[:, None, None]
