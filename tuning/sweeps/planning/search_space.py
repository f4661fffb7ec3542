"""The `search` section of a sweep file, and the candidates that it stands for."""

from typing import Any, Self

import numpy as np
from pydantic import Field

from envs.core.settings import Settings
from envs.errors import InputError, unknown_name

#: Tune's search spaces, and the numbers that each takes.
SPACES = {
    "choice": (),
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "randint": ("low", "high"),
    "lograndint": ("low", "high"),
    "quniform": ("low", "high", "step"),
    "qloguniform": ("low", "high", "step"),
    "qrandint": ("low", "high", "step"),
}
SPACE_FORMS = "for each setting, one of Tune's spaces: " + ", ".join(
    f"`{kind}: [{', '.join(numbers) or '...'}]`" for kind, numbers in SPACES.items()
)


class Asha(Settings):
    grace: float = Field(default=0.25, ge=0.001, lt=1, description="share of steps before any stop")
    reduction: float = Field(default=2, ge=1.1, description="one in this many goes on at each rung")


class Search(Settings):
    space: dict[str, dict[str, list[Any]]] = Field(min_length=1, description=SPACE_FORMS)
    samples: int = Field(8, ge=2, le=1000, description="the number of candidates")
    asha: Asha | None = Field(Asha(), description="early stopping; `false` lets all finish")

    @classmethod
    def read(cls, values: dict[str, Any], source: str) -> Self:
        if isinstance(values.get("asha"), bool):
            values = {**values, "asha": {} if values["asha"] else None}
        search = cls.parse(values, source)
        for key, space in search.space.items():
            _check_space(space, f"{source}: space: {key}")
        return search

    def candidates(self) -> list[dict[str, Any]]:
        """The settings of each sample. The same section always gives the same ones."""
        from ray.tune.search import sample

        columns = {}
        for key, space in self.space.items():
            ((kind, arguments),) = space.items()
            random = np.random.default_rng(list(key.encode()))
            try:
                if kind == "choice":
                    # Tune would turn the choices into one array, and so into one type.
                    picks = sample.randint(0, len(arguments)).sample(None, self.samples, random)
                    columns[key] = [arguments[pick] for pick in picks]
                else:
                    domain = getattr(sample, kind)(*_numbers(kind, arguments))
                    draws = domain.sample(None, self.samples, random)
                    columns[key] = [int(x) if "int" in kind else float(f"{x:.6g}") for x in draws]
            except ValueError as error:
                raise InputError(f"search: space: {key}: {error}") from None
        return [{key: columns[key][index] for key in columns} for index in range(self.samples)]


def _numbers(kind: str, arguments: list[Any]) -> list[float]:
    return [int(str(x)) if "int" in kind else float(str(x)) for x in arguments]


def _check_space(space: dict[str, list[Any]], source: str) -> None:
    if len(space) != 1:
        raise InputError(f"{source}: give one space, such as {{loguniform: [0.0001, 0.01]}}")
    ((kind, arguments),) = space.items()
    if kind not in SPACES:
        raise InputError(f"{source}: {unknown_name('search space', kind, SPACES)}")
    if kind == "choice":
        if not arguments:
            raise InputError(f"{source}: choice: needs at least one value")
        return
    try:
        numbers = _numbers(kind, arguments)
    except ValueError:
        numbers = []
    if len(numbers) != len(SPACES[kind]) or not all(abs(number) < 1e15 for number in numbers):
        what = "whole numbers" if "int" in kind else "numbers"
        raise InputError(f"{source}: {kind}: expected the {what} [{', '.join(SPACES[kind])}]")
    low, high, *step = numbers
    if low >= high:
        raise InputError(f"{source}: {kind}: low must be below high")
    if ("log" in kind and low <= 0) or (step and step[0] <= 0):
        raise InputError(f"{source}: {kind}: {'low' if low <= 0 else 'step'} must be above 0")
