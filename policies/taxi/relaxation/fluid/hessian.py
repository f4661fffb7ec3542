"""The Newton step of the smoothed fluid dual. Trips are short, so its Hessian is a band.

Variables are scaled by gamma^(t/2), which keeps late steps well conditioned.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from envs.caching.kernels import kernel
from policies.taxi.relaxation.fluid.dual import Terms
from policies.taxi.relaxation.market import Market

#: The most work in one factorisation. What lies outside that band is left to conjugate gradients.
BAND_OPERATIONS = 3e9


class Hessian(NamedTuple):
    """The Hessian by arcs. Variable (t, k, i) has the index t step_stride + k type_stride + i."""

    curvature: np.ndarray
    rivalry: np.ndarray
    travel: np.ndarray
    decay: np.ndarray
    step_stride: int
    type_stride: int


def newton_direction(market: Market, terms: Terms, excess: np.ndarray) -> np.ndarray:
    """The step in v, given the taxis that reach each row and step beyond those that leave."""
    (horizon, rows), zones, size = excess.shape, len(market.distances), excess.size
    reach, widest = int(market.travel.max()) + 2, max(int((BAND_OPERATIONS / size) ** 0.5), 1)
    width = min((reach + market.patience) * rows, size)
    # The band holds the whole Hessian if it can. Else it holds each type's own arcs, type by type.
    whole = width <= (2 if terms.rivalry.size else 1) * widest
    strides = (rows, zones) if whole else (zones, horizon * zones)
    hessian = Hessian(terms.curvature, terms.rivalry, market.travel, market.decay**0.5, *strides)
    band = np.zeros((size, width if whole else min(reach * zones, widest, size)))
    _add_arcs(hessian, band)
    if whole and terms.rivalry.size:
        _add_rivalry(hessian, band)
    factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
    types, own = np.divmod(np.arange(rows), zones)
    places = np.arange(horizon)[:, None] * strides[0] + types * strides[1] + own
    scale = np.maximum(market.discount ** (np.arange(horizon)[:, None] / 2), 1e-100)
    target = np.empty(size)
    target[places] = -scale * excess

    def solve(vector: np.ndarray) -> np.ndarray:
        return cho_solve_banded((factor, True), vector, check_finite=False)

    def times(vector: np.ndarray) -> np.ndarray:
        changes, product = np.empty(terms.curvature.shape), np.zeros(size)
        _along_arcs(hessian, vector, changes, False)
        pulls = terms.curvature * changes
        if terms.rivalry.size:
            _pull_rivals(terms.rivalry, changes, pulls)
        _along_arcs(hessian, product, pulls, True)
        return product

    if whole:
        return solve(target)[places] / scale
    exact, rough = (LinearOperator((size, size), apply, dtype=float) for apply in (times, solve))
    return cg(exact, target, M=rough, rtol=1e-6, maxiter=25)[0][places] / scale


@kernel(fastmath=True, inline="always")
def _arc(hessian: Hessian, t: int, k: int, i: int, j: int) -> tuple[int, int, float]:
    """The indices of an arc's start and end, and its decay. An end after the day is -1."""
    steps, first = hessian.travel[t, i, j], t * hessian.step_stride + k * hessian.type_stride
    end = first + (steps + 1) * hessian.step_stride + j
    return first + i, end if t + steps + 1 < len(hessian.travel) else -1, hessian.decay[steps]


@kernel(fastmath=True)
def _add_arcs(hessian: Hessian, band: np.ndarray) -> None:
    """Each row of the `band` starts at the diagonal."""
    horizon, rows, zones = hessian.curvature.shape
    for t in range(horizon):
        for row in range(rows):
            k, i = row // zones, row % zones
            for j in range(zones):
                (start, end, kept), second = _arc(hessian, t, k, i, j), hessian.curvature[t, row, j]
                band[start, 0] += second * (1 + 1e-10)
                if end >= 0:
                    band[end, 0] += second * kept * kept
                    if end - start < band.shape[1]:
                        band[start, end - start] -= second * kept


@kernel(fastmath=True)
def _add_rivalry(hessian: Hessian, band: np.ndarray) -> None:
    horizon, zones, _, rivals = hessian.rivalry.shape
    types = hessian.curvature.shape[1] // zones
    places, pulls = np.empty(2 * rivals, dtype=np.int64), np.empty(2 * rivals)
    for t in range(horizon):
        for pair in range(zones * zones):
            i, j, count = pair // zones, pair % zones, 0
            for rival in range(rivals):
                pull = hessian.rivalry[t, i, j, rival]
                if pull:
                    start, end, kept = _arc(hessian, t + rival // types, rival % types, i, j)
                    places[count], pulls[count] = start, pull
                    places[count + 1], pulls[count + 1] = end, -pull * kept
                    others, count = count, count + (2 if end >= 0 else 1)
                    for mine in range(others, count):
                        for other in range(others):
                            gap = abs(places[mine] - places[other])
                            cross = pulls[mine] * pulls[other] * (1 if gap else 2)
                            band[min(places[mine], places[other]), gap] -= cross


@kernel(fastmath=True)
def _along_arcs(hessian: Hessian, nodes: np.ndarray, arcs: np.ndarray, backwards: bool) -> None:
    """Set `arcs` [T, R, M] to the fall in `nodes` along each. `backwards` is its transpose."""
    horizon, rows, zones = arcs.shape
    for t in range(horizon):
        for row in range(rows):
            k, i = row // zones, row % zones
            for j in range(zones):
                start, end, kept = _arc(hessian, t, k, i, j)
                kept *= end >= 0
                if backwards:
                    nodes[start] += arcs[t, row, j]
                    nodes[end] -= kept * arcs[t, row, j]
                else:
                    arcs[t, row, j] = nodes[start] - kept * nodes[end]


@kernel(fastmath=True)
def _pull_rivals(rivalry: np.ndarray, changes: np.ndarray, pulls: np.ndarray) -> None:
    horizon, zones, _, rivals = rivalry.shape
    types = changes.shape[1] // zones
    for t in range(horizon):
        waits = min(rivals // types, horizon - t)
        for i in range(zones):
            for j in range(zones):
                total = 0.0
                for wait in range(waits):
                    for k in range(types):
                        own = rivalry[t, i, j, wait * types + k]
                        total += own * changes[t + wait, k * zones + i, j]
                for wait in range(waits):
                    for k in range(types):
                        arc, own = (t + wait, k * zones + i, j), rivalry[t, i, j, wait * types + k]
                        pulls[arc] -= own * (total - own * changes[arc])
