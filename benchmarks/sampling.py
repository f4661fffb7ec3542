"""The time and memory of the sampler and the simulator."""

import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.literal_sampler import LiteralSampler
from envs.core.model import Noise
from envs.scenarios.scenario import Scenario
from policies.sampler.parameters import SamplerParameters

EPISODES = 64
STEPS = 50


class StepCost(NamedTuple):
    """Seconds for one episode's step, and the peak bytes of a whole batch's."""

    sampling: float
    simulation: float
    memory: int


def best_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def sampler_seconds(scenario: Scenario) -> tuple[float, float]:
    """Seconds for one action with every taxi idle: in blocks, and by the literal algorithm."""
    model, rng = scenario.model, np.random.default_rng(0)
    state = model.reset(np.full(EPISODES, scenario.settings.fleet), Noise.from_seed(0))
    deciding = model.deciding(state)
    inputs = (
        deciding,
        model.budgets(state),
        rng.random((*deciding.shape, model.rules.n_categories)),
        rng.random((EPISODES, *model.rules.shape)),
    )
    blocks, literal = SamplerParameters(model).sampler, LiteralSampler(model.rules)

    def literally() -> None:
        for counts, budgets, shares, priorities in zip(*inputs, strict=True):
            literal.sample(counts, budgets, shares, priorities, rng)

    fast = best_seconds(lambda: blocks.sample(*inputs, rng))
    return fast / EPISODES, best_seconds(literally) / EPISODES


def step_cost(scenario: Scenario) -> StepCost:
    """The first steps of a day, with the sampler's parameters uniform at random."""
    model, rng = scenario.model, np.random.default_rng(0)
    box = SamplerParameters(model)
    parameters = rng.random((EPISODES, len(box.start)))
    steps = min(STEPS, scenario.settings.horizon)

    def play() -> tuple[float, float]:
        noise, sampling, simulation = Noise.from_seed(0), 0.0, 0.0
        state = model.reset(np.full(EPISODES, scenario.settings.fleet), noise)
        for _ in range(steps):
            started = time.process_time()
            action = box.action(parameters, state, rng)
            sampled = time.process_time()
            state = model.step(state, action, noise).state
            sampling += sampled - started
            simulation += time.process_time() - sampled
        return sampling / steps / EPISODES, simulation / steps / EPISODES

    seconds = min((play() for _ in range(4)), key=sum)
    tracemalloc.start()
    play()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return StepCost(*seconds, peak)
