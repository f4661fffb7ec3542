"""Share scarce resources fairly over time.

The names in `__all__` are the public API. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rl_platform.own_packages import check_not_hidden

if TYPE_CHECKING:
    from envs.core.model import Action as Action
    from envs.core.model import State as State
    from envs.errors import InputError as InputError
    from envs.simulator.base import Simulator as Simulator
    from envs.tabular.problem import Problem as Problem
    from policies.agents.trainable import TrainablePolicy as TrainablePolicy
    from policies.core.policy import Policy as Policy
    from policies.sampler.allocation import allocate as allocate
    from rl_platform.api.backtest import backtest as backtest
    from rl_platform.api.check import check as check
    from rl_platform.api.evaluate import evaluate as evaluate
    from rl_platform.api.solve import solve as solve
    from rl_platform.api.sweep import report as report
    from rl_platform.api.sweep import sweep as sweep
    from rl_platform.api.train import train as train
    from rl_platform.deciding.decider import Decider as Decider
    from rl_platform.deciding.decider import load_policy as load_policy
    from rl_platform.reports.frame import load_results as load_results
    from rl_platform.taxi.calibrate import calibrate as calibrate

_EXPORTS = {
    "Action": "envs.core.model",
    "Decider": "rl_platform.deciding.decider",
    "InputError": "envs.errors",
    "Policy": "policies.core.policy",
    "Problem": "envs.tabular.problem",
    "Simulator": "envs.simulator.base",
    "State": "envs.core.model",
    "TrainablePolicy": "policies.agents.trainable",
    "allocate": "policies.sampler.allocation",
    "backtest": "rl_platform.api.backtest",
    "calibrate": "rl_platform.taxi.calibrate",
    "check": "rl_platform.api.check",
    "evaluate": "rl_platform.api.evaluate",
    "load_policy": "rl_platform.deciding.decider",
    "load_results": "rl_platform.reports.frame",
    "report": "rl_platform.api.sweep",
    "solve": "rl_platform.api.solve",
    "sweep": "rl_platform.api.sweep",
    "train": "rl_platform.api.train",
}

__all__ = sorted(_EXPORTS)

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'rl_platform' has no attribute '{name}'")
        check_not_hidden()
        return getattr(import_module(_EXPORTS[name]), name)

    def __dir__() -> list[str]:
        return __all__
