"""The default `steps` and settings of trained methods, on problems that have none of their own."""

from typing import Any

from envs.core.model import CountModel

#: What the paper states for both of its problems, and Stable-Baselines3's where it is silent.
PAPER = {
    "environments": 8,
    "rollout_steps": 256,
    "restart_share": 0,
    "decay": False,
    "gae_lambda": 0.95,
}


def flat_values(preset: str, model: CountModel) -> dict[str, Any]:
    if preset == "paper":
        rates = {"learning_rate": 5e-4, "critic_learning_rate": 3e-4}
        return PAPER | rates | {"steps": 600_000, "minibatch": 64, "epochs": 10}
    return {"steps": 300_000, "environments": 128, "rollout_steps": 16, "restart_share": 0.25}
