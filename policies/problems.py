"""What each family of problems gives this package: its methods and its bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from envs.core.lazy import Declarations, Lazy
from envs.scenarios.scenario import Scenario
from policies.core.bounds import Bounds
from policies.core.method import Method


@dataclass(frozen=True)
class BoxHints:
    """What `cp-drl`'s logistic box of parameters is told about a model."""

    #: How many major parameters in a row act only through their mean, and so share one draw.
    averaged_parameters: Callable[[Any], int] = lambda model: 1
    #: Added to the logits of the untrained priorities, [R, A] or one number.
    first_preferences: Callable[[Any], np.ndarray | float] = lambda model: 0.0


@dataclass(frozen=True)
class ProblemPolicies:
    """Every command reads this, so whatever needs torch or Numba is `Lazy`."""

    #: By name. `with_general_methods` adds those that run on any problem.
    methods: Mapping[str, Method]
    bounds: Lazy[type[Bounds]] | None = None
    #: Fills in settings that `CountModel.major_action` needs and that take a search to find.
    prepare: Lazy[Callable[[Scenario], Scenario]] | None = None
    box_hints: BoxHints = BoxHints()


FAMILIES = Declarations(
    ProblemPolicies,
    {
        "tabular": Lazy("policies.tabular.declaration:TABULAR"),
        "taxi": Lazy("policies.taxi.declaration:TAXI"),
        "simulator": Lazy("policies.simulator.declaration:SIMULATOR"),
    },
)


def bounds_of(scenario: Scenario) -> Bounds:
    own = FAMILIES[scenario.kind.family].bounds
    return (own.load() if own else Bounds)(scenario)


def prepared(scenario: Scenario) -> Scenario:
    prepare = FAMILIES[scenario.kind.family].prepare
    return prepare.load()(scenario) if prepare else scenario
