"""Polling a sweep, at little cost to the file system and to Slurm."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster.dashboard import Dashboard, access_folder
from envs.errors import InputError
from envs.files.locks import is_held
from rl_platform.jobs.job_record import JobRecord, job_summary
from rl_platform.reports.comparisons import Comparison, find_comparisons
from tuning.sweeps.results.records import Record, read_record
from tuning.sweeps.store.folder import SETTLED, State, SweepFolder, TrialStatus

POLL_SECONDS = 2
#: Polling may take this share of the time, so a large sweep is polled less often.
POLL_SHARE = 0.05
#: Slurm's manual asks that it be polled rarely.
SLURM_SECONDS = 30


@dataclass(frozen=True)
class Glance:
    """A sweep at one moment. active: something is running the sweep, or is queued to."""

    statuses: list[TrialStatus]
    job: dict[str, Any] | None
    active: bool


@dataclass(frozen=True)
class Panel:
    """The trials of one problem that have one fleet size."""

    comparison: Comparison
    fleet: int

    @property
    def records(self) -> list[Record]:
        return [r for c in self.comparison.contenders for r in c.trials_at(self.fleet)]

    @property
    def running(self) -> bool:
        return any(record.state == State.RUNNING for record in self.records)


class Watcher:
    """A settled trial is read once, and any other's run only when its progress has changed."""

    def __init__(self, path: Path) -> None:
        self.folder = SweepFolder(path)
        self.folder.check()
        self._frozen_at = self.folder.file.stat().st_mtime_ns
        self._settled: dict[str, TrialStatus] = {}
        self._records: dict[str, tuple[Any, Record]] = {}
        self._job: dict[str, Any] | None = None
        self._busy: bool | None = None
        self._slurm_due, self._slurm_wait = 0.0, 0.0

    def glance(self) -> Glance:
        if (frozen_at := self.folder.file.stat().st_mtime_ns) != self._frozen_at:
            # It was submitted again, perhaps with more trials.
            self.folder, self._frozen_at = SweepFolder(self.folder.path), frozen_at
            self._settled, self._busy = {}, None
        statuses = [self._settled.get(t.name) or self.folder.status(t) for t in self.folder.trials]
        self._settled = {s.trial.name: s for s in statuses if s.state in SETTLED}
        running = any(status.state == State.RUNNING for status in statuses)
        busy = running or is_held(self.folder.lock)
        job = self._recent_job(busy)
        return Glance(statuses, job, busy or bool(job and job["active"]))

    def submission(self, glance: Glance) -> JobRecord | None:
        """The job that runs the sweep, or is queued to."""
        return JobRecord.load(self.folder.path) if glance.job and glance.job["active"] else None

    def ray(self, glance: Glance) -> Dashboard | None:
        """Ray's dashboard, while a driver runs. One that was killed leaves its address behind."""
        record, states = self.submission(glance), glance.job["states"] if glance.job else ()
        driven = (not record.tasks and "RUNNING" in states) if record else glance.active
        return Dashboard.load(access_folder(self.folder.path)) if driven else None

    def panels(self, glance: Glance) -> list[Panel]:
        """Those in which a trial has begun, in the sweep's order."""
        records = [record for status in glance.statuses if (record := self._record(status))]
        panels = [
            Panel(comparison, fleet)
            for comparison in find_comparisons(self.folder, records)
            for fleet in comparison.trial_fleets
        ]
        return [p for p in panels if any(record.state != State.WAITING for record in p.records)]

    def _record(self, status: TrialStatus) -> Record | None:
        stage = status.state, status.progress.steps, len(status.progress.starts)
        known_stage, record = self._records.get(status.trial.name, (None, None))
        if stage != known_stage:
            try:
                record = read_record(self.folder, status)
            except InputError:  # `report` names the damage.
                return None
            self._records[status.trial.name] = stage, record
        return record

    def _recent_job(self, busy: bool) -> dict[str, Any] | None:
        # When work starts or stops, the job's state is about to change too.
        if busy != self._busy:
            self._busy, self._slurm_due, self._slurm_wait = busy, 0, 4
        if time.monotonic() >= self._slurm_due:
            self._job = job_summary(self.folder.path, self._job)
            self._slurm_due = time.monotonic() + self._slurm_wait
            self._slurm_wait = min(2 * self._slurm_wait, SLURM_SECONDS)
        return self._job


def busiest(panels: list[Panel], most: int) -> list[Panel]:
    """At most so many, in their order. Those with running trials are chosen first."""
    chosen = sorted(range(len(panels)), key=lambda place: not panels[place].running)[:most]
    return [panels[place] for place in sorted(chosen)]


def pause_after(cpu_seconds: float) -> float:
    """How long to wait after a poll that took so long."""
    return min(max(POLL_SECONDS, cpu_seconds / POLL_SHARE), 60)
