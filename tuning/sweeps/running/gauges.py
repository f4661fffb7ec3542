"""A trial's training figures as Ray metrics, named `ray_rl_platform_<figure>`."""

import threading
import time

from ray.util.metrics import Gauge

FIGURES = ("steps", "objective", "steps_per_second", "kl", "clip_fraction", "explained_variance")
#: Ray drops a gauge that was not set for 20 s, and one iteration can take longer.
REPEAT_SECONDS = 5


class Gauges:
    """Keeps exporting the figures last shown, tagged with their sweep and trial."""

    def __init__(self, sweep: str) -> None:
        self._sweep = sweep
        self._gauges = {
            name: Gauge(f"rl_platform_{name}", f"A trial's latest {name}.", ("sweep", "trial"))
            for name in FIGURES
        }
        self._latest: tuple[str, dict[str, float]] = "", {}
        threading.Thread(target=self._repeat, daemon=True).start()

    def show(self, trial: str, figures: dict[str, float]) -> None:
        self._latest = trial, figures
        self._export()

    def _export(self) -> None:
        trial, figures = self._latest
        for name, value in figures.items():
            self._gauges[name].set(value, {"sweep": self._sweep, "trial": trial})

    def _repeat(self) -> None:
        while True:
            time.sleep(REPEAT_SECONDS)
            self._export()
