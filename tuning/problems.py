"""What each family of problems gives this package: a way to replay its recorded days."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from envs.core.lazy import Declarations, Lazy

if TYPE_CHECKING:
    from tuning.backtest.replay import Replay


@dataclass(frozen=True)
class ProblemTuning:
    #: Without one, backtests are refused.
    replay: "Lazy[type[Replay]] | None" = None


FAMILIES = Declarations(
    ProblemTuning,
    {
        "tabular": ProblemTuning(),
        "taxi": ProblemTuning(replay=Lazy("tuning.taxi.replay:TaxiReplay")),
        "simulator": ProblemTuning(),
    },
)
