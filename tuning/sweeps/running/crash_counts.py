"""Telling the occasional crashes of a long sweep from a process that crashes every time."""

from collections.abc import Sequence

from tuning.sweeps.store.folder import SETTLED, SweepFolder
from tuning.sweeps.store.trial import Trial

#: How often a process is started again while that brings no progress.
RETRIES = 3


class CrashCounts:
    """Counts one process's crashes since its trials last got further."""

    def __init__(self, folder: SweepFolder) -> None:
        self._folder = folder
        self._count = 0
        self._reached: list[object] = []

    def too_many(self, trials: Sequence[Trial]) -> bool:
        """Count one more. Only saved work is progress: a checkpoint, or a settled trial."""
        reached = [self._saved(trial) for trial in trials]
        self._count = self._count + 1 if reached == self._reached else 1
        self._reached = reached
        return self._count > RETRIES

    def _saved(self, trial: Trial) -> object:
        status = self._folder.status(trial)
        checkpoints = (status.run.path / "checkpoints").glob("*.safetensors")
        return status.state in SETTLED, max(checkpoints, default=None)
