"""What each family of problems gives this package: the format of `decide`, and report sections."""

from collections.abc import Callable
from dataclasses import dataclass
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
        ),
        "simulator": ProblemOutput(),
    },
)
