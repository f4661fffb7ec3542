"""What RLlib's episodes hold for an agent.

Observation: `inputs`, what the agent's network reads, and `state`, the parts of the Gymnasium
environment's observation, which the sampler needs to stay feasible.
Action: that environment's `major` and `counts`, and `draws`, the record that the likelihood scores.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from envs.core.model import Noise, State
from envs.scenarios.gym import CountEnv
from envs.scenarios.scenario import Scenario
from policies.agents.base import Agent, Arrays, Tensors

#: RLlib rounds to float32, which could move a budget. So float64 state travels as pairs of int32.
BITS = "_as_bits"


def observation_of(agent: Agent, state: State, rng: np.random.Generator) -> dict[str, Arrays]:
    parts = {}
    for name, part in {"counts": state.counts, "step": state.step, **state.major}.items():
        if part.dtype == np.float64:
            parts[name + BITS] = part[..., None].copy().view(np.int32)
        else:
            parts[name] = part.copy()
    return {"inputs": agent.observe(state.visible(), rng), "state": parts}


def state_of(observation: dict[str, Tensors]) -> State:
    parts = {}
    for name, tensor in observation["state"].items():
        part = np.ascontiguousarray(tensor.cpu().numpy())
        exact = part.view(np.float64)[..., 0] if name.endswith(BITS) else part
        parts[name.removesuffix(BITS)] = exact
    counts, step = (parts.pop(name).astype(np.int64, copy=False) for name in ("counts", "step"))
    return State(counts, parts, step)


def agent_spaces(agent: Agent, scenario: Scenario) -> tuple[spaces.Dict, spaces.Dict]:
    """The observation and action spaces. An agent declares no shapes, so one step shows them."""
    problem: Any = CountEnv(scenario)
    rng = np.random.default_rng(0)
    state = agent.model.reset(np.array([scenario.settings.fleet]), Noise.from_seed(0)).visible()
    observed = observation_of(agent, state, rng)
    _, draws = agent.explore(agent.infer(state, rng), state, rng)
    state_space = _boxes(observed["state"], problem.observation_space.spaces)
    return (
        spaces.Dict(inputs=_boxes(observed["inputs"], {}), state=state_space),
        spaces.Dict(**problem.action_space.spaces, draws=_boxes(draws, {})),
    )


def _boxes(example: Arrays, known: dict[str, spaces.Space]) -> spaces.Dict:
    return spaces.Dict({n: known[n] if n in known else _box(part) for n, part in example.items()})


def _box(batch: np.ndarray) -> spaces.Box:
    low, high = -np.inf, np.inf
    if batch.dtype.kind in "iu":
        low, high = np.iinfo(batch.dtype).min, np.iinfo(batch.dtype).max
    elif batch.dtype.kind == "b":
        low, high = 0, 1
    return spaces.Box(low, high, batch.shape[1:], batch.dtype.type)
