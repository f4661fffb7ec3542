"""Random cities of two zones, and their optima by methods that share nothing with the bounds."""

from functools import cache
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import poisson

from envs.taxi.city import City
from envs.taxi.model import TaxiModel
from envs.taxi.settings import TaxiSettings


def tiny_city(seed, rich=False, **changes):
    """Any setting that a bound depends on is drawn. If `rich`, so are traffic and two types."""
    rng = np.random.default_rng(seed)
    horizon, low = int(rng.integers(2, 6)), rng.choice([0, 0, 0.8, 1.5])
    there, back = rng.integers(1, 3, 2).tolist()
    city = {
        "zones": [1, 2],
        "adjacency": [[0, 1], [1, 0]],
        "durations": [[0, there], [back, 0]],
        "period_minutes": 3,
        "mean_trips": (rng.exponential(1, (horizon, 2, 2)) * (rng.random((2, 2)) < 0.9)).tolist(),
    }
    settings = {
        "fleet": int(rng.integers(1, 4)),
        "horizon": horizon,
        "smoothing": 0,
        "discount": rng.choice([0.6, 0.95]),
        "fixed_fare": rng.choice([0, 1, 4.5]),
        "cost_per_step": rng.choice([0, 0.54, 3]),
        "commission_base": rng.choice(["fare", "net"]),
        "fairness_weight": rng.choice([0, 1, 20]),
        "elasticity": rng.choice([0.3, 0.51, 2]),
        "min_price": low,
        "max_price": low + rng.choice([0.5, 3, 10]),
    }
    if rich:
        between = 1 - np.eye(2)
        city["distances"] = (between * rng.uniform(0.3, 3, (2, 2))).tolist()
        city["durations_by_period"] = (between * rng.integers(1, 3, (horizon, 2, 2))).tolist()
        other = {"cost_per_step": rng.uniform(0, 2), "pickup_zones": [[1], [2], [1, 2]][seed % 3]}
        settings["types"] = [{"name": "a", "share": 0.5}, {"name": "b", "share": 0.5, **other}]
        settings |= {"fleet": 2, "discount": rng.choice([0.6, 1]), "fairness_weight": 2}
    return TaxiModel(TaxiSettings(**settings | changes), City.from_json(city))


@cache
def own_settings(model, kind):
    return model.settings.of_type(kind)


def takings(model, kind, i, j, price):
    """The platform's and the driver's, by the paper's equations. No price is an empty drive."""
    settings, distance = model.settings, model.distances[i, j]
    fare = 0 if price is None else settings.fixed_fare + settings.fare_per_step * distance * price
    cost = own_settings(model, kind).cost_per_step * distance
    platform = settings.commission * (fare - cost * (settings.commission_base == "net"))
    return platform, fare - cost - platform


def may_serve(model, kind, i):
    return model.city.zones[i] in (own_settings(model, kind).pickup_zones or model.city.zones)


def optimum(model, weights=None, level=1.0, grid=9):
    """Backward induction over every state, count action and combination of prices on a grid.

    A state lists each taxi's (steps left, zone, type). Riders do not wait.
    """
    settings, fleet = model.settings, model.settings.fleet
    pairs, sizes = list(np.ndindex(2, 2)), settings.type_sizes(fleet)
    per_driver = settings.fairness_weight * (sizes / fleet if weights is None else weights) / sizes
    prices = np.linspace(settings.min_price, min(settings.max_price, settings.min_price + 6), grid)

    @cache
    def value(step, taxis):
        """Before the step's prices are set. Arrays have axes for 4 prices and 4 request counts."""
        if step == settings.horizon:
            return 0.0
        counts, chance, quoted, requests = np.arange(fleet + 1), 1.0, {}, {}
        for axis, (i, j) in enumerate(pairs):
            offered = np.ones(1) if step == 0 else prices[:1] if i == j else prices
            quoted[i, j] = offered.reshape(-1, *[1] * (7 - axis))
            requests[i, j] = counts.reshape(-1, *[1] * (3 - axis))
            appeal = np.exp(settings.elasticity * (1 - quoted[i, j]))
            rate = level * model.base_rates[step, i, j] * appeal
            exactly = poisson.pmf(requests[i, j], rate)
            chance = chance * np.where(requests[i, j] < fleet, exactly, poisson.sf(fleet - 1, rate))
        idle, best = [taxi[1:] for taxi in taxis if not taxi[0]], np.full(chance.shape, -np.inf)
        choices = [
            [(i, j, serves) for j in range(2) for serves in {False, may_serve(model, kind, i)}]
            for i, kind in idle
        ]
        for jobs in product(*choices):
            later = [(left - 1, zone, kind) for left, zone, kind in taxis if left]
            earned, feasible = 0.0, True
            for (_, kind), (i, j, serves) in zip(idle, jobs, strict=True):
                later.append((int(model.travel[step, i, j]), j, kind))
                platform, driver = takings(model, kind, i, j, quoted[i, j] if serves else None)
                earned = earned + platform + per_driver[kind] * driver
                feasible = feasible & (requests[i, j] >= jobs.count((i, j, True)))
            earned = earned + settings.discount * value(step + 1, tuple(sorted(later)))
            best = np.maximum(best, np.where(feasible, earned, -np.inf))
        return (chance * best).sum(axis=(4, 5, 6, 7)).max()

    kinds = np.arange(len(sizes)).repeat(sizes)
    starts = product(*[[(0, 0, kind), (0, 1, kind)] for kind in kinds])
    return np.mean([value(0, tuple(sorted(start))) for start in starts])


def fluid_optimum(model, demand=None, grid=81):
    """The fluid problem as an LP, in which each pair mixes prices from a grid, waits and types.

    demand(t, i, j, price): the mean riders. The welfare is the mean or max-min.
    """
    settings, zones = model.settings, model.n_zones
    horizon, sizes = settings.horizon, settings.type_sizes(settings.fleet)
    prices = np.linspace(settings.min_price, settings.max_price, grid)
    prices = np.append(prices, np.clip(1, settings.min_price, settings.max_price))
    nodes = np.arange(horizon * len(sizes) * zones).reshape(horizon, -1, zones)
    gains, flows, limits = [], [], []

    def riders(t, i, j, price):
        return model.base_rates[t, i, j] * np.exp(-settings.elasticity * (price - 1))

    def send(t, kind, i, j, price, taxis):
        column, end = len(gains), t + model.travel[t, i, j] + 1
        platform, driver = (
            taxis * settings.discount**t * np.array(takings(model, kind, i, j, price))
        )
        gains.append(platform)
        for other in [kind] if settings.welfare == "maxmin" else range(len(sizes)):
            among = sizes[kind] if settings.welfare == "maxmin" else settings.fleet
            limits.append((-driver / among, model.base_rates.size + other, column))
        flows.append((taxis, nodes[t, kind, i], column))
        if end < horizon:
            flows.append((-taxis, nodes[end, kind, j], column))

    for pair, (t, i, j) in enumerate(np.ndindex(model.base_rates.shape)):
        for kind in range(len(sizes)):
            send(t, kind, i, j, None, 1.0)
            steps = range(t, min(t + settings.patience + 1, horizon))
            for step, price in product(steps, prices if t else [1.0]):
                if may_serve(model, kind, i):
                    limits.append((1, pair, len(gains)))
                    send(step, kind, i, j, price, (demand or riders)(t, i, j, price))
    # The last column is the welfare.
    limits += [(1, model.base_rates.size + kind, len(gains)) for kind in range(len(sizes))]
    gains.append(settings.fairness_weight)

    def matrix(entries):
        values, rows, columns = zip(*entries, strict=True)
        return sparse.coo_array((values, (rows, columns)), shape=(max(rows) + 1, len(gains)))

    start = np.zeros(nodes.shape)
    start[0] = sizes[:, None] / zones
    room = np.repeat([1.0, 0.0], [model.base_rates.size, len(sizes)])
    signs = [(0, None)] * (len(gains) - 1) + [(None, None)]
    return -linprog(-np.array(gains), matrix(limits), room, matrix(flows), start.ravel(), signs).fun
