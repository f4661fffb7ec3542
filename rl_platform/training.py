"""Training one run in this process, with progress, checkpoints and a clean stop."""

import shlex
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cluster.dashboard import access_folder
from cluster.ray_cluster import own_cluster
from cluster.resources import NodeResources
from envs.errors import InputError
from rl_platform.console import duration, notes
from rl_platform.signals import stopping_on_signals
from tuning.locks import LockHeldError, holding
from tuning.run import Run
from tuning.run_folder import RunFolder
from tuning.run_spec import RunSpec

CHECKPOINT_SECONDS = 60


def train_run(spec: RunSpec, path: Path) -> list[dict[str, Any]] | None:
    """The finished run's evaluations, or None if a signal stopped it at a checkpoint."""
    assert spec.training is not None
    actors = spec.training.env_runners + spec.training.learners
    if actors and actors > (cpus := NodeResources.here(None).cpus):
        raise InputError(f"env_runners and learners need {actors} CPUs; this machine has {cpus}")
    folder, stop = RunFolder(path), threading.Event()
    folder.open_for(spec, shlex.join(["rl-platform", *sys.argv[1:]]))
    if folder.finished:
        notes.print(f"{path} holds this run, finished.")
        return folder.evaluations()
    with ExitStack() as stack:
        try:
            stack.enter_context(holding(path / ".lock"))
        except LockHeldError:
            raise InputError(f"{path}: another process is training this run") from None
        if actors:
            notes.print(stack.enter_context(own_cluster(access_folder(path))).instructions(None))
        notes.print(f"Training {spec.method} on {spec.scenario.name}, up to {spec.steps:,} steps.")
        run = Run(spec, path)
        stack.callback(run.close)
        with stopping_on_signals(stop.set):
            _train(run, stop)
        return run.finish() if run.trained else None


def _train(run: Run, stop: threading.Event) -> None:
    saved_at = time.monotonic()
    if run.steps_done:
        notes.print(f"Resuming at {run.steps_done:,} steps.")
    while not run.trained and not stop.is_set():
        row = run.step()
        left = (run.spec.steps - row["steps"]) / row["steps_per_second"]
        notes.print(
            f"{row['steps']:>11,} steps  objective {row['objective']:<9.5g} "
            f"{row['steps_per_second']:>7,.0f} steps/s"
            + ("" if run.trained else f"  {duration(left)} left")
        )
        if time.monotonic() - saved_at >= CHECKPOINT_SECONDS:
            run.checkpoint()
            saved_at = time.monotonic()
    run.checkpoint()
