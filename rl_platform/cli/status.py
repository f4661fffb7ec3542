"""`status`, `dashboard` and `cancel`: a sweep, from any shell that sees its folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from rl_platform.cli.options import FolderArgument, JsonOption, print_json
from rl_platform.console import notes, out

if TYPE_CHECKING:
    from tuning.sweeps.folder import SweepFolder, TrialStatus


def status(path: FolderArgument, as_json: JsonOption = False) -> None:
    """Show a sweep's job, each trial's progress and the time remaining."""
    from rl_platform.jobs.display import print_failures, print_table, progress_line, trial_rows
    from tuning.sweeps.summary import seconds_remaining

    folder = _open(path)
    statuses, job = folder.statuses(), _job(folder)
    if as_json:
        print_json(
            {
                "name": folder.name,
                "job": job,
                "seconds_remaining": seconds_remaining(statuses),
                "trials": [_trial_json(status) for status in statuses],
            }
        )
        return
    print_table(trial_rows(statuses))
    out.print()
    print_failures(folder, statuses)
    out.print(f"Sweep {folder.name}: {progress_line(statuses)}", soft_wrap=True)
    if job:
        out.print(f"{_job_line(job)}\nLog: {job['log']}", soft_wrap=True)


def dashboard(path: FolderArgument, as_json: JsonOption = False) -> None:
    """Show how to reach a running sweep's Ray dashboard, and how to sign in."""
    from cluster.dashboard import Dashboard, access_folder
    from rl_platform.jobs.job_record import JobRecord
    from tuning.locks import is_held

    folder = _open(path)
    record, job = JobRecord.load(folder.path), _job(folder)
    running_job = record if job and "RUNNING" in job["states"] else None
    found = Dashboard.load(access_folder(folder.path))
    if running_job and running_job.tasks:
        notes.print("Array tasks start no Ray, so there is no dashboard. Use `status`.")
        raise typer.Exit(1)
    if found is None or not (running_job or is_held(folder.lock) is not False):
        cause = (
            "Ray is still starting" if running_job else "this sweep is running no Ray of its own"
        )
        notes.print(f"No dashboard: {cause}.", *([_job_line(job)] if job else []))
        raise typer.Exit(1)
    login_host = running_job.login_host if running_job else None
    if as_json:
        about = {"url": found.url, "host": found.host, "token_file": found.token}
        print_json({**about, "tunnel": found.tunnel(login_host)})
    else:
        out.print(found.instructions(login_host), soft_wrap=True)


def cancel(path: FolderArgument) -> None:
    """Have a sweep's trials checkpoint, and stop it. `sweep` or `submit` resumes it."""
    from rl_platform.jobs.display import progress_line
    from rl_platform.jobs.submission import cancel_sweep

    folder = _open(path)
    outcome = "Stopped" if cancel_sweep(folder) else "Nothing was running"
    out.print(f"{outcome}: {progress_line(folder.statuses())}.", soft_wrap=True)


def _open(path: Path) -> "SweepFolder":
    from tuning.sweeps.folder import SweepFolder

    folder = SweepFolder(path)
    folder.check()
    return folder


def _job(folder: "SweepFolder") -> dict[str, Any] | None:
    from cluster.errors import ClusterError
    from cluster.slurm import JobState
    from rl_platform.jobs.job_record import JobRecord

    record = JobRecord.load(folder.path)
    if record is None:
        return None
    try:
        state = record.state(folder.path)
    except ClusterError as error:  # The trials' progress is worth showing without it.
        notes.print(f"Slurm did not answer: {error}")
        state = JobState({})
    return {
        "id": record.id,
        "active": state.active,
        "states": state.states,
        "place": state.place if state.active else None,
        "time_left": state.time_left if state.running else None,
        "log": str(record.log(folder.path)),
    }


def _job_line(job: dict[str, Any]) -> str:
    single = sum(job["states"].values()) == 1
    states = [
        name.lower() if single else f"{n} {name.lower()}" for name, n in job["states"].items()
    ]
    line = f"Job {job['id']}: {', '.join(states) or 'unknown to Slurm'}"
    if job["time_left"] and single:
        return f"{line} on {job['place']}, {job['time_left']} before its time limit"
    return f"{line} {job['place']}" if job["place"] and not job["time_left"] else line


def _trial_json(status: "TrialStatus") -> dict[str, Any]:
    return {
        "name": status.trial.name,
        "state": status.state,
        "steps": status.trial.steps,
        "steps_done": status.progress.steps,
        "starts": status.progress.starts,
        "error": status.progress.error,
    }
