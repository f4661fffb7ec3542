"""Newton's method on the dual of the taxi fluid problem, which `surplus` evaluates.

A logarithmic barrier keeps the zone values strictly inside the region where no empty drive gains,
so the solver can stop at any point and still give a bound.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from policies.taxi.market import Market, steps_worth
from policies.taxi.surplus import Terms, slacks, terms_at

#: The most work in one factorisation. What lies outside that band is left to conjugate gradients.
BAND_OPERATIONS = 3e9
MAX_NEWTON_STEPS = 200


class Solution(NamedTuple):
    """In the market's money. values: v(t, r), [T, R]. The rest are `Terms`' flows, [T, R, M]."""

    bound: float
    values: np.ndarray
    served: np.ndarray
    empty: np.ndarray
    paid: np.ndarray


def minimise(
    market: Market, tolerance: float = 1e-4, newton_steps: int = MAX_NEWTON_STEPS
) -> Solution:
    """Zone values whose bound is within about `tolerance` of the fluid optimum."""
    (horizon, rows), zones, fare = market.supply.shape, len(market.distances), market.usual_fare
    values = np.outer(fare * steps_worth(market.discount, horizon) / 2, market.row_weights)
    discounts = market.discount ** np.arange(horizon)[:, None]
    # The barrier overstates the optimum by its weight for each discounted arc.
    arcs = rows * zones * discounts.sum()
    barrier, blur = fare * market.fleet / rows / zones / 4, fare / 4
    terms = terms_at(market, values, barrier, blur)
    for _ in range(newton_steps):
        # The barrier sends a few taxis along every arc, so a row with none is lent some.
        supply = market.supply.copy()
        supply[0, supply[0] == 0] = barrier * zones / fare / 10
        flows = terms.served + terms.empty
        excess = supply + arrivals(market, flows) - flows.sum(axis=2)
        direction = _newton_direction(market, terms, excess)
        descent = -(discounts * excess * direction).sum()
        dearer = (discounts * supply * direction).sum()
        fastest = -(slacks(market, direction, False) * terms.empty).min() / barrier
        length = 0.9 / max(fastest, 0.9)
        while length > 1e-9:
            trial = terms_at(market, values + length * direction, barrier, blur)
            change = trial.smoothed - terms.smoothed + length * dearer
            if change <= 1e-12 * _bound(market, values, terms) - 0.01 * length * descent:
                values, terms = values + length * direction, trial
                break
            length /= 2
        if length <= 1e-9 or (length > 0.5 and descent < 0.02 * barrier * arcs):
            if barrier * arcs < tolerance * max(_bound(market, values, terms), fare):
                break
            barrier, blur = barrier / 4, blur / 3
            terms = terms_at(market, values, barrier, blur)
    return Solution(_bound(market, values, terms), values, terms.served, terms.empty, terms.paid)


def _bound(market: Market, values: np.ndarray, terms: Terms) -> float:
    discounts = market.discount ** np.arange(len(values))
    return terms.bound + float(discounts @ (market.supply * values).sum(axis=1))


@njit(cache=True)
def arrivals(market: Market, flows: np.ndarray) -> np.ndarray:
    """The taxis that `flows` [T, R, M] make idle, [T, R]."""
    (horizon, rows, zones), travel = flows.shape, market.travel
    idle = np.zeros((horizon, rows))
    for t in range(horizon):
        for row in range(rows):
            i = row % zones
            for j in range(zones):
                if t + travel[t, i, j] + 1 < horizon:
                    idle[t + travel[t, i, j] + 1, row - i + j] += flows[t, row, j]
    return idle


def _newton_direction(market: Market, terms: Terms, excess: np.ndarray) -> np.ndarray:
    """The step in v, given the taxis that reach each row and step beyond those that leave."""
    (horizon, rows), zones, size = excess.shape, len(market.distances), excess.size
    reach, widest = market.travel.max() + 2, int((BAND_OPERATIONS / size) ** 0.5)
    width = min((reach + market.patience) * rows, size)
    # The band holds the whole Hessian if it can. Else it holds each type's own arcs, type by type.
    whole = width <= 2 * widest and terms.rivalry.size > 0
    strides = (rows, zones) if whole else (zones, horizon * zones)
    width = width if whole else min(reach * zones, widest, size)
    band = _hessian_band(market, terms, strides, width, whole)
    factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    types, own = np.divmod(np.arange(rows), zones)
    places = np.arange(horizon)[:, None] * strides[0] + types * strides[1] + own
    scale = np.maximum(market.discount ** (np.arange(horizon)[:, None] / 2), 1e-100)
    target = np.empty(size)
    target[places] = -scale * excess

    def solve(vector: np.ndarray) -> np.ndarray:
        return cho_solve_banded((factor, True), vector, check_finite=False)

    if whole:
        return solve(target)[places] / scale
    direction, _ = cg(
        LinearOperator(
            (size, size), lambda x: _hessian_times(market, terms, strides, x), dtype=float
        ),
        target,
        M=LinearOperator((size, size), solve, dtype=float),
        rtol=1e-6,
        maxiter=25,
    )
    return direction[places] / scale


@njit(cache=True, fastmath=True, inline="always")
def _arc(
    travel: np.ndarray, strides: tuple[int, int], t: int, k: int, i: int, j: int
) -> tuple[int, int]:
    """The places of an arc's start and end in the Hessian. An end after the day is -1."""
    back = t + travel[t, i, j] + 1
    end = back * strides[0] + k * strides[1] + j if back < len(travel) else -1
    return t * strides[0] + k * strides[1] + i, end


@njit(cache=True, fastmath=True)
def _hessian_times(
    market: Market, terms: Terms, strides: tuple[int, int], vector: np.ndarray
) -> np.ndarray:
    """The Hessian in variables scaled by gamma^(t/2), which keeps late steps well conditioned."""
    travel, curvature, rivalry = market.travel, terms.curvature, terms.rivalry
    (horizon, zones, _, rivals), types = rivalry.shape, len(market.fleets)
    decay = market.discount ** (np.arange(1, travel.max() + 2) / 2)
    changes = np.empty(curvature.shape)
    for t, k, i in np.ndindex(horizon, types, zones):
        for j in range(zones):
            start, end = _arc(travel, strides, t, k, i, j)
            later = decay[travel[t, i, j]] * vector[end] if end >= 0 else 0.0
            changes[t, k * zones + i, j] = vector[start] - later
    pulls = curvature * changes
    for t, i, j in np.ndindex(horizon if rivals else 0, zones, zones):
        total, waits = 0.0, min(rivals // types, horizon - t)
        for wait in range(waits):
            for k in range(types):
                total += rivalry[t, i, j, wait * types + k] * changes[t + wait, k * zones + i, j]
        for wait in range(waits):
            for k in range(types):
                arc, own = (t + wait, k * zones + i, j), rivalry[t, i, j, wait * types + k]
                pulls[arc] -= own * (total - own * changes[arc])
    product = np.zeros(len(vector))
    for t, k, i in np.ndindex(horizon, types, zones):
        for j in range(zones):
            start, end = _arc(travel, strides, t, k, i, j)
            product[start] += pulls[t, k * zones + i, j]
            if end >= 0:
                product[end] -= decay[travel[t, i, j]] * pulls[t, k * zones + i, j]
    return product


@njit(cache=True)
def _hessian_band(
    market: Market, terms: Terms, strides: tuple[int, int], width: int, whole: bool
) -> np.ndarray:
    """The diagonal and the `width - 1` below it, of the matrix in `_hessian_times`.

    Unless it is `whole`, the terms between rival arcs are left out.
    """
    travel, curvature, rivalry = market.travel, terms.curvature, terms.rivalry
    (horizon, zones, _, rivals), types = rivalry.shape, len(market.fleets)
    decay = market.discount ** (np.arange(1, travel.max() + 2) / 2)
    band = np.zeros((horizon * types * zones, width))
    for t, k, i in np.ndindex(horizon, types, zones):
        for j in range(zones):
            start, end = _arc(travel, strides, t, k, i, j)
            bend, kept = curvature[t, k * zones + i, j], decay[travel[t, i, j]]
            band[start, 0] += bend * (1 + 1e-10)
            if end >= 0:
                band[end, 0] += bend * kept**2
                if end - start < width:
                    band[start, end - start] -= bend * kept
    places, pulls = np.empty(2 * rivals, dtype=np.int64), np.empty(2 * rivals)
    for t, i, j in np.ndindex(horizon if whole else 0, zones, zones):
        count = 0
        for rival in range(rivals):
            pull = rivalry[t, i, j, rival]
            if pull:
                step, others = t + rival // types, count
                start, end = _arc(travel, strides, step, rival % types, i, j)
                places[count], pulls[count] = start, pull
                places[count + 1], pulls[count + 1] = end, -pull * decay[travel[step, i, j]]
                count += 2 if end >= 0 else 1
                for mine in range(others, count):
                    for other in range(others):
                        first, gap = min(places[mine], places[other]), places[mine] - places[other]
                        band[first, abs(gap)] -= pulls[mine] * pulls[other] * (1 + (gap == 0))
    return band.T
