"""`train`: one run, from its settings to its evaluation."""

from pathlib import Path
from typing import Annotated

import typer

from rl_platform.cli.evaluate import print_evaluation
from rl_platform.cli.options import (
    FleetOption,
    JsonOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    changed_settings,
    print_json,
)
from rl_platform.console import notes


def train(
    scenario: ScenarioArgument,
    out: Annotated[
        Path, typer.Option("--out", metavar="RUN", help="A new folder, or a run to resume.")
    ],
    method: Annotated[
        str, typer.Option("--method", help="A method that learns; `describe` lists them.")
    ] = "cp-direct",
    steps: Annotated[
        int | None, typer.Option("--steps", help="By default, enough for the method and problem.")
    ] = None,
    fleet: FleetOption = None,
    seed: SeedOption = 0,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Train a policy on one core, store it and evaluate it. Run it again to resume."""
    from envs.errors import InputError
    from envs.scenario import load_scenario
    from rl_platform.training import train_run
    from tuning.run_spec import plan_run

    changes = changed_settings(assignments, fleet)
    spec = plan_run(load_scenario(scenario), method, seed=seed, steps=steps, changes=changes)
    if spec.training is None:
        raise InputError(f"method '{method}' needs no training; use `evaluate --method {method}`")
    evaluations = train_run(spec, out)
    if evaluations is None:
        notes.print(f"Stopped. The same command resumes {out}.")
        raise typer.Exit(1)
    result = {"method": method, **evaluations[0]}
    if as_json:
        print_json(result)
    else:
        print_evaluation(result)
        notes.print(f"The run is in {out}.")
