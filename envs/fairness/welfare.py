"""W, the welfare of a fleet whose K types have the expected values V [K].

It is a measure of `measures.py` over the participants, so a type counts by its size. Every W is
concave and positively homogeneous, so W(V) = min w @ V over its supergradients w. For each such w,
the best w-weighted value is an upper bound on the best welfare.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from envs.core.model import CountModel
from envs.core.settings import ProblemSettings
from envs.fairness.measures import OutsideDomainError, power_mean

#: Values this close, relative to the largest, count as equal; a value this small, as zero.
TIE = 1e-12


def check_domain(model: CountModel) -> None:
    """Refuse a power mean where some policy may leave a type with a negative value."""
    settings = model.settings
    if settings.welfare == "nash" or (settings.welfare == "alpha" and settings.welfare_alpha):
        for position in np.flatnonzero(model.can_lose()):
            who = f"'{settings.type_names[position]}'" if settings.types else "a participant"
            raise OutsideDomainError(
                f"welfare: {settings.welfare} needs values of at least 0, but {who} has negative "
                "rewards, so its value can be negative; choose maxmin or ggf, or change the rewards"
            )


@dataclass(frozen=True, eq=False)
class Welfare:
    """(1 - equity) times the mean, plus equity times the measure `name`.

    sizes: the members of each type, [K]. alpha: the exponent under `nash` (1) and `alpha`.
    fall: under `ggf`, the log of the factor by which weights fall from the worst off to the best.
    """

    name: str
    sizes: np.ndarray
    equity: float = 1.0
    alpha: float = 1.0
    fall: float = 0.0

    @classmethod
    def of(cls, settings: ProblemSettings, fleet: int | None = None) -> Self:
        return cls.among(settings, settings.type_sizes(fleet or settings.fleet))

    @classmethod
    def among(cls, settings: ProblemSettings, sizes: np.ndarray) -> Self:
        """For types of any positive `sizes`. A measure that reduces to the mean is named `mean`."""
        name = settings.welfare
        alpha = settings.welfare_alpha if name == "alpha" else 1.0
        fall = -np.log(settings.ggf_decay) * (settings.ggf_ranks or sizes.sum())
        if len(sizes) == 1 or not settings.equity or not alpha or (name == "ggf" and not fall):
            return cls("mean", sizes)
        return cls(name, sizes, settings.equity, alpha, float(fall))

    @property
    def shares(self) -> np.ndarray:
        """The weights of the mean, [K]."""
        return self.sizes / self.sizes.sum()

    @property
    def is_mean(self) -> bool:
        return self.name == "mean"

    @property
    def is_smooth(self) -> bool:
        """Whether it is a power mean, which has a gradient and needs values of at least 0."""
        return self.name in ("nash", "alpha")

    def value(self, values: np.ndarray) -> np.ndarray:
        """W, from [..., K] to [...]."""
        values = np.asarray(values, dtype=float)
        return (1 - self.equity) * (values @ self.shares) + self.equity * self.measure(values)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """A supergradient w [K] at `values` [K]. Types that tie share their weight by size.

        Where a noisy estimate is not positive, a power mean takes it as barely so.
        """
        values = np.asarray(values, dtype=float)
        tie = TIE * (np.abs(values).max() or 1.0)
        if self.is_smooth:
            values = values.clip(min=tie)
            own = self.shares * (self.measure(values) / values) ** self.alpha
        else:
            gaps = values[:, None] - values
            below, level = (gaps > tie) @ self.shares, (np.abs(gaps) <= tie) @ self.shares
            held = self.weight_of_lowest(below + level) - self.weight_of_lowest(below)
            own = held * self.shares / level
        return (1 - self.equity) * self.shares + self.equity * own

    def measure(self, values: np.ndarray) -> np.ndarray:
        """W at an equity of 1."""
        if self.is_smooth:
            return self._power_mean(values)
        order = np.argsort(values, axis=-1)
        held = self.weight_of_lowest(self.shares[order].cumsum(axis=-1))
        return (np.take_along_axis(values, order, -1) * np.diff(held, prepend=0)).sum(axis=-1)

    def weight_of_lowest(self, share: np.ndarray) -> np.ndarray:
        """The weight that a measure of ranks gives to the worst-off `share` of the fleet."""
        if self.name == "ggf":
            with np.errstate(under="ignore"):
                return np.expm1(-self.fall * share) / np.expm1(-self.fall)
        return (share > 0).astype(float) if self.name == "maxmin" else share

    def _power_mean(self, values: np.ndarray) -> np.ndarray:
        if values.min() < -1e-9 * np.abs(values).max():
            raise OutsideDomainError(
                f"welfare: {self.name} needs values of at least 0, and a type's is "
                f"{values.min():.4g}; choose maxmin or ggf, or add a constant to the rewards"
            )
        return power_mean(values.clip(min=np.finfo(float).tiny), self.shares, self.alpha)


def is_plain_sum(settings: ProblemSettings, fleet: int | None = None) -> bool:
    """Whether all participants count alike in the objective, so that no weights need finding."""
    return Welfare.of(settings, fleet).is_mean or not settings.fairness_weight
