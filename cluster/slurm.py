"""Slurm's commands: submitting a job, asking after it and ending it."""

import os
import shutil
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from cluster.batch_script import log_pattern
from cluster.errors import ClusterError

COMMAND_SECONDS = 120
ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}


@dataclass(frozen=True)
class JobState:
    """states: how many of its tasks are in each of Slurm's states; one in all, unless an array.

    place: the nodes that it runs on, or why it waits. time_left: until its time limit.
    """

    states: dict[str, int]
    place: str = ""
    time_left: str = ""

    @property
    def active(self) -> bool:
        return any(state not in ENDED for state in self.states)

    @property
    def running(self) -> bool:
        return "RUNNING" in self.states


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def submit(script: Path, array: bool) -> str:
    """Queue a batch script from its own folder, where its log will be. Returns the job's id."""
    # Inside an allocation, that allocation's sizes would leak into the new job's steps.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SLURM_") or name.startswith("SLURM_CONF")
    }
    # Slurm would expand a % in the folder's name too, and fail the job without a log.
    log = f"--output={str(script.parent).replace('%', '%%')}/{log_pattern(array)}"
    answer = _ask("sbatch", "--parsable", log, script.name, cwd=script.parent, env=environment)
    return answer.split()[-1].partition(";")[0]


def job_state(job_id: str, name: str) -> JobState | None:
    """What Slurm says of a job, or None if it has forgotten it. Ids are reused, names less so."""
    if not is_installed():
        return None
    which = f"--jobs={job_id}", f"--name={name}", "--noheader"
    try:
        listing = _ask("squeue", *which, "--states=all", "--array", "--format=%T|%R|%L")
    except ClusterError as error:
        if "Invalid job id" not in str(error):
            raise
        listing = ""
    if rows := [line.strip().split("|") for line in listing.splitlines() if line.count("|") == 2]:
        _, place, time_left = next((row for row in rows if row[0] == "RUNNING"), rows[0])
        return JobState(dict(Counter(row[0] for row in rows)), place, time_left)
    try:
        history = _ask("sacct", *which, "--allocations", "--parsable2", "--format=State")
    except OSError:  # Many clusters keep no accounting database.
        return None
    states = Counter(line.split()[0] for line in history.splitlines() if line.strip())
    # Accounting can lag, and a job that has left the queue is over whatever it says.
    ended = {state: count for state, count in states.items() if state in ENDED}
    return JobState(ended) if ended else None


def cancel(job_id: str, *, pending_only: bool = False) -> None:
    _ask("scancel", "--quiet", *(["--state=PENDING"] if pending_only else []), job_id)


def allocated_hosts() -> list[str]:
    """The hosts of the job that this process runs in, the batch script's own first."""
    hosts = _ask("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()
    return sorted(hosts, key=lambda host: host != os.environ.get("SLURMD_NODENAME"))


def _ask(*command: str, cwd: Path | None = None, env: dict[str, str] | None = None) -> str:
    try:
        result = subprocess.run(
            command, capture_output=True, text=True, timeout=COMMAND_SECONDS, cwd=cwd, env=env
        )
    except subprocess.TimeoutExpired:
        raise ClusterError(f"{command[0]} did not answer in {COMMAND_SECONDS} s") from None
    if result.returncode:
        raise ClusterError(result.stderr.strip() or f"{command[0]} failed")
    return result.stdout
