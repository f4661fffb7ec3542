"""Running a frozen sweep through Tune, on the Ray cluster that this process is connected to.

The folder is the only record. Each call gives a new Tuner the trials that are not settled, because
`Tuner.restore` trusts a snapshot that a killed driver leaves out of date.
"""

import logging
import os
import shutil
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ray
from pyarrow.fs import LocalFileSystem
from ray import tune

from tuning.ray_internals import name_tasks
from tuning.sweeps.running.asha import SearchScheduler
from tuning.sweeps.running.crash_counts import CrashCounts, last_crash
from tuning.sweeps.running.trainable import SweepTrial
from tuning.sweeps.store.folder import State, SweepFolder
from tuning.sweeps.store.searches import SearchRecord
from tuning.sweeps.store.trial import Trial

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
    with _tune_settings():
        trials = folder.runnable()
        tuned = [trial for trial in trials if trial.search and not trial.candidate]
        later = {trial.name for trial in tuned}
        if not _run_all(folder, {trial.name for trial in trials} - later, on_tick):
            return
        searches = {str(trial.search) for trial in tuned}
        decided = {search for search in searches if SearchRecord(folder, search).decide()}
        for trial in tuned:
            if trial.search not in decided:
                folder.note(trial, state=State.FAILED, error="no candidate of its search finished")
        _run_all(folder, later, on_tick)


@contextmanager
def _tune_settings() -> Iterator[None]:
    """Tune takes these only process-wide, and the process may be a user's: so they are undone."""
    with ExitStack() as stack:
        for key in TUNE_SETTINGS.keys() - os.environ.keys():
            os.environ[key] = TUNE_SETTINGS[key]
            stack.callback(os.environ.pop, key, None)
        # Failures are noted in the folder, and shown from there.
        for logger in map(logging.getLogger, ("ray.tune", "ray.air", "ray.train")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield


def _run_all(folder: SweepFolder, names: set[str], on_tick: Callable[[], None]) -> bool:
    """Returns whether every trial had its turn."""
    crashes = {name: CrashCounts(folder) for name in names}
    trials = [trial for trial in folder.runnable() if trial.name in names]
    while trials and not folder.stop_requested:
        watch = _Watch(folder, trials, crashes, on_tick)
        _tune(folder, trials, watch)
        if watch.starved:
            return False
        trials = [trial for trial in folder.runnable() if trial.name in watch.dropped]
    return not folder.stop_requested


def _tune(folder: SweepFolder, trials: list[Trial], watch: "_Watch") -> None:
    # With the longest first, no core waits for one long trial at the end.
    by_name = {trial.name: trial for trial in sorted(trials, key=lambda t: -t.cpu_seconds)}
    bundles = {name: trial.bundles for name, trial in by_name.items()}
    scratch = folder.path / ".tune"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        stack.callback(watch.restore_signal_handler)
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
                # Tune would count a trial's crashes over its whole life, so `watch` counts them.
                failure_config=tune.FailureConfig(max_failures=-1),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()


class _Watch(tune.Callback, tune.Stopper):
    """Notes trials whose process died, names their tasks, and ends the run when it should.

    dropped: the trials whose process died as it started, which Tune does not try again.
    starved: no waiting trial fits the cluster's resources.
    """

    def __init__(
        self,
        folder: SweepFolder,
        trials: list[Trial],
        crashes: dict[str, CrashCounts],
        on_tick: Callable[[], None],
    ) -> None:
        self._folder, self._crashes, self._on_tick = folder, crashes, on_tick
        self._trials = {trial.name: trial for trial in trials}
        self.dropped: set[str] = set()
        self._usr1_handler = signal.getsignal(signal.SIGUSR1)
        self._ticked_at = self._busy_at = time.monotonic()
        self._stop_asked_at: float | None = None
        self._pausing: list[Any] = []
        self.starved = False

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, for a restore that never happens here.

    def setup(self, *_: Any, **__: Any) -> None:
        self.restore_signal_handler()

    def restore_signal_handler(self) -> None:
        """Tune replaces the handler of USR1, Slurm's warning, with one that saves no checkpoint."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and self._usr1_handler is not None:
            signal.signal(signal.SIGUSR1, self._usr1_handler)

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        name_tasks(trial, trial.config["trial"])

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        self.dropped.add(trial.config["trial"])
        self.on_trial_recover(iteration, trials, trial)

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Any, **_: Any) -> None:
        ours = self._trials[trial.config["trial"]]
        if self._stop_asked_at is None and self._crashes[ours.name].too_many([ours]):
            # `get_error` reads a copy of this file that Tune makes only later.
            self._folder.note(ours, state=State.FAILED, **last_crash(trial.error_file))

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
