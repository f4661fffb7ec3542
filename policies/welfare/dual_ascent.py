"""The type weights as dual variables: they rise for the types that the policy leaves behind."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import softmax

from envs.fairness.welfare import Welfare

#: A step changes the log of the ratio of two weights by at most the pace.
SLOWEST, FASTEST = 0.02, 1.0
BRAKING, SPEEDING = 0.5, 1.3
#: The types above any gap in the weights outweigh the whole fleet below it at most so many times.
#: Some types cannot be helped, and the others must go on counting, and being told apart.
WIDEST_GAP = 15.0
NUDGE = 1e-3


class Dual(NamedTuple):
    """weights: w [K]. direction: of the last step, in their logs [K]."""

    weights: np.ndarray
    pace: float
    direction: np.ndarray

    def stepped(self, welfare: Welfare, values: np.ndarray, slowest: float = SLOWEST) -> "Dual":
        """After seeing the types' `values` [K]. The pace falls whenever a step turns back."""
        path = (_Towards if welfare.is_smooth else _Mirror)(welfare, self.weights, values)
        direction = path.direction - path.direction.mean()
        turn = direction @ self.direction
        pace = self.pace * (BRAKING if turn < 0 else SPEEDING if turn > 0 else 1)
        pace = float(np.clip(pace, slowest, FASTEST))
        return Dual(path.weights(pace), pace, direction)


class _Towards:
    """A smooth welfare has one right answer, its gradient."""

    def __init__(self, welfare: Welfare, weights: np.ndarray, values: np.ndarray) -> None:
        self._start = weights.clip(min=1e-30)
        self.direction = np.log(welfare.weights(values).clip(min=1e-30) / self._start)

    def weights(self, pace: float) -> np.ndarray:
        return self._start * np.exp(self.direction * pace / max(np.ptp(self.direction), 2 * pace))


class _Mirror:
    """Mirror descent, among the weights that a measure of ranks can give."""

    def __init__(self, welfare: Welfare, weights: np.ndarray, values: np.ndarray) -> None:
        self._welfare, self._fixed = welfare, (1 - welfare.equity) * welfare.shares
        own = (weights - self._fixed).clip(min=1e-300)
        self._start = self._projected(np.log(own / welfare.shares))
        self._descent = (values.mean() - values) / (np.ptp(values) or 1)
        # Weights that stand at a limit stay there, and must not slow down the others.
        nudged = self._projected(self._start + NUDGE * self._descent)
        self.direction = (nudged - self._start) / NUDGE

    def weights(self, pace: float) -> np.ndarray:
        length = pace / max(np.ptp(self.direction), NUDGE)
        logs = self._projected(self._start + length * self._descent)
        return self._fixed + self._welfare.equity * self._welfare.shares * np.exp(logs)

    def _projected(self, logs: np.ndarray) -> np.ndarray:
        """The nearest logs of a member's weight [K] under which no group has more than its due."""
        order = np.argsort(-logs)
        shares = self._welfare.shares[order]
        above = shares.cumsum()
        gaps = np.minimum(-np.diff(logs[order]), np.log(WIDEST_GAP / above[:-1]))
        held = softmax(np.log(shares) - np.append(0, gaps.cumsum()))
        due = np.diff(self._welfare.weight_of_lowest(above), prepend=0)
        held *= isotonic_regression(due / held, weights=held).x
        return np.log(held / shares)[np.argsort(order)]
