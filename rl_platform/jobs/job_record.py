"""The Slurm job that a sweep folder was last submitted as."""

from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from cluster import slurm
from cluster.batch_script import CANCEL_CODE
from envs.errors import InputError
from envs.formats import Format

JOB_FORMAT = Format("rl-platform/job", 1)


def slurm_folder(sweep: Path) -> Path:
    """Holds the script, the record and the logs."""
    return sweep / "slurm"


@dataclass(frozen=True)
class JobRecord:
    """tasks: the names of each array task's trials; empty for a job with a Ray cluster."""

    id: str
    name: str
    login_host: str
    tasks: list[list[str]]

    def save(self, sweep: Path) -> None:
        JOB_FORMAT.write(slurm_folder(sweep) / "job.json", asdict(self))

    @classmethod
    def load(cls, sweep: Path) -> Self | None:
        path = slurm_folder(sweep) / "job.json"
        if not path.is_file():
            return None
        try:
            return cls(**JOB_FORMAT.read(path))
        except TypeError as error:
            raise InputError(f"{path}: damaged ({error})") from None

    def log(self, sweep: Path) -> Path:
        return slurm_folder(sweep) / (f"{self.id}_*.log" if self.tasks else f"{self.id}.log")

    def state(self, sweep: Path) -> slurm.JobState:
        """From Slurm while it remembers, and then from the exit codes that the script left."""
        if known := slurm.job_state(self.id, self.name):
            return known
        exits = slurm_folder(sweep) / f"{self.id}.exit"
        codes = exits.read_text().split() if exits.exists() else []
        meanings = {"0": "COMPLETED", str(CANCEL_CODE): "CANCELLED"}
        return slurm.JobState(dict(Counter(meanings.get(code, "FAILED") for code in codes)))


def refuse_active_job(sweep: Path) -> None:
    """A job that waits in the queue holds no lock yet, but the folder is its own."""
    record = JobRecord.load(sweep)
    if record and record.state(sweep).active:
        raise InputError(
            f"{sweep}: Slurm job {record.id} is running this sweep, or waiting to; "
            "see `status` and `cancel`"
        )
