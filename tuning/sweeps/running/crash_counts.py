"""Telling the occasional crashes of a long sweep from a process that crashes every time."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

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


def last_crash(error_file: str | None) -> dict[str, str]:
    """The `error` and `traceback` to note for a trial given up, from Tune's log of its failures."""
    try:
        log = Path(error_file or "").read_text(errors="replace")
    except OSError:
        log = ""
    report = re.sub(r"\x1b\[\d+m", "", re.split(r"(?m)^Failure # .*\n", log)[-1]).strip()
    died = f"its process died {RETRIES + 1} times in a row"
    if raised := re.findall(r"(?m)^[\w.]*(?:Error|Exception)(?::.*)?$", report):
        return {"error": f"{died}: {raised[-1]}", "traceback": report}
    said = f". Ray says: {textwrap.shorten(report.splitlines()[-1], 300)}" if report else ""
    return {"error": f"{died}; it may be out of memory{said}", "traceback": report}
