"""The Slurm job that a sweep folder was last submitted as, and what Slurm says of it."""

from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from cluster import slurm
from cluster.batch_script import CANCEL_CODE, directives_of, option_value
from cluster.errors import ClusterError
from envs.errors import InputError
from envs.files.formats import Format
from rl_platform.terminal.console import notes

#: Version 1 has no `cluster`.
JOB_FORMAT = Format("rl-platform/job", 2)
RECORD = "job.json"
#: The record of a job whose id is not known yet. sbatch's answer can be lost, and `submit` killed.
UNCONFIRMED = "submitting.json"


def slurm_folder(sweep: Path) -> Path:
    """Holds the script, the record and the logs."""
    return sweep / "slurm"


def script_path(sweep: Path) -> Path:
    return slurm_folder(sweep) / "job.sh"


@dataclass(frozen=True)
class JobRecord:
    """tasks: the names of each array task's trials; empty for a job with a Ray cluster.

    cluster: the job's, if not the default one. Until it is confirmed, those that it was sent to.
    """

    id: str
    name: str
    login_host: str
    tasks: list[list[str]]
    cluster: str | None = None

    @property
    def job(self) -> slurm.Job:
        return slurm.Job(self.id, self.cluster)

    def save(self, sweep: Path) -> None:
        JOB_FORMAT.write(slurm_folder(sweep) / (RECORD if self.id else UNCONFIRMED), asdict(self))

    def confirm(self, sweep: Path, job: slurm.Job) -> Self:
        record = replace(self, id=job.id, cluster=job.cluster)
        record.save(sweep)
        forget_unconfirmed(sweep)
        return record

    @classmethod
    def load(cls, sweep: Path) -> Self | None:
        with suppress(OSError):  # The record of an earlier job is still worth showing.
            cls.adopt(sweep)
        return cls.read(sweep, RECORD)

    @classmethod
    def adopt(cls, sweep: Path) -> None:
        """Look in the queue for a job that was submitted and never confirmed."""
        unconfirmed = cls.read(sweep, UNCONFIRMED)
        if unconfirmed and (jobs := slurm.find(script_path(sweep), unconfirmed.cluster)):
            unconfirmed.confirm(sweep, jobs[0])

    @classmethod
    def read(cls, sweep: Path, name: str) -> Self | None:
        path = slurm_folder(sweep) / name
        try:
            body = JOB_FORMAT.read(path)
        except InputError:
            if not path.is_file():
                return None
            raise
        if "cluster" not in body and script_path(sweep).is_file():
            asked = option_value(directives_of(script_path(sweep).read_text()), "clusters")
            # Among several, its id could be another job's.
            body["cluster"] = asked if asked and asked != "all" and "," not in asked else None
        try:
            return cls(**body)
        except TypeError as error:
            raise InputError(f"{path}: damaged ({error})") from None

    def log(self, sweep: Path) -> Path:
        return slurm_folder(sweep) / (f"{self.id}_*.log" if self.tasks else f"{self.id}.log")

    def state(self, sweep: Path) -> slurm.JobState:
        """From Slurm while it remembers, and then from the exit codes that the script left."""
        if known := slurm.job_state(self.job, self.name, script_path(sweep)):
            return known
        exits = slurm_folder(sweep) / f"{self.id}.exit"
        codes = exits.read_text().split() if exits.exists() else []
        if not self.tasks:  # Earlier ones are of turns that Slurm ended, to requeue the job.
            codes = codes[-1:]
        meanings = {"0": "COMPLETED", str(CANCEL_CODE): "CANCELLED"}
        return slurm.JobState(dict(Counter(meanings.get(code, "FAILED") for code in codes)))


def forget_unconfirmed(sweep: Path) -> None:
    (slurm_folder(sweep) / UNCONFIRMED).unlink(missing_ok=True)


def refuse_active_job(sweep: Path) -> None:
    """A job that waits in the queue holds no lock yet, but the folder is its own."""
    try:
        JobRecord.adopt(sweep)
        record = JobRecord.read(sweep, RECORD)
        state = record.state(sweep) if record else slurm.JobState({})
    except ClusterError as error:
        raise ClusterError(f"{sweep}: cannot tell whether its job has ended: {error}") from None
    if record and state.completing:
        raise InputError(f"{sweep}: Slurm is still ending job {record.id}; try again in a moment")
    if record and state.active:
        raise InputError(
            f"{sweep}: Slurm job {record.id} is running this sweep, or waiting to; "
            "see `status` and `cancel`"
        )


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
        state = slurm.JobState({})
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
