"""`solve`: the exact optimum, or else an upper bound."""

import time
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from envs.errors import InputError
from rl_platform.cli.options import (
    FleetOption,
    JsonOption,
    ScenarioArgument,
    SetOption,
    changed_settings,
    print_json,
)
from rl_platform.console import notes, out

if TYPE_CHECKING:
    from envs.scenario import Scenario

SOLVER_TITLES = {
    "gurobi": "the count LP on Gurobi",
    "highs": "the count LP on HiGHS",
    "dp": "dynamic programming on counts",
    "fluid": "the fluid relaxation",
}


class Solver(StrEnum):
    AUTO = "auto"
    GUROBI = "gurobi"
    HIGHS = "highs"
    DP = "dp"


def solve(
    scenario: ScenarioArgument,
    solver: Annotated[
        Solver, typer.Option(case_sensitive=False, help="How to find the exact optimum.")
    ] = Solver.AUTO,
    bound: Annotated[
        bool, typer.Option("--bound", help="Give the fluid upper bound, even for a small instance.")
    ] = False,
    fleet: FleetOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the best possible objective, or an upper bound where the instance is too large."""
    from envs.scenario import load_scenario
    from policies.bounds import upper_bound

    if bound and solver != Solver.AUTO:
        raise InputError(f"--bound and --solver {solver} ask for different things; give one")
    resolved = load_scenario(scenario, changed_settings(assignments, fleet))
    started = time.perf_counter()
    optimum = None if bound else _optimum(resolved, solver)
    value, used = optimum or (upper_bound(resolved).value, "fluid")
    result = {
        "scenario": resolved.name,
        "fleet": resolved.settings.fleet,
        "value": float(value),
        "kind": "optimal" if optimum else "upper_bound",
        "solver": used,
        "seconds": time.perf_counter() - started,
    }
    if as_json:
        print_json(result)
        return
    out.print(f"{resolved.name}, fleet {resolved.settings.fleet:,}")
    out.print(
        f"{'optimum' if optimum else 'upper bound'}: {value:,.4f} "
        f"({SOLVER_TITLES[used]}, {result['seconds']:.1f} s)"
    )


def _optimum(scenario: "Scenario", solver: Solver) -> tuple[float, str] | None:
    """The optimum and the solver that found it; None where `auto` settles for the bound."""
    from envs.tabular.model import TabularModel
    from policies.exact.count_mdp import TooLargeError
    from policies.exact.optimal import solve_exactly

    if not isinstance(scenario.model, TabularModel):
        if solver != Solver.AUTO:
            notes.print(f"--solver {solver} is for tabular problems; giving the upper bound")
        return None
    try:
        found = solve_exactly(scenario.model, solver.value)
    except TooLargeError as error:
        if solver != Solver.AUTO:
            raise InputError(
                f"{scenario.source}: {error}; leave out --solver for an upper bound"
            ) from None
        notes.print(f"{scenario.source}: {error}; giving the upper bound")
        return None
    return found.value, found.solver
