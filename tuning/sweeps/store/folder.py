"""A sweep folder: its frozen definition and the state of each trial, without Ray or torch."""

import enum
import os
import socket
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.files.formats import Format
from envs.files.locks import is_held
from envs.scenarios.scenario import Scenario, stored_scenario
from tuning.runs.folder import RunFolder
from tuning.sweeps.store.trial import Trial

#: Since version 2, trials may refer to users' code that is frozen in `code/`, and since
#: version 3 to recorded days in `days/`.
SWEEP_FORMAT = Format("rl-platform/sweep", 3)
PROGRESS_FORMAT = Format("rl-platform/trial-progress", 1)


class State(enum.StrEnum):
    WAITING = "waiting"
    RUNNING = "running"
    #: Begun, and nothing is running it now.
    PAUSED = "paused"
    FINISHED = "finished"
    #: A candidate that ASHA ended early.
    STOPPED = "stopped"
    FAILED = "failed"


#: The states of a trial that will not run again.
SETTLED = (State.FINISHED, State.STOPPED)
#: Those of a trial that will not run again until the sweep is.
OVER = (*SETTLED, State.FAILED)


@dataclass(frozen=True)
class Progress:
    """What a trial last recorded about itself.

    starts: for each time that it was started, the host and the step that it went on from.
    seconds: the time that it has run. error: the cause of a failure, in one line.
    """

    state: State = State.WAITING
    steps: int = 0
    objective: float | None = None
    steps_per_second: float | None = None
    seconds: float = 0.0
    starts: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None

    @property
    def host(self) -> str | None:
        return self.starts[-1]["host"] if self.starts else None


@dataclass(frozen=True)
class TrialStatus:
    trial: Trial
    state: State
    progress: Progress
    run: RunFolder


class SweepFolder:
    """The frozen part is read once; `statuses` reads the rest each time that it is called."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).absolute()
        self.file = self.path / "sweep.json"
        self.lock = self.path / ".lock"
        self._scenarios: dict[str, Scenario] = {}

    @property
    def exists(self) -> bool:
        return self.file.is_file()

    def check(self) -> None:
        """Raise `InputError` now, if this is not a sweep folder or is a damaged one."""
        _ = self._frozen

    @property
    def name(self) -> str:
        return self._frozen["name"]

    @property
    def description(self) -> str:
        return self._frozen["description"]

    @property
    def definition(self) -> dict[str, Any]:
        """The latest `file` that was run here, whether it ran `quick`, and its `set` changes."""
        return self._frozen["definition"]

    @property
    def checkpoint_seconds(self) -> float:
        return self._frozen["checkpoint_seconds"]

    @property
    def trials(self) -> list[Trial]:
        return self._frozen["trials"]

    @cached_property
    def _frozen(self) -> dict[str, Any]:
        if not self.exists:
            raise InputError(f"{self.path}: not a sweep folder (it has no {self.file.name})")
        body = SWEEP_FORMAT.read(self.file)
        try:
            about = {
                k: body[k] for k in ("name", "description", "definition", "checkpoint_seconds")
            }
            return {**about, "trials": [Trial(**entry) for entry in body["trials"]]}
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.file}: damaged ({error})") from None

    def run_path(self, trial: Trial) -> Path:
        return self.path / "trials" / trial.name

    def scenario_path(self, fingerprint: str) -> Path:
        return self.path / "scenarios" / f"{fingerprint[:16]}.json.gz"

    def recording_path(self, digest: str) -> Path:
        return self.path / "days" / f"{digest}.json"

    def scenario(self, trial: Trial) -> Scenario:
        """The frozen scenario, before the trial's `changes`. Reading it runs no user code."""
        if trial.scenario not in self._scenarios:
            stored = stored_scenario(self.scenario_path(trial.scenario))
            self._scenarios[trial.scenario] = replace(stored, source=stored.name)
        return self._scenarios[trial.scenario]

    def progress_path(self, trial: Trial) -> Path:
        return self.path / "progress" / f"{trial.name}.json"

    def trial_lock(self, trial: Trial) -> Path:
        return self.path / "progress" / f"{trial.name}.lock"

    def progress(self, trial: Trial) -> Progress:
        try:
            body = PROGRESS_FORMAT.read(self.progress_path(trial))
            return Progress(**{**body, "state": State(body["state"])})
        except (ValueError, KeyError, TypeError):  # Results are in the run folder, not here.
            return Progress()

    def note(self, trial: Trial, **changes: Any) -> None:
        """Change fields of a trial's `Progress`."""
        PROGRESS_FORMAT.write(self.progress_path(trial), asdict(self.progress(trial)) | changes)

    def note_start(self, trial: Trial, steps: int) -> None:
        starts = [*self.progress(trial).starts, {"host": socket.gethostname(), "steps": steps}]
        self.note(trial, state=State.RUNNING, steps=steps, starts=starts)

    def status(self, trial: Trial) -> TrialStatus:
        progress, run = self.progress(trial), RunFolder(self.run_path(trial))
        state = progress.state
        if run.finished and (trial.backtest is None or trial.backtest_path(run.path).is_file()):
            state = State.FINISHED
        elif state == State.FINISHED:  # Its run folder was deleted, or it has gained a backtest.
            state, progress = State.WAITING, Progress()
        elif state == State.RUNNING and is_held(self.trial_lock(trial)) is False:
            state = State.PAUSED
        return TrialStatus(trial, state, progress, run)

    def statuses(self) -> list[TrialStatus]:
        return [self.status(trial) for trial in self.trials]

    def unsettled(self) -> list[Trial]:
        """The trials that running the sweep would run, failed ones included."""
        return [status.trial for status in self.statuses() if status.state not in SETTLED]

    def runnable(self) -> list[Trial]:
        """The trials that this run has yet to end. Freezing gives failed ones another turn."""
        return [status.trial for status in self.statuses() if status.state not in OVER]

    def request_stop(self) -> None:
        """Ask the driver and every trial, on whichever node, to checkpoint and stop."""
        (self.path / ".stop").touch()

    def clear_stop(self) -> None:
        (self.path / ".stop").unlink(missing_ok=True)

    @property
    def stop_requested(self) -> bool:
        # NFS remembers for a minute that a file was missing, but lists a folder afresh.
        return ".stop" in os.listdir(self.path)  # noqa: PTH208
