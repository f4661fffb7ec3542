"""A trial as a Tune Trainable. Its state is in its run folder, so Tune keeps no checkpoints."""

from typing import Any

from ray import tune
from ray.exceptions import RayActorError
from ray.util.metrics import Gauge

from tuning.sweeps.folder import SweepFolder
from tuning.sweeps.worker import TrialWorker

#: Exported as the Ray metrics `ray_rl_platform_<name>`, tagged with the sweep and the trial.
METRICS = ("steps", "objective", "steps_per_second", "kl", "clip_fraction", "explained_variance")


class SweepTrial(tune.Trainable):
    """config: the sweep's `folder`, and the name of the `trial`. One actor serves many trials."""

    def setup(self, config: dict[str, Any]) -> None:
        self._folder = SweepFolder(config["folder"])
        self._gauges = {
            name: Gauge(f"rl_platform_{name}", f"A trial's latest {name}.", ("sweep", "trial"))
            for name in METRICS
        }
        self._worker: TrialWorker | None = None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        return True

    def step(self) -> dict[str, Any]:
        name = self.config["trial"]
        if self._worker is None:
            trial = next(trial for trial in self._folder.trials if trial.name == name)
            self._worker = TrialWorker(self._folder, trial, passing=(RayActorError,))
        figures, done = self._worker.advance(), self._worker.done
        shown = {key: figures[key] for key in METRICS if key in figures}
        for key, value in shown.items():
            self._gauges[key].set(value, {"sweep": self._folder.name, "trial": name})
        # The actor's output is the trial's log in the dashboard.
        line = " ".join(f"{key}={value:.7g}" for key, value in shown.items())
        if done:
            progress = self._folder.progress(self._worker.trial)
            line = f"{progress.state}\n{progress.traceback or ''}".strip()
            self.cleanup()
        print(f"{name}: {line}", flush=True)
        return {**shown, "done": done}

    def cleanup(self) -> None:
        if self._worker is not None:
            self._worker.close()
            self._worker = None
