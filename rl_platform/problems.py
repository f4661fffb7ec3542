"""What each family of problems gives this package: the format of `decide`, and what to show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from envs.core.lazy import Declarations, Lazy

if TYPE_CHECKING:
    from rl_platform.deciding.decider import DecisionFormat
    from rl_platform.reports.sections.parts import SectionBuilder


@dataclass(frozen=True)
class ProblemOutput:
    #: Made from the model. The default takes counts or named participants, for any problem.
    decision_format: "Lazy[Callable[[Any], DecisionFormat]]" = Lazy(
        "rl_platform.deciding.counts:CountFormat"
    )
    #: Added to the sections that every report has.
    sections: "tuple[Lazy[SectionBuilder], ...]" = ()
    #: The axis label of each of the model's operations that is not an amount in a step.
    units: Mapping[str, str] = field(default_factory=dict)
    #: The keys of a scenario's provenance that are data for `sections`, which `describe` omits.
    drawn_provenance: tuple[str, ...] = ()


FAMILIES = Declarations(
    ProblemOutput,
    {
        "tabular": ProblemOutput(),
        "taxi": ProblemOutput(
            decision_format=Lazy("rl_platform.taxi.decisions:TaxiFormat"),
            sections=(
                Lazy("rl_platform.taxi.sections:prices_section"),
                Lazy("rl_platform.taxi.sections:pair_section"),
                Lazy("rl_platform.taxi.sections:city_section"),
            ),
            units={
                "occupancy": "share of taxi time with a passenger",
                "average_price": "multiplier",
            },
            drawn_provenance=("demand_percentiles",),
        ),
        "simulator": ProblemOutput(),
    },
)
