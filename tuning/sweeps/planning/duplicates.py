"""Warning of a grid whose points differ only in settings that have no effect."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable

from envs.core.settings import ProblemSettings
from envs.fairness.welfare import Welfare
from tuning.runs.spec import RunSpec
from tuning.sweeps.store.trial import Trial

#: The parameters of each welfare measure that has any.
MEASURE_SETTINGS = {"alpha": ("welfare_alpha",), "ggf": ("ggf_decay", "ggf_ranks")}
WELFARE_SETTINGS = ("welfare", "equity", *MEASURE_SETTINGS["alpha"], *MEASURE_SETTINGS["ggf"])


def warn_of_duplicates(planned: Iterable[tuple[Trial, RunSpec]]) -> None:
    """Warn once for each set of grid keys that a variant's identical trials differ in."""
    groups = defaultdict(list)
    for trial, spec in planned:
        settings = spec.scenario.settings
        effective = settings.model_dump(mode="json", exclude=_unused(settings))
        groups[trial.block, trial.label, json.dumps([effective, spec.to_json()])].append(trial)
    warnings: dict[str, str] = {}
    for first, *rest in (group for group in groups.values() if len(group) > 1):
        keys = [k for k, value in first.varied.items() if any(t.varied[k] != value for t in rest)]
        names = ", ".join(keys or first.varied)
        more = f" and {len(rest) - 1} more" if rest[1:] else ""
        warning = f"grid: {names}: {first.arm} gives the same trials as {rest[0].arm}{more}"
        if set(keys) & set(WELFARE_SETTINGS) and len(first.settings["types"]) < 2:
            warning += ", because welfare weighs types, and the scenario does not have several"
        warnings.setdefault(names, warning)
    for warning in warnings.values():
        logging.getLogger("rl_platform").warning("warning: %s", warning)


def _unused(settings: ProblemSettings) -> set[str]:
    """The welfare settings that the objective does not depend on."""
    welfare = Welfare.of(settings)
    used = () if welfare.is_mean else ("welfare", "equity", *MEASURE_SETTINGS.get(welfare.name, ()))
    return set(WELFARE_SETTINGS) - set(used)
