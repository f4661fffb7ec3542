"""The type weights as dual variables: they rise for the types that the policy leaves behind."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import softmax

from envs.fairness.welfare import Welfare

#: A step changes the log of the ratio of any two weights by at most the step size.
LARGEST_STEP = 1.0
#: The factors on the step size after a step that turns back, and after one that keeps its course.
SHRINK, GROW = 0.5, 1.3
#: The length of the finite difference that gives a projected step's direction.
PROBE = 1e-3


class Schedule(NamedTuple):
    """The first and the least step size, and a limit on how unequal the weights may become.

    widest_gap: the types above any gap in the weights outweigh the whole fleet below it at most so
    many times. Some types cannot be helped, and the others must go on counting.
    """

    first_step: float
    least_step: float
    widest_gap: float = 15.0


class Dual(NamedTuple):
    """weights: w [K]. direction: of the last step, in their logs [K]."""

    weights: np.ndarray
    step_size: float
    direction: np.ndarray

    def stepped(self, welfare: Welfare, values: np.ndarray, schedule: Schedule) -> "Dual":
        """The next iterate, given the types' `values` [K] under these weights."""
        path = (
            _TowardsGradient(welfare, self.weights, values)
            if welfare.is_smooth
            else _MirrorDescent(welfare, self.weights, values, schedule.widest_gap)
        )
        direction = path.direction - path.direction.mean()
        turn = direction @ self.direction
        size = self.step_size * (SHRINK if turn < 0 else GROW if turn > 0 else 1)
        size = float(np.clip(size, schedule.least_step, LARGEST_STEP))
        return Dual(path.weights(size), size, direction)


class _TowardsGradient:
    """For a smooth welfare, whose optimal weights are its gradient. A step goes at most halfway."""

    def __init__(self, welfare: Welfare, weights: np.ndarray, values: np.ndarray) -> None:
        self._start = weights.clip(min=1e-30)
        self.direction = np.log(welfare.weights(values).clip(min=1e-30) / self._start)

    def weights(self, size: float) -> np.ndarray:
        return self._start * np.exp(self.direction * size / max(np.ptp(self.direction), 2 * size))


class _MirrorDescent:
    """For max-min and GGF: entropic mirror descent of w @ V over the welfare's supergradients."""

    def __init__(
        self, welfare: Welfare, weights: np.ndarray, values: np.ndarray, widest_gap: float
    ) -> None:
        self._welfare, self._widest_gap = welfare, widest_gap
        self._fixed = (1 - welfare.equity) * welfare.shares
        own = (weights - self._fixed).clip(min=1e-300)
        self._start = self._projected(np.log(own / welfare.shares))
        self._descent = (values.mean() - values) / (np.ptp(values) or 1)
        # Weights that stand at a limit stay there, and must not slow down the others.
        probed = self._projected(self._start + PROBE * self._descent)
        self.direction = (probed - self._start) / PROBE

    def weights(self, size: float) -> np.ndarray:
        length = size / max(np.ptp(self.direction), PROBE)
        logs = self._projected(self._start + length * self._descent)
        return self._fixed + self._welfare.equity * self._welfare.shares * np.exp(logs)

    def _projected(self, logs: np.ndarray) -> np.ndarray:
        """The nearest log weights per member [K] that give no set of types more weight than the
        welfare would if they were the worst off."""
        order = np.argsort(-logs)
        shares = self._welfare.shares[order]
        above = shares.cumsum()
        gaps = np.minimum(-np.diff(logs[order]), np.log(self._widest_gap / above[:-1]))
        held = softmax(np.log(shares) - np.append(0, gaps.cumsum()))
        allowed = np.diff(self._welfare.weight_of_lowest(above), prepend=0)
        held *= isotonic_regression(allowed / held, weights=held).x
        return np.log(held / shares)[np.argsort(order)]
