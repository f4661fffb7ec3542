"""The values that a problem's figures can take, as far as its own `ranges.py` says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from envs.scenario import Scenario

Range = tuple[float, float]
ANY: Range = (-inf, inf)
NOT_NEGATIVE: Range = (0.0, inf)


@dataclass(frozen=True)
class Ranges:
    """In one step: a participant's reward, the platform's, `operations`, and `observe`."""

    participant: Range = ANY
    platform: Range = ANY
    operations: Mapping[str, Range] = field(default_factory=dict)
    observations: Range = ANY


def ranges_of(scenario: Scenario) -> Ranges:
    own = scenario.kind.part("envs", "ranges")
    return Ranges(**own.ranges(scenario.model)) if own else Ranges()
