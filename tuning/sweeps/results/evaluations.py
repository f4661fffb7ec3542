"""A trial's stored evaluations, as flat figures."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from envs.errors import InputError
from tuning.evaluation.estimates import headline
from tuning.runs.folder import RunFolder
from tuning.sweeps.results.reference_values import ReferenceValue
from tuning.sweeps.store.folder import TrialStatus

FIGURE_KEYS = (
    "objective",
    "welfare",
    "platform_value",
    "bound",
    "share_of_bound",
    "exact_objective",
    "exact_share_of_bound",
    "operations",
    "day",
    "day_gini",
    "day_worst_to_mean",
    "day_quantiles",
    "timing",
)


@dataclass(frozen=True)
class Evaluation:
    """One of a run's evaluations.

    figures, intervals: under the keys of `evaluate --json`, nested ones joined by "_".
    """

    scenario: str
    seed: int
    fleet: int
    rule: str | None
    episodes: int
    bound: ReferenceValue | None
    figures: dict[str, float | None]
    intervals: dict[str, list[float] | None]
    run: RunFolder
    index: int

    def trace(self) -> dict[str, Any]:
        """Read on demand: a large sweep's traces would not fit in memory together."""
        return self.run.evaluations()[self.index]["trace"]


@contextmanager
def naming_damage(run: RunFolder) -> Iterator[None]:
    """Turn a failure to read the run's results into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{run.path}: damaged results ({cause})") from None


def read_evaluations(status: TrialStatus) -> list[Evaluation]:
    """One for each fleet size and disaggregation rule. Empty until the run has finished."""
    run = status.run
    evaluations: dict[tuple[int, str | None], Evaluation] = {}
    for index, result in enumerate(run.evaluations()):
        value, interval = headline(result)
        later = {"value": value, "types": result.get("types", {})}
        figures = _flat({key: result[key] for key in FIGURE_KEYS} | later)
        evaluation = Evaluation(
            scenario=result["scenario"],
            seed=status.trial.seed,
            fleet=int(result["fleet"]),
            rule=result["disaggregation"],
            episodes=int(result["episodes"]),
            bound=ReferenceValue.of(result),
            figures={key: None if value is None else float(value) for key, value in figures},
            intervals=dict(_flat(result["intervals"]), value=interval),
            run=run,
            index=index,
        )
        # A policy that acts on labels ignores the rule, so its evaluations repeat.
        evaluations.setdefault((evaluation.fleet, evaluation.rule), evaluation)
    return [*evaluations.values()]


def _flat(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, branch in dict(tree).items():
        if isinstance(branch, dict):
            yield from _flat(branch, f"{prefix}{key}_")
        else:
            yield prefix + key, branch
