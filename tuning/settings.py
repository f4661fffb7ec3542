"""How PPO trains, and the presets that fill in what a user leaves out."""

from typing import Any, Literal

from pydantic import Field

from envs.model import CountModel
from envs.settings import Settings

#: The paper has settings for a city of four zones and one of fifteen.
SMALL_CITY = 4
#: Beyond this many pairs a step, fewer episodes run side by side by default.
MANY_PAIRS = 2000


class TrainingSettings(Settings):
    preset: Literal["default", "paper"] = Field("default", description="where the rest come from")
    environments: int = Field(64, ge=1, le=65_536, description="episodes that run side by side")
    rollout_steps: int = Field(32, ge=2, le=65_536, description="steps of each in an iteration")
    restart_share: float = Field(
        0.5, ge=0, le=1, description="the share of episodes that start afresh in every iteration"
    )
    minibatch: int = Field(512, ge=2, description="steps in each gradient step")
    epochs: int = Field(3, ge=1, le=100, description="passes over an iteration's steps")
    learning_rate: float = Field(1e-3, gt=0, le=1, description="Adam's, for the actor")
    critic_learning_rate: float | None = Field(
        None, gt=0, le=1, description="Adam's for the critic's own layers; else the actor's"
    )
    decay: bool = Field(True, description="whether the learning rates fall linearly to 0")
    gae_lambda: float = Field(0.8, ge=0, le=1, description="lambda of the advantage estimates")
    clip: float = Field(0.2, gt=0, le=1, description="how far a likelihood ratio may pay off")
    target_kl: float | None = Field(
        None, gt=0, description="an iteration's updates stop at 1.5 times this divergence"
    )
    value_weight: float = Field(0.5, ge=0, description="the weight of the critic's loss")
    max_gradient_norm: float = Field(0.5, gt=0, description="gradients are scaled down to this")
    env_runners: int = Field(0, ge=0, le=256, description="Ray actors that share the episodes")
    learners: int = Field(0, ge=0, le=64, description="Ray actors that share each minibatch")
    gpus_per_learner: float = Field(0, ge=0, le=1, description="GPUs for each learner")

    @property
    def batch(self) -> int:
        """The steps in one iteration."""
        return self.environments * self.rollout_steps


def preset_values(preset: str, method: str, model: CountModel) -> dict[str, Any]:
    """The default `steps`, and the training, network and scenario settings of a preset."""
    if preset == "paper":
        return _paper_values(model)
    n_deciding, n_actions = model.rules.shape
    if model.graph is None:
        return {"steps": 300_000, "environments": 128, "rollout_steps": 16, "restart_share": 0.25}
    if method == "cp-direct":
        values = {"steps": 200_000, "minibatch": 256, "epochs": 2, "learning_rate": 2e-3}
        if n_deciding * n_actions > MANY_PAIRS:
            return values | {"steps": 100_000, "environments": 16, "minibatch": 64}
        if n_deciding <= SMALL_CITY:  # Each step holds fewer decisions, and costs less.
            return values | {"steps": 1_200_000, "environments": 128, "minibatch": 512}
        return values
    return {"steps": 2_000_000, "gnn_layers": 2 if n_deciding <= SMALL_CITY else 3}


def _paper_values(model: CountModel) -> dict[str, Any]:
    """What the paper states, and Stable-Baselines3's defaults where it is silent."""
    shared = {
        "environments": 8,
        "rollout_steps": 256,
        "restart_share": 0,
        "decay": False,
        "gae_lambda": 0.95,
    }
    if model.graph is None:
        rates = {"learning_rate": 5e-4, "critic_learning_rate": 3e-4}
        return shared | rates | {"steps": 600_000, "minibatch": 64, "epochs": 10}
    small = model.rules.shape[0] <= SMALL_CITY
    return shared | {
        "steps": 4_000_000 if small else 8_000_000,
        "minibatch": 128 if small else 256,
        "epochs": 5,
        "learning_rate": 3e-4,
        "target_kl": 0.03 if small else 0.05,
        "gnn_layers": 2 if small else 3,
    }
