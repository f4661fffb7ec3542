"""The type weights as dual variables: they rise for the types that the policy leaves behind."""

from collections.abc import Callable
from functools import partial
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
#: The types above any gap in the weights outweigh the whole fleet below it at most so many times.
#: Some types cannot be helped, and the others must go on counting.
WIDEST_GAP = 15.0

#: A direction in the logs of the weights [K], and from a step size to the new weights.
Step = tuple[np.ndarray, Callable[[float], np.ndarray]]


class Schedule(NamedTuple):
    """The first and the least step size."""

    first_step: float
    least_step: float


class Dual(NamedTuple):
    """weights: w [K]. direction: of the last step, in their logs [K]."""

    weights: np.ndarray
    step_size: float
    direction: np.ndarray

    def stepped(self, welfare: Welfare, values: np.ndarray, schedule: Schedule) -> "Dual":
        """The next iterate, given the types' `values` [K] under these weights."""
        if welfare.is_smooth:
            direction, weights_after = _towards_gradient(welfare, self.weights, values)
        else:
            direction, weights_after = _mirror(welfare, self.weights, values)
        direction = direction - direction.mean()
        turn = direction @ self.direction
        size = self.step_size * (SHRINK if turn < 0 else GROW if turn > 0 else 1)
        size = float(np.clip(size, schedule.least_step, LARGEST_STEP))
        return Dual(weights_after(size), size, direction)


def _towards_gradient(welfare: Welfare, weights: np.ndarray, values: np.ndarray) -> Step:
    """For a smooth welfare, whose optimal weights are its gradient. A step goes at most halfway."""
    start = weights.clip(min=1e-30)
    gap = np.log(welfare.weights(values).clip(min=1e-30) / start)
    return gap, lambda size: start * np.exp(gap * size / max(np.ptp(gap), 2 * size))


def _mirror(welfare: Welfare, weights: np.ndarray, values: np.ndarray) -> Step:
    """For max-min and GGF: entropic mirror descent of w @ V over the welfare's supergradients."""
    fixed = (1 - welfare.equity) * welfare.shares
    project = partial(_projected, welfare)
    start = project(np.log((weights - fixed).clip(min=1e-300) / welfare.shares))
    descent = (values.mean() - values) / (np.ptp(values) or 1)
    # Weights that stand at a limit stay there, and must not slow down the others.
    direction = (project(start + PROBE * descent) - start) / PROBE

    def weights_after(size: float) -> np.ndarray:
        logs = project(start + size / max(np.ptp(direction), PROBE) * descent)
        return fixed + welfare.equity * welfare.shares * np.exp(logs)

    return direction, weights_after


def _projected(welfare: Welfare, logs: np.ndarray) -> np.ndarray:
    """The nearest log weights per member [K] that give no set of types more weight than the
    welfare would if they were the worst off."""
    order = np.argsort(-logs)
    shares = welfare.shares[order]
    above = shares.cumsum()
    gaps = np.minimum(-np.diff(logs[order]), np.log(WIDEST_GAP / above[:-1]))
    held = softmax(np.log(shares) - np.append(0, gaps.cumsum()))
    allowed = np.diff(welfare.weight_of_lowest(above), prepend=0)
    held *= isotonic_regression(allowed / held, weights=held).x
    return np.log(held / shares)[np.argsort(order)]
