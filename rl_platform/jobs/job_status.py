"""What Slurm says of a sweep's job, as JSON and in words."""

from pathlib import Path
from typing import Any

from cluster.errors import ClusterError
from cluster.slurm import JobState
from rl_platform.jobs.job_record import JobRecord
from rl_platform.terminal.console import notes


def job_summary(sweep: Path, last_known: dict[str, Any] | None = None) -> dict[str, Any] | None:
    """None for a sweep that was never submitted. `last_known` stands while Slurm is silent."""
    record = JobRecord.load(sweep)
    if record is None:
        return None
    try:
        state = record.state(sweep)
    except ClusterError as error:  # The trials' progress is worth showing without it.
        notes.print(f"Slurm did not answer: {error}")
        if last_known:
            return last_known
        state = JobState({})
    return {
        "id": record.id,
        "active": state.active,
        "states": state.states,
        "place": state.place if state.active else None,
        "reason": state.reason or None,
        "time_left": state.time_left if state.running else None,
        "log": str(record.log(sweep)),
    }


def job_line(job: dict[str, Any]) -> str:
    single = sum(job["states"].values()) == 1
    states = [
        name.lower() if single else f"{n} {name.lower()}" for name, n in job["states"].items()
    ]
    line = f"Job {job['id']}: {', '.join(states) or 'unknown to Slurm'}"
    if job["time_left"]:
        limit = f" on {job['place']}, {job['time_left']} before its time limit"
        return line + limit if single else line
    return ": ".join(filter(None, [f"{line} {job['place'] or ''}".strip(), job["reason"]]))
