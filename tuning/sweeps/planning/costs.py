"""A rough cost of each trial, for `sweep --dry-run`, the order of trials and the time remaining.

The constants are CPU seconds, fitted by eye to runs of the bundled scenarios on one x86-64 core.
"""

from tuning.runs.spec import RunSpec

EXPLANATION = "from one x86-64 core, and can be off by a factor of two"
START_AND_EVALUATION = 5
GRADIENT_STEP = 4e-3
BATCHED_STEP = 1e-3
REPLAYED_STEP = 3e-3


def estimated_cpu_seconds(spec: RunSpec, replayed_days: int = 0) -> float:
    training = spec.training
    fixed = START_AND_EVALUATION + REPLAYED_STEP * replayed_days * spec.scenario.settings.horizon
    if training is None:
        return fixed
    step = (
        BATCHED_STEP / training.environments
        + GRADIENT_STEP * training.epochs / min(training.minibatch, training.batch)
        + _network_pass(spec) * (1 + training.epochs)
    )
    return fixed + spec.steps * step


def _network_pass(spec: RunSpec) -> float:
    """One step's share of a pass through the network."""
    model = spec.scenario.model
    states, actions = model.rules.shape
    microseconds = 4 + 0.08 * states * actions
    if spec.method == "v-drl":  # Its network sees every participant.
        microseconds += spec.scenario.settings.fleet
    elif model.graph is not None and spec.method != "mlp":
        microseconds += 8 + 2 * states
    return microseconds * 1e-6
