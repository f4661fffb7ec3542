"""Maximising platform + lambda W(V), where the platform's value and V [K] are linear in an LP.

W enters as linear pieces that lie above it, which are refined around the solution. So the duals
of V are type weights w with w @ V >= W(V) everywhere, and they prove a bound.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envs.fairness.welfare import Welfare
from policies.core.linear_program import LinearProgram, UnsolvedError, maximise

#: Relative to the values: how far the pieces may lie above W, and the margins to try below a floor.
GAP, MARGINS = 1e-8, (1e-10, 1e-8, 1e-6)
MAX_REFINEMENTS = 30
#: A type with less weight than this, relative to its share, could be left worse off for nothing.
NEGLIGIBLE = 1e-6
#: The logs of the slopes at which the tangents of a power mean start.
FIRST_SLOPES = np.array([-16, -8, -4, -2, *np.linspace(-1, 1, 17), 2, 4, 8, 12])


class FairPoint(NamedTuple):
    """A solution, its platform value, V [K], and type weights [K] under which it is the best.

    duals: for an optimum, those of the LP's own rows under these weights.
    """

    variables: np.ndarray
    platform: float
    values: np.ndarray
    weights: np.ndarray
    duals: np.ndarray


TieBreak = Callable[[FairPoint, np.ndarray], FairPoint]


def leximin(point: FairPoint, welfare: Welfare, break_tie: TieBreak) -> FairPoint:
    """Break the ties of an optimum until every type has weight, so that nothing dominates it.

    The worst off of the types with no weight is raised first, then the next, and so on.
    """
    free = point.weights < NEGLIGIBLE * welfare.shares
    while free.any():
        point = break_tie(point, free)
        free = free & (point.weights < NEGLIGIBLE * point.weights[free].max())
    return point


@dataclass(frozen=True)
class WelfareProgram:
    """program: its objective is the platform's value. values: [K, variables], which give V."""

    program: LinearProgram
    values: np.ndarray
    welfare: Welfare
    fairness_weight: float

    def undominated(self) -> FairPoint:
        return leximin(self.optimum(), self.welfare, self.break_tie)

    def optimum(self) -> FairPoint:
        """Its weights prove a bound, but some may be 0."""
        welfare, types = self.welfare, len(self.values)
        if welfare.is_mean or not self.fairness_weight:
            own = self.fairness_weight * (welfare.shares @ self.values)
            program = replace(self.program, objective=self.program.objective + own)
            found = maximise(program, "highs")
            return self._point(found.variables, welfare.shares, found.duals)
        pieces = (_TangentPieces if welfare.is_smooth else _RankPieces)(welfare)
        before = np.full(types + 1, np.inf)
        for _ in range(MAX_REFINEMENTS):
            gains, on_values, on_others = pieces.rows()
            rows = sparse.hstack([on_values, sparse.coo_array((on_values.shape[0], 1)), on_others])
            objective = np.hstack(
                [(1 - welfare.equity) * welfare.shares, 1, welfare.equity * gains]
            )
            point, added = self._solve(objective, rows, np.zeros(rows.shape[0]))
            gap = gains @ added[types + 1 :] - welfare.measure(point.values)
            tolerance, now = GAP * np.abs(point.values).max(), np.append(point.values, gap)
            stalled, before = bool(np.abs(now - before).max() <= tolerance), now
            if gap <= tolerance or not pieces.refine(point.values, stalled):
                break
        return point._replace(weights=point.weights[:types])

    def break_tie(self, earlier: FairPoint, free: np.ndarray) -> FairPoint:
        """Raise the lowest of the `free` types [K], with the rest of `earlier` as floors.

        The earlier weights stay in the new ones: all that meets the floors is best for them.
        """
        types, free = len(free), np.append(free, False)
        rows = sparse.coo_array(np.column_stack([-np.eye(types + 1), free]))
        levels = np.append(earlier.values, earlier.platform / self.fairness_weight)
        sizes = np.maximum(np.abs(levels), np.abs(earlier.values).max())
        for margin in MARGINS:
            floors = np.where(free, 0, levels - margin * sizes)
            with contextlib.suppress(UnsolvedError):
                point, _ = self._solve(np.eye(types + 2)[-1], rows, -floors)
                duals = point.weights.copy()
                if not self.program.objective.any():
                    # Any dual fits a platform that earns nothing. This one keeps the weights' sum.
                    duals[-1] = duals[:-1].sum()
                duals /= types * duals.sum()
                return point._replace(weights=(earlier.weights + duals[:-1]) / (1 + duals[-1]))
        raise UnsolvedError("the LP is too badly scaled to break the ties between types")

    def _solve(
        self, objective: np.ndarray, rows: sparse.sparray, right: np.ndarray
    ) -> tuple[FairPoint, np.ndarray]:
        """Maximise over added variables with rows @ added <= right. They start with V and then
        the platform's value over lambda, and the point's weights are the duals of all those."""
        inner = self.program
        linked = np.vstack([self.values, inner.objective / self.fairness_weight])
        sizes = np.abs(self.values[self.values != 0])
        unit = float(np.median(sizes)) if sizes.size else 1.0
        matrix = sparse.block_array(
            [
                [sparse.coo_array(-linked / unit), sparse.eye_array(len(linked), len(objective))],
                [inner.matrix, None],
                [None, rows],
            ],
            format="csc",
        )
        program = LinearProgram(
            np.concatenate([np.zeros(len(inner.objective)), objective]),
            matrix,
            np.concatenate([np.zeros(len(linked)), inner.right, right / unit]),
            len(linked) + inner.equalities,
            free=len(objective),
        )
        found = maximise(program, "highs")
        own, added = np.split(found.variables, [len(inner.objective)])
        weights, duals, _ = np.split(found.duals, np.cumsum([len(linked), len(inner.right)]))
        point = self._point(own, weights.clip(min=0), self.fairness_weight * unit * duals)
        return point, unit * added

    def _point(self, variables: np.ndarray, weights: np.ndarray, duals: np.ndarray) -> FairPoint:
        platform = float(self.program.objective @ variables)
        return FairPoint(variables, platform, self.values @ variables, weights, duals)


Rows = tuple[np.ndarray, sparse.sparray, sparse.sparray]


class _RankPieces:
    """Max-min and GGF as a weighted sum of CVaRs, the means of the fleet's worst-off shares u.

    CVaR_u(V) = max over t of t - E[(t - V)+] / u, for a level t and shortfalls (t - V)+. The sum is
    exact where the types, in rising order of value, end at `shares` that it holds.
    """

    def __init__(self, welfare: Welfare) -> None:
        self.welfare, self.shares = welfare, np.array([welfare.shares.min(), 1.0])

    def rows(self) -> Rows:
        """The gains of the levels and shortfalls, and rows <= 0 over V and over those."""
        held, types = self.welfare.weight_of_lowest(self.shares), len(self.welfare.shares)
        slopes = np.diff(held, prepend=0) / np.diff(self.shares, prepend=0)
        bends = -np.diff(slopes, append=0)
        bends, shares = bends[bends > 0], self.shares[bends > 0]
        gains = np.hstack([bends * shares, -np.outer(bends, self.welfare.shares).ravel()])
        shortfalls = sparse.eye_array(len(bends) * types)
        levels = sparse.kron(sparse.eye_array(len(bends)), np.ones((types, 1)))
        on_values = sparse.coo_array(-np.tile(np.eye(types), (len(bends), 1)))
        return (
            gains,
            sparse.vstack([on_values, sparse.coo_array(on_values.shape)]),
            sparse.block_array([[levels, -shortfalls], [None, -shortfalls]]),
        )

    def refine(self, values: np.ndarray, stalled: bool) -> bool:
        sizes, before = self.welfare.sizes, len(self.shares)
        ends = sizes[np.argsort(values)].cumsum() / sizes.sum()
        self.shares = np.union1d(self.shares, ends)
        return len(self.shares) > before


class _TangentPieces:
    """A power mean is at least t where the mean of t u(V_k / t) is at least 0.

    u is the utility with the slope r^-alpha and u(1) = 0. Each type has its own tangents to u.
    """

    def __init__(self, welfare: Welfare) -> None:
        # A small alpha makes most slopes unreachable.
        reach = min(welfare.alpha, 1)
        self.welfare, self.log_slopes = welfare, [reach * FIRST_SLOPES for _ in welfare.shares]

    def rows(self) -> Rows:
        """The gains of t and of each type's t u, and rows <= 0 over V and over those."""
        alpha, shares, logs = self.welfare.alpha, self.welfare.shares, np.hstack(self.log_slopes)
        owners = np.eye(len(shares)).repeat([*map(len, self.log_slopes)], axis=0)
        ratios, power = -logs / alpha, 1 - alpha
        utilities = np.expm1(power * ratios) / power if power else ratios
        intercepts = utilities - np.exp(power * ratios)
        on_values = np.vstack([-np.exp(logs)[:, None] * owners, 0 * shares])
        on_others = np.vstack([np.column_stack([-intercepts, owners]), np.append(0, -shares)])
        return np.eye(len(shares) + 1)[0], sparse.coo_array(on_values), sparse.coo_array(on_others)

    def refine(self, values: np.ndarray, stalled: bool) -> bool:
        """stalled: whether the last refinement changed neither the `values` nor the gap."""
        ratios = values.clip(min=1e-300) / max(self.welfare.measure(values), 1e-300)
        log_slopes, refined = -self.welfare.alpha * np.log(ratios), False
        # A type that earns next to nothing is past the steepest tangent, and its gap never closes.
        if stalled and log_slopes.max() > self.log_slopes[0][-1]:
            return False
        for kind, wanted in enumerate(log_slopes):
            known = self.log_slopes[kind]
            if 0 < (above := np.searchsorted(known, wanted)) < len(known):
                between = np.linspace(known[above - 1], known[above], 9)
                self.log_slopes[kind], refined = np.union1d(known, between), True
        return refined
