"""Slurm's commands: submitting a job, asking after it and ending it."""

import os
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cluster.batch_script import MEMORY_OPTIONS, PAUSES, directives_of, log_pattern, option_value
from cluster.errors import ClusterError, NoAnswerError
from cluster.reasons import in_plain_words

COMMAND_SECONDS = 120
#: What Slurm's commands say of a controller that is busy or restarting.
PASSING_ERRORS = re.compile(
    r"timed out|unable to contact|temporarily|try again|zero bytes|standby mode"
    r"|communication \w+ failure|connection (refused|reset)",
    re.IGNORECASE,
)
ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}
#: Users' defaults for these commands would hide our job from us, or redirect its steps.
COMMAND_DEFAULTS = ("SQUEUE_", "SCANCEL_", "SACCT_", "SINFO_", "SCONTROL_", "SRUN_")
#: Of the SLURM_ variables, these say how to reach Slurm. The rest describe an allocation.
CONNECTION = ("SLURM_CONF", "SLURM_JWT")
#: No option of ours overrides these, and the job would not work with them.
HARMFUL_DEFAULTS = {"SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR"}


class Job(NamedTuple):
    """cluster: its name, where the job is not on the default one."""

    id: str
    cluster: str | None = None


@dataclass(frozen=True)
class JobState:
    """states: how many of its tasks are in each of Slurm's states; one in all, unless an array.

    place: the nodes that it runs on, or Slurm's code for why it waits. reason: that code in plain
    words. time_left: until its time limit.
    """

    states: dict[str, int]
    place: str = ""
    time_left: str = ""
    reason: str = ""
    partition: str = ""

    @property
    def active(self) -> bool:
        return any(state not in ENDED for state in self.states)

    @property
    def running(self) -> bool:
        return "RUNNING" in self.states

    @property
    def completing(self) -> bool:
        """Whether all that is left is Slurm's cleaning up."""
        return self.states.keys() - ENDED == {"COMPLETING"}


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def submit(script: Path) -> Job:
    """Queue a batch script from its own folder, where its log will be.

    It is tried once: after `NoAnswerError` the job may be in the queue, so see `find` first.
    """
    # sbatch puts its variables above the script's directives, and its arguments above both.
    options = directives_of(script.read_text())
    dropped = set(HARMFUL_DEFAULTS)
    if any(option_value(options, name) for name in MEMORY_OPTIONS):
        dropped |= {"SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"}
    if option_value(options, "gpus-per-node"):
        dropped |= {"SBATCH_GPUS", "SBATCH_GPUS_PER_TASK"}
    environment = {name: value for name, value in _environment().items() if name not in dropped}
    # Slurm would expand a % in the folder's name too, and fail the job without a log.
    pattern = log_pattern(array=bool(option_value(options, "array")))
    log = f"{str(script.parent).replace('%', '%%')}/{pattern}"
    command = ["sbatch", *options, *_on(clusters_asked(options)), "--parsable", f"--output={log}"]
    answer = _run([*command, os.fspath(script)], script.parent, environment)
    # A site's wrapper may add words of its own.
    if not (found := re.findall(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?\s*$", answer, re.M)):
        raise NoAnswerError(f"sbatch gave no job id: {answer.strip()!r:.200}")
    return Job(found[-1][0], found[-1][1] or None)


def clusters_asked(options: Sequence[str]) -> str | None:
    """The clusters that a job with these sbatch options is sent to, if not the default one."""
    chosen = option_value(options, "clusters", "M") or option_value(options, "cluster")
    return chosen or os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")


def find(script: Path, clusters: str | None) -> list[Job]:
    """This user's jobs of a batch script that have not ended, oldest first."""
    if not is_installed():
        return []
    whose = f"--user={os.getuid()}"
    listing = ask("squeue", *_on(clusters), whose, "--all", "--format=%F|%T|%o")
    jobs, cluster = set(), None
    for line in listing.splitlines():
        if line.startswith("CLUSTER: "):
            cluster = line.split()[1]
        row = line.split("|", 2)
        if len(row) == 3 and _is_file(row[2], script) and row[1] not in (*ENDED, "COMPLETING"):
            jobs.add(Job(row[0], cluster))
    return sorted(jobs, key=lambda job: int(job.id))


def job_state(job: Job, name: str, script: Path) -> JobState | None:
    """What Slurm says of a job, or None if it has forgotten it.

    Ids are reused, so the job must also have this name or this script.
    """
    if not is_installed():
        return None
    which = *_on(job.cluster), f"--jobs={job.id}", "--noheader"
    try:
        shown = "--all", "--states=all", "--array", "--format=%T|%R|%L|%P|%j|%o"
        listing = ask("squeue", *which, *shown)
    except ClusterError as error:
        if "Invalid job id" not in str(error):
            raise
        listing = ""
    rows = [line.strip().split("|", 5) for line in listing.splitlines() if line.count("|") >= 5]
    if rows := [row for row in rows if row[4] == name or _is_file(row[5], script)]:
        state, place, time_left, partition, *_ = min(
            rows, key=lambda row: (row[0] != "RUNNING", row[0] != "PENDING")
        )
        reason = in_plain_words(place) if state == "PENDING" else ""
        return JobState(dict(Counter(row[0] for row in rows)), place, time_left, reason, partition)
    try:
        columns = "--allocations", "--parsable2", "--format=State"
        history = _run(["sacct", *which, f"--name={name}", *columns])
    except OSError:  # Many clusters keep no accounting database.
        return None
    states = Counter(line.split()[0] for line in history.splitlines() if line.strip())
    # Accounting can lag, and a job that has left the queue is over whatever it says.
    ended = {state: count for state, count in states.items() if state in ENDED}
    return JobState(ended) if ended else None


def cancel(job: Job, *, pending_only: bool = False) -> None:
    """A job that has ended meanwhile is no error."""
    only = ["--state=PENDING"] if pending_only else []
    try:
        ask("scancel", *_on(job.cluster), "--quiet", *only, job.id)
    except ClusterError as error:
        # With --state, scancel fails without a word on a job that is completing or over.
        if not re.search("^scancel failed$|already complet|Invalid job id", str(error)):
            raise


def allocated_hosts() -> list[str]:
    """The hosts of the job that this process runs in, the batch script's own first."""
    hosts = ask("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()
    return sorted(hosts, key=lambda host: host != os.environ.get("SLURMD_NODENAME"))


def ask(*command: str) -> str:
    """The output of a command that is safe to repeat."""
    deadline = time.monotonic() + COMMAND_SECONDS
    for pause in PAUSES:
        try:
            return _run(command)
        except NoAnswerError:
            if time.monotonic() > deadline:
                raise
            time.sleep(pause)
    return _run(command)


def _run(
    command: Sequence[str], folder: Path | None = None, environment: dict[str, str] | None = None
) -> str:
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            cwd=folder,
            env=environment or _environment(),
        )
    except subprocess.TimeoutExpired:
        raise NoAnswerError(f"{command[0]} did not answer in {COMMAND_SECONDS} s") from None
    if result.returncode:
        words = result.stderr.strip() or result.stdout.strip() or f"{command[0]} failed"
        passing = result.returncode < 0 or PASSING_ERRORS.search(words)
        raise (NoAnswerError if passing else ClusterError)(words)
    return result.stdout


def _environment() -> dict[str, str]:
    # Inside an allocation, that allocation's sizes would leak into a new job's steps.
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(CONNECTION) or not name.startswith(("SLURM_", *COMMAND_DEFAULTS))
    }


def _on(clusters: str | None) -> list[str]:
    return [f"--clusters={clusters}"] if clusters else []


def _is_file(shown: str, script: Path) -> bool:
    """By name alone: to look at another job's file could hang on its file system."""
    return shown.strip() in (os.path.abspath(script), os.path.realpath(script))  # noqa: PTH100
