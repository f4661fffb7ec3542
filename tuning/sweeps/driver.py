"""Running a frozen sweep through Tune, on the Ray cluster that this process is connected to.

The folder is the only record. Each call gives a new Tuner the trials that are not settled, because
`Tuner.restore` trusts a snapshot that a killed driver leaves out of date.
"""

import logging
import os
import shutil
import signal
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import ray
from pyarrow.fs import LocalFileSystem
from ray import tune

from tuning.sweeps.asha import SearchScheduler
from tuning.sweeps.folder import State, SweepFolder
from tuning.sweeps.searches import SearchRecord
from tuning.sweeps.trainable import SweepTrial
from tuning.sweeps.trial import Trial

#: How often a trial is started again after its process or node has died.
RETRIES = 3
PAUSE_SECONDS = 60
STARVED_SECONDS = 60
TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    # Each pending trial asks for an actor of its own; few are needed when actors are reused.
    "TUNE_MAX_PENDING_TRIALS_PG": "16",
    "RAY_AIR_NEW_OUTPUT": "0",
}


def run_trials(folder: SweepFolder, on_tick: Callable[[], None]) -> None:
    """Run until every trial has settled or failed, or the folder is asked to stop.

    on_tick is called about once a second.
    """
    for key, value in TUNE_SETTINGS.items():
        os.environ.setdefault(key, value)
    # Failures are noted in the folder, and shown from there.
    for name in ("ray.tune", "ray.air", "ray.train"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    trials = folder.unsettled()
    tuned = [trial for trial in trials if trial.search and not trial.candidate]
    later = {trial.name for trial in tuned}
    if not _tune(folder, [trial for trial in trials if trial.name not in later], on_tick):
        return
    searches = {str(trial.search) for trial in tuned}
    decided = {search for search in searches if SearchRecord(folder, search).decide()}
    for trial in tuned:
        if trial.search not in decided:
            folder.note(trial, state=State.FAILED, error="no candidate of its search finished")
    _tune(folder, [trial for trial in tuned if trial.search in decided], on_tick)


def _tune(folder: SweepFolder, trials: list[Trial], on_tick: Callable[[], None]) -> bool:
    """Returns whether every trial had its turn."""
    if not trials or folder.stop_requested:
        return not folder.stop_requested
    # With the longest first, no core waits for one long trial at the end.
    by_name = {trial.name: trial for trial in sorted(trials, key=lambda t: -t.cpu_seconds)}
    bundles = {name: trial.bundles for name, trial in by_name.items()}
    watch = _Watch(folder, by_name, on_tick)
    scratch = folder.path / ".tune"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        tune.Tuner(
            SweepTrial,
            param_space={
                "folder": str(folder.path),
                "trial": tune.grid_search(list(by_name)),
                "bundles": tune.sample_from(lambda config: bundles[config["trial"]]),
            },
            tune_config=tune.TuneConfig(
                scheduler=SearchScheduler(folder, trials),
                reuse_actors=True,
                trial_name_creator=lambda trial: trial.config["trial"],
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                name="sweep",
                storage_path=str(scratch),
                storage_filesystem=LocalFileSystem(),
                verbose=0,
                stop=watch,
                callbacks=[watch],
                failure_config=tune.FailureConfig(max_failures=RETRIES),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
    return not (watch.starved or folder.stop_requested)


class _Watch(tune.Callback, tune.Stopper):
    """Notes trials whose process died, names their tasks, and ends the run when it should."""

    def __init__(
        self, folder: SweepFolder, trials: dict[str, Trial], on_tick: Callable[[], None]
    ) -> None:
        self._folder, self._trials, self._on_tick = folder, trials, on_tick
        self._warning_handler = signal.getsignal(signal.SIGUSR1)
        self._ticked_at = self._busy_at = time.monotonic()
        self._stop_asked_at: float | None = None
        self._pausing: list[Any] = []
        self.starved = False

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, for a restore that never happens here.

    def setup(self, *_: Any, **__: Any) -> None:
        # Tune has just taken USR1, and would answer it by stopping without checkpoints.
        signal.signal(signal.SIGUSR1, self._warning_handler)

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        # The dashboard lists work by task name, which would be `train` for every trial.
        actor = trial.temporary_state.ray_actor
        unnamed = vars(actor).setdefault("unnamed_train", actor.train)
        actor.train = unnamed.options(name=trial.config["trial"])

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        details = str(trial.get_error() or "")
        if self._stop_asked_at is None:
            self._folder.note(
                self._trials[trial.config["trial"]],
                state=State.FAILED,
                error=f"its process died {RETRIES + 1} times; it may be out of memory",
                traceback=details,
            )

    def on_step_end(self, iteration: int, trials: list[Any], **_: Any) -> None:
        now = time.monotonic()
        if now - self._ticked_at < 1:
            return
        self._ticked_at = now
        self._on_tick()
        running = [trial for trial in trials if trial.status == trial.RUNNING]
        if self._stop_asked_at is None and self._folder.stop_requested:
            self._stop_asked_at, self._pausing = now, running
        if running:
            self._busy_at = now
        elif now - self._busy_at > STARVED_SECONDS:
            self._busy_at = now
            self.starved = not any(map(self._fits, (t for t in trials if not t.is_finished())))

    def _fits(self, trial: Any) -> bool:
        available = ray.cluster_resources()
        needs = self._trials[trial.config["trial"]].needs
        return all(needs(resource) <= available.get(resource, 0) for resource in ("CPU", "GPU"))

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        if self._stop_asked_at is None:
            return self.starved
        late = time.monotonic() - self._stop_asked_at > PAUSE_SECONDS
        return late or not any(trial.status == trial.RUNNING for trial in self._pausing)
