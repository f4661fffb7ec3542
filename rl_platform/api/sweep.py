"""`rl_platform.sweep` and `rl_platform.report`."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rl_platform.jobs.execution import run_sweep
from rl_platform.terminal.console import notes
from tuning.sweeps.planning.plan import plan_sweep
from tuning.sweeps.store.folder import State

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    definition: str | Path | Mapping[str, Any],
    *,
    out: str | Path,
    quick: bool = False,
    settings: Mapping[str, Any] | None = None,
    cpus: int | None = None,
    address: str | None = None,
) -> "pd.DataFrame":
    """Run what is left of a sweep in the folder `out`, and return what `load_results` does.

    If this process is connected to Ray, the trials run there. Failures are named on standard error.

    definition: a bundled name, a sweep file, or such a file's keys, where methods and encoders may
    be classes. settings: changes to it, as `--set` makes them.
    """
    from rl_platform.reports.frame import load_results

    plan = plan_sweep(definition, quick=quick, changes=settings)
    folder, interrupted = run_sweep(plan, Path(out), cpus, address, embedded=True)
    if interrupted:
        raise KeyboardInterrupt(f"stopped; the same call resumes {out}")
    for status in folder.statuses():
        if status.state == State.FAILED:
            notes.print(f"{status.trial.name} failed: {status.progress.error}")
    if left := folder.unsettled():
        again = f"the same call goes on with them; see rl-platform status {shlex.quote(str(out))}"
        notes.print(f"warning: {len(left)} of {len(folder.trials)} trials are unfinished; {again}")
    return load_results(folder.path)


def report(path: str | Path) -> Path:
    """Write the report of the sweep in `path` from what has run so far, and return its page."""
    from rl_platform.reports.page import write_report

    return write_report(path)
