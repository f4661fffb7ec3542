"""The values that a problem's figures can take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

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
