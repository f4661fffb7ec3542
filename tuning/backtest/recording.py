"""Days that really happened, to be replayed."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from envs.errors import InputError
from envs.files.formats import Format

RECORDING_FORMAT = Format("rl-platform/recorded-days", 1)


@dataclass(frozen=True)
class RecordedDay:
    """date: as YYYY-MM-DD. calibrated: whether the scenario was made from it.

    cells, counts: the rising flat indices of the table of its records that are not 0, and those
    entries. The table's first axis is the step.
    """

    date: str
    calibrated: bool
    cells: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, date: str, calibrated: bool, table: np.ndarray) -> Self:
        cells = np.flatnonzero(table)
        return cls(date, calibrated, cells, table.ravel()[cells].astype(np.int64))

    def table(self, shape: tuple[int, ...]) -> np.ndarray:
        """The table, up to as many steps as `shape` has."""
        table = np.zeros(shape, dtype=np.int64)
        within = self.cells < table.size
        table.flat[self.cells[within]] = self.counts[within]
        return table


@dataclass(frozen=True)
class Recording:
    """warnings: about the files that the days were read from.

    dropped: how many of their rows are in no day, by reason. It is not stored.
    """

    days: Sequence[RecordedDay]
    warnings: Sequence[str] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self._body()).encode()).hexdigest()[:16]

    def write(self, path: Path) -> None:
        RECORDING_FORMAT.write(path, self._body(), indent=None)

    @classmethod
    def read(cls, path: Path) -> Self:
        body = RECORDING_FORMAT.read(path)
        try:
            days = [
                RecordedDay(
                    day["date"],
                    day["calibrated"],
                    *np.array([day["cells"], day["counts"]], dtype=np.int64),
                )
                for day in body["days"]
            ]
            return cls(days, body["warnings"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged ({error})") from None

    def _body(self) -> dict[str, Any]:
        days = [{k: np.asarray(v).tolist() for k, v in vars(day).items()} for day in self.days]
        return {"days": days, "warnings": list(self.warnings)}
