"""Train our networks and sampler with RLlib's own PPO or APPO, and keep the result as a run."""

from pathlib import Path
from typing import Any, TypeVar

from rl_platform.own_packages import check_not_hidden

check_not_hidden()

from ray.rllib.algorithms import Algorithm, AlgorithmConfig  # noqa: E402

from envs.scenarios.scenario import load_scenario  # noqa: E402
from tuning.ppo.builtin import configure_builtin, export_run  # noqa: E402

__all__ = ["configure", "export"]

_Config = TypeVar("_Config", bound=AlgorithmConfig)


def configure(
    config: _Config,
    scenario: str | Path,
    method: str | type = "cp-drl",
    *,
    seed: int | None = None,
    **settings: Any,
) -> _Config:
    """Set the environment and the module of a `PPOConfig` or `APPOConfig` in place, and return it.

    Hyperparameters that are at RLlib's defaults get ours, so set yours after this call.

    scenario: a bundled name or a file. method: a trained one, ours or your own. settings: those of
    the scenario and the method. seed: of the weights and the episodes; else the config's, or 0.
    """
    configure_builtin(config, load_scenario(scenario), method, seed, settings)
    return config


def export(algorithm: Algorithm, out: str | Path, *, episodes: int | None = None) -> dict[str, Any]:
    """Store the present weights as a finished run, and return its evaluation. Training can go on.

    out: a new or empty folder; no run is overwritten. episodes: those of the evaluation.
    """
    return export_run(algorithm, Path(out), episodes)
