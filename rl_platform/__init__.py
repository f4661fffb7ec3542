"""Share scarce resources fairly over time.

The function behind each command, and the classes that your own methods and problems build on.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rl_platform.own_packages import check_not_hidden

__version__ = "0.1.0"

# The public API. Torch and Ray take seconds to import, so each name is imported on first use.
if TYPE_CHECKING:
    from envs.core.model import Action as Action
    from envs.core.model import Noise as Noise
    from envs.core.model import State as State
    from envs.errors import InputError as InputError
    from envs.scenarios.scenario import Scenario as Scenario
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
    from rl_platform.inputs.arguments import load_scenario as load_scenario
    from rl_platform.reports.frame import load_results as load_results
    from rl_platform.taxi.calibrate import calibrate as calibrate
else:
    # Read from the `import X as X` lines above, so that type checkers and programs see one list.
    _EXPORTS = {
        node.names[0].asname: node.module
        for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.names[0].asname
    }
    __all__ = sorted(_EXPORTS)

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'rl_platform' has no attribute '{name}'")
        check_not_hidden()
        return getattr(import_module(_EXPORTS[name]), name)

    def __dir__() -> list[str]:
        return __all__
