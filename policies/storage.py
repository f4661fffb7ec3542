"""A trained policy on disk: `policy.safetensors` and `policy.json`. No pickle, and no Ray."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load, save

from envs.atomic import write_bytes
from envs.errors import InputError
from envs.formats import Format
from envs.scenario import Scenario
from envs.user_code import Code
from policies.agents.base import Agent
from policies.method import MethodSettings
from policies.methods import find_method

POLICY_FORMAT = Format("rl-platform/policy", 2)
WEIGHTS, DESCRIPTION = "policy.safetensors", "policy.json"


def build_agent(
    scenario: Scenario, method: str | Code, settings: MethodSettings, seed: int = 0
) -> Agent:
    """An untrained agent. Its weights follow from `seed`; torch's own stream is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(np.random.SeedSequence([seed, 0]).generate_state(1)[0]))
        return find_method(method, scenario).build(scenario, settings)


def save_agent(agent: Agent, method: str | Code, settings: MethodSettings, folder: Path) -> None:
    weights = save({name: part.numpy() for name, part in agent.state_dict().items()})
    write_bytes(folder / WEIGHTS, weights)
    description = {
        "method": str(method),
        "code": method.model_dump() if isinstance(method, Code) else None,
        "settings": settings.model_dump(mode="json"),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    POLICY_FORMAT.write(folder / DESCRIPTION, description)


def load_agent(folder: Path, scenario: Scenario) -> Agent:
    """The stored agent, for a scenario that may differ in any setting that keeps its shapes."""
    source = folder / DESCRIPTION
    description = POLICY_FORMAT.read(source)
    method, values = description.get("method"), description.get("settings")
    if not isinstance(method, str) or not isinstance(values, dict):
        raise InputError(f"{source}: damaged; method or settings is missing")
    if isinstance(description.get("code"), dict):
        method = Code.parse(description["code"], str(source))
    settings = find_method(method, scenario).settings.stored(values, str(source))
    try:
        stored = (folder / WEIGHTS).read_bytes()
    except OSError as error:
        raise InputError(f"{folder / WEIGHTS}: {error.strerror}") from None
    if hashlib.sha256(stored).hexdigest() != description.get("weights_sha256"):
        raise InputError(f"{folder / WEIGHTS}: damaged; its checksum is not that in {DESCRIPTION}")
    weights, agent = load(stored), build_agent(scenario, method, settings)
    shapes = {name: tuple(part.shape) for name, part in agent.state_dict().items()}
    if shapes != {name: part.shape for name, part in weights.items()}:
        raise InputError(
            f"{folder}: the {method} network does not fit the changed settings: they alter the "
            "size of its inputs or outputs"
        )
    agent.load_state_dict({name: torch.tensor(part) for name, part in weights.items()})
    return agent.eval()
