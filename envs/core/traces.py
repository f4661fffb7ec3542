"""What reports draw from an evaluation, beyond its figures. A problem may add its own."""

from typing import Any

import numpy as np

from envs.core.model import Action, CountModel, State

PERCENTS = np.arange(101)


def rounded(values: Any, digits: int = 4) -> Any:
    """JSON values with so many significant digits, which keeps stored traces small."""
    if np.ndim(values):
        return [rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}")


class Trace:
    """A recorder that sees every step of every batch of episodes. This one keeps nothing."""

    def __init__(self, model: CountModel) -> None:
        pass

    def record(self, state: State, action: Action) -> None:
        pass

    def to_json(self) -> dict[str, Any]:
        return {}
