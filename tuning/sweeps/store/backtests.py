"""The backtest that a trial ends in. It replays the days that were frozen with the sweep."""

import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from envs.errors import InputError
from envs.files.formats import Format
from tuning.backtest.days import Replayer
from tuning.backtest.recording import Recording
from tuning.runs.folder import RunFolder
from tuning.runs.spec import RunSpec
from tuning.sweeps.store.folder import SweepFolder
from tuning.sweeps.store.trial import Trial

BACKTEST_FORMAT = Format("rl-platform/backtest", 1)
#: Days are replayed for about this long between two saves, and two looks for a request to stop.
SLICE_SECONDS = 2


class TrialBacktest:
    """Call `advance` until it says that all days are done. It goes on from the days it saved."""

    def __init__(self, folder: SweepFolder, trial: Trial, spec: RunSpec) -> None:
        assert trial.backtest is not None
        run, asked = RunFolder(folder.run_path(trial)), trial.backtest
        self._path = trial.backtest_path(run.path)
        self._unfinished = self._path.with_suffix(".part")
        path = folder.recording_path(asked["days"])
        self._recording = Recording.read(path)
        if self._recording.digest != asked["days"]:
            raise InputError(f"{path}: changed since it was frozen; run the sweep's command again")
        with threadpool_limits(1):
            policy = run.load_policy()
        self._replayer = Replayer(
            spec.scenario, policy, asked["replays"], trial.seed, asked["disaggregation"]
        )
        self._days = _read(self._unfinished)["days"] if self._unfinished.exists() else []

    def advance(self) -> bool:
        until, recorded = time.monotonic() + SLICE_SECONDS, self._recording.days
        self._path.parent.mkdir(exist_ok=True)
        with threadpool_limits(1):
            for day in recorded[len(self._days) :]:
                self._days.append(self._replayer.replay(day))
                if time.monotonic() >= until and len(self._days) < len(recorded):
                    BACKTEST_FORMAT.write(self._unfinished, {"days": self._days}, indent=None)
                    return False
        result = self._replayer.result(self._days) | {"warnings": self._recording.warnings}
        BACKTEST_FORMAT.write(self._path, result, indent=None)
        self._unfinished.unlink(missing_ok=True)
        return True


def stored_backtest(trial: Trial, run: RunFolder) -> dict[str, Any] | None:
    """Its `days`, `decision_ms` and `warnings`, if the trial has a backtest and has finished it."""
    if trial.backtest is None or not (path := trial.backtest_path(run.path)).is_file():
        return None
    return _read(path)


def _read(path: Path) -> dict[str, Any]:
    body = BACKTEST_FORMAT.read(path)
    if not isinstance(body.get("days"), list):
        raise InputError(f"{path}: days: missing or damaged")
    return body
