"""Share scarce resources fairly over time.

The names in `__all__` are the public API. Each is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rl_platform.own_packages import check_not_hidden

if TYPE_CHECKING:
    from envs.errors import InputError as InputError
    from envs.model import Action as Action
    from envs.model import State as State
    from envs.simulator.base import Simulator as Simulator
    from envs.tabular.problem import Problem as Problem
    from policies.agents.trainable import TrainablePolicy as TrainablePolicy
    from policies.allocation import allocate as allocate
    from policies.base import Policy as Policy
    from rl_platform.backtesting import backtest as backtest
    from rl_platform.checking import check as check
    from rl_platform.deciding.decider import Decider as Decider
    from rl_platform.deciding.decider import load_policy as load_policy
    from rl_platform.evaluating import evaluate as evaluate
    from rl_platform.reports.frame import load_results as load_results
    from rl_platform.solving import solve as solve
    from rl_platform.sweeping import report as report
    from rl_platform.sweeping import sweep as sweep
    from rl_platform.taxi.calibrating import calibrate as calibrate
    from rl_platform.training import train as train

_EXPORTS = {
    "Action": "envs.model",
    "Decider": "rl_platform.deciding.decider",
    "InputError": "envs.errors",
    "Policy": "policies.base",
    "Problem": "envs.tabular.problem",
    "Simulator": "envs.simulator.base",
    "State": "envs.model",
    "TrainablePolicy": "policies.agents.trainable",
    "allocate": "policies.allocation",
    "backtest": "rl_platform.backtesting",
    "calibrate": "rl_platform.taxi.calibrating",
    "check": "rl_platform.checking",
    "evaluate": "rl_platform.evaluating",
    "load_policy": "rl_platform.deciding.decider",
    "load_results": "rl_platform.reports.frame",
    "report": "rl_platform.sweeping",
    "solve": "rl_platform.solving",
    "sweep": "rl_platform.sweeping",
    "train": "rl_platform.training",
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
