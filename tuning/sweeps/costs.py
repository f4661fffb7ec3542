"""A rough cost of each trial, for `sweep --dry-run`, the order of trials and the time remaining."""

from tuning.run_spec import RunSpec

EXPLANATION = "a rough model of one core"


def estimated_cpu_seconds(spec: RunSpec) -> float:
    return 3 + spec.steps / 4000
