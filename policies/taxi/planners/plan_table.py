"""Plans for a few fleet sizes, and the table that looks one up for any size."""

import math
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from envs.taxi.model import TaxiModel
from policies.taxi.relaxation.chance.zone_values import DUE, SPARE, VALUE, chance_plan
from policies.taxi.relaxation.fluid.optimum import lookahead
from policies.taxi.relaxation.market import annuities, market_of

#: Plans are solved at no more than this many sizes, and if that allows, this factor apart.
#: Stored policies rely on both: the first shapes their buffers, and `fluid` plans by the second.
MOST_PLANS, FLEET_SPACING = 5, 1.3
#: Where days differ, plans reach this many standard deviations of the log level either way.
LEVEL_REACH = 2.5
#: A size is a fleet over a level of demand. Smaller ones would round to 0.
LEAST_SIZE = 0.01

#: The zone values at the coming steps [B, L, R], the spare taxis [B, R], and the others that are
#: due in each span [B, H, R].
Planned = tuple[np.ndarray, np.ndarray, np.ndarray]


class Plans(NamedTuple):
    """fleets: rising sizes [P]. steps: a plan for each, as in `chance_plan`, [P, T, 2 + H, R].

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
    sizes = np.unique([settings.fleet, *sizes.round(0 if reach == 1 else 2).clip(min=LEAST_SIZE)])
    plans = []
    for size in sizes:
        fleet = round(min(max(size, low), high))
        plans.append(chance_plan(market_of(model, fleet, weights).at_level(fleet / size)).copy())
        plans[-1][:, SPARE:] *= size / fleet
    return Plans(sizes, np.stack(plans), weights)


class PlanTable:
    """A plan for any fleet size, by linear interpolation in the log of the size.

    cost_slope: beyond the sizes solved, how far a taxi's opportunity cost rises as the fleet
    shrinks by a factor of e. At 0, the nearest plan stands.
    """

    def __init__(self, model: TaxiModel, plans: Plans, cost_slope: float = 0.0) -> None:
        self._log_fleets, self._cost_slope = np.log(plans.fleets), cost_slope
        after_the_day = (0, lookahead(model))
        self._steps = np.pad(plans.steps.astype(float), ((0, 0), after_the_day, (0, 0), (0, 0)))
        self._steps[:, :, DUE] -= self._steps[:, :, SPARE]
        by_step = annuities(model.settings.discount, model.settings.horizon)
        #: The value of 1 in every step after each one, [T + L].
        self.annuities = np.pad(np.append(by_step[1:], 0), after_the_day)

    def at(self, fleets: np.ndarray, steps: np.ndarray) -> Planned:
        """For `fleets` [B] of any positive size, at `steps` [B, L]."""
        solved, log_fleets = self._log_fleets, np.log(fleets)
        values, now = _interpolated(self._steps, solved, log_fleets, steps)
        spare, due = now[:, SPARE], now[:, DUE:]
        if self._cost_slope and (far := (log_fleets < solved[0]) | (log_fleets > solved[-1])).any():
            values[far], spare[far], due[far] = self._extrapolated(
                (values[far], spare[far], due[far]), fleets[far], steps[far]
            )
        return values, spare, due

    def _extrapolated(self, nearest: Planned, fleets: np.ndarray, steps: np.ndarray) -> Planned:
        """From the `nearest` plan, for `fleets` outside the sizes solved.

        More taxis lower the opportunity cost to 0, and the rest are spare. Fewer take from the
        spare ones, and then raise the cost. Rides fall with the cost as they do with a price.
        """
        (values, spare, due), annuity, slope = nearest, self.annuities[steps], self._cost_slope
        beyond = np.log(fleets) - np.log(fleets).clip(*self._log_fleets[[0, -1]])
        busy = due.sum(axis=(1, 2)).clip(1e-9)
        cost = values[:, 0].mean(axis=1).clip(1e-9) / annuity[:, 0].clip(1) / slope
        kept = np.exp(-beyond.clip(0) / cost)
        raised = np.log(busy / fleets).clip(0) * (beyond < 0)
        growth = np.exp(cost * (1 - kept) - raised)
        values = values * kept[:, None, None] + (slope * raised[:, None] * annuity)[:, :, None]
        unused = (fleets - busy * growth).clip(0) / spare.sum(axis=1).clip(1e-9)
        return values, spare * unused[:, None], due * growth[:, None, None]


@kernel
def _interpolated(
    plans: np.ndarray, solved: np.ndarray, sizes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The zone values at `steps`, [B, L, R], and the whole plan at the first, [B, 2 + H, R]."""
    values = np.zeros((*steps.shape, plans.shape[3]))
    now = np.zeros((len(steps), *plans.shape[2:]))
    for episode, position in enumerate(np.interp(sizes, solved, np.arange(len(solved)))):
        for plan in range(math.floor(position), math.ceil(position) + 1):
            weight = 1 - abs(position - plan)
            for ahead, step in enumerate(steps[episode]):
                for row in range(plans.shape[3]):
                    values[episode, ahead, row] += weight * plans[plan, step, VALUE, row]
            for part in range(plans.shape[2]):
                for row in range(plans.shape[3]):
                    now[episode, part, row] += weight * plans[plan, steps[episode, 0], part, row]
    return values, now
