"""What a sweep folder holds so far, trial by trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.errors import InputError
from tuning.evaluation.validation import recorded_validation
from tuning.sweeps.results.evaluations import Evaluation, naming_damage, read_evaluations
from tuning.sweeps.results.reference_values import ReferenceValue
from tuning.sweeps.store.folder import State, SweepFolder, TrialStatus
from tuning.sweeps.store.searches import winning_settings
from tuning.sweeps.store.trial import Trial

CURVE_KEYS = ("steps", "cpu_seconds", "objective")


@dataclass(frozen=True)
class Record:
    """One trial's results so far.

    chosen: the settings that a search picked. curve: an array for each of `CURVE_KEYS`.
    bound: at the trial's own fleet size. validation_objective: an untrained method's.
    """

    trial: Trial
    state: State
    chosen: dict[str, Any]
    curve: dict[str, np.ndarray]
    evaluations: list[Evaluation]
    bound: ReferenceValue | None
    validation_objective: float | None

    @property
    def settings(self) -> dict[str, Any]:
        return self.trial.settings | self.chosen

    @property
    def cpu_seconds(self) -> float:
        """Spent on training so far."""
        return float(self.curve["cpu_seconds"].max(initial=0))


def read_records(
    folder: SweepFolder, statuses: list[TrialStatus]
) -> tuple[list[Record], list[InputError]]:
    """A record of each trial but the candidates of searches, and an error for each damaged one."""
    records, damaged = [], []
    for status in statuses:
        if status.trial.candidate:
            continue
        try:
            records.append(read_record(folder, status))
        except InputError as error:
            damaged.append(error)
    return records, damaged


def read_record(folder: SweepFolder, status: TrialStatus) -> Record:
    with naming_damage(status.run):
        evaluations, rows = read_evaluations(status), status.run.metrics()
        validation = recorded_validation(status.run.path)
        objective = validation.get("objective")
        return Record(
            trial=status.trial,
            # It may have finished since its status was read.
            state=State.FINISHED if evaluations else status.state,
            chosen=winning_settings(folder, status.trial),
            curve={key: np.array([row[key] for row in rows], dtype=float) for key in CURVE_KEYS},
            evaluations=evaluations,
            bound=ReferenceValue.of(validation) if validation else None,
            validation_objective=None if objective is None else float(objective),
        )


def with_curves(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if len(record.curve["steps"])]


def furthest(records: Sequence[Record]) -> list[Record]:
    """Those with the longest curve, which can be averaged point by point."""
    length = max((len(record.curve["steps"]) for record in records), default=0)
    return [record for record in records if len(record.curve["steps"]) == length]
