"""The few fixed episodes that learning curves are measured on, and what stands beside a curve."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from envs.disaggregation import RANDOM
from envs.formats import Format
from envs.model import CountModel
from envs.scenario import Scenario
from policies.base import LabelledPolicy, Policy
from policies.bounds import best_bound
from policies.rollout import labelled_episodes, mean_objective

VALIDATION_FORMAT = Format("rl-platform/validation", 1)
FILE = "validation.json"
#: Every run validates on the same episodes, which no evaluation uses.
VALIDATION_SEED = (0, 1, 1)
VALIDATION_PAIRS = 8000


def validate(model: CountModel, policy: Policy | LabelledPolicy) -> float:
    """The mean objective over the validation episodes."""
    episodes = min(max(VALIDATION_PAIRS // math.prod(model.rules.shape), 2), 64)
    seed = np.random.SeedSequence(VALIDATION_SEED)
    if not isinstance(policy, LabelledPolicy):
        return float(mean_objective(model, policy, episodes, seed).mean())
    batches = labelled_episodes(model, policy, RANDOM, episodes, seed, lambda *_: None)
    objectives = [model.objective(batch.platform, batch.participant) for batch in batches]
    return float(np.concatenate(objectives).mean())


def record_validation(
    run: Path, scenario: Scenario, untrained: Policy | LabelledPolicy | None = None
) -> None:
    """Store the bound, and an untrained policy's objective, so that no reader computes them."""
    bound = best_bound(scenario)
    body = {
        "bound": bound and float(bound.value),
        "bound_kind": bound and bound.kind,
        "bound_name": bound and bound.name,
        "objective": None if untrained is None else validate(scenario.model, untrained),
    }
    VALIDATION_FORMAT.write(run / FILE, body)


def recorded_validation(run: Path) -> dict[str, Any]:
    """Empty until the run has recorded it. Early releases did not."""
    return VALIDATION_FORMAT.read(run / FILE) if (run / FILE).is_file() else {}
