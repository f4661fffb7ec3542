"""Submitting a sweep to Slurm, and cancelling it."""

import socket
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from cluster import slurm
from cluster.batch_script import JobRequest, batch_script, job_name, parse_time
from envs.atomic import write_text
from envs.errors import InputError
from rl_platform.jobs.execution import refuse_oversized
from rl_platform.jobs.job_record import JobRecord, refuse_active_job, slurm_folder
from rl_platform.jobs.profile import Profile
from tuning.locks import is_held
from tuning.sweeps.folder import SweepFolder
from tuning.sweeps.freezing import claimed, freeze, pending_trials
from tuning.sweeps.plan import Plan
from tuning.sweeps.trial import Trial

CANCEL_SECONDS = 90


def job_script(plan: Plan, path: Path, profile: Profile, array: bool) -> str | None:
    """The sbatch script for what is left of the sweep, or None if nothing is. Writes nothing."""
    folder = SweepFolder(path)
    if "\\" in str(folder.path):
        raise InputError(f"{folder.path}: Slurm cannot write a log to a path with a backslash")
    trials = pending_trials(plan, folder)
    if not trials:
        return None
    gpus = int((profile.gpus or "0").rpartition(":")[2])
    if array:
        _refuse_for_array(trials)
        refuse_oversized(trials, 1, gpus, "an array task")
    else:
        refuse_oversized(trials, profile.nodes * profile.cpus, profile.nodes * gpus, "the job")
    request = JobRequest(
        name=plan.definition.header.name,
        seconds=parse_time(profile.time),
        nodes=1 if array else profile.nodes,
        cpus=1 if array else profile.cpus,
        memory=(profile.task_memory if array else profile.memory).upper(),
        gpus=profile.gpus if gpus else None,
        account=profile.account,
        partition=profile.partition,
        array=len(_tasks(trials, profile)) if array else 0,
        array_limit=profile.max_running_tasks,
        requeues=profile.requeues,
        modules=profile.modules,
        setup=profile.setup,
        options=profile.options,
    )
    # -P keeps the working directory off Python's path.
    command = [sys.executable, "-P", "-m", "rl_platform.sweeps", str(folder.path)]
    return batch_script(request, command)


def submit_sweep(plan: Plan, path: Path, profile: Profile, array: bool) -> JobRecord | None:
    """Freeze the sweep and queue its job. None if the sweep is already complete."""
    job_script(plan, path, profile, array)  # Bad input is refused before the folder is made.
    if not slurm.is_installed():
        raise InputError("sbatch is not on PATH: submit from a login node, or run `sweep` here")
    refuse_active_job(path)
    with claimed(path):
        refuse_active_job(path)
        script = job_script(plan, path, profile, array)
        if script is None:
            return None
        folder = freeze(plan, path)
        file = slurm_folder(folder.path) / "job.sh"
        file.parent.mkdir(exist_ok=True)
        write_text(file, script)
        record = JobRecord(
            id=slurm.submit(file, array),
            name=job_name(folder.name),
            login_host=profile.login_host or socket.getfqdn(),
            tasks=_tasks(folder.unsettled(), profile) if array else [],
        )
        record.save(folder.path)
    return record


def cancel_sweep(folder: SweepFolder) -> bool:
    """Have the trials checkpoint and stop, and wait for that. False if nothing was running."""
    record = JobRecord.load(folder.path)

    def job_is_active() -> bool:
        return record is not None and record.state(folder.path).active

    if not job_is_active() and not is_held(folder.lock):
        return False
    deadline = time.monotonic() + CANCEL_SECONDS
    while (queued := job_is_active()) or is_held(folder.lock):
        folder.request_stop()  # Again each time: a job that is just starting clears it.
        late = time.monotonic() > deadline
        if record and queued:
            slurm.cancel(record.id, pending_only=not late)
        if time.monotonic() > deadline + CANCEL_SECONDS:
            raise TimeoutError(f"{folder.path}: asked to stop, but still running")
        time.sleep(2)
    return True


def _tasks(trials: Sequence[Trial], profile: Profile) -> list[list[str]]:
    """One trial a task, unless there are more trials than an array may have tasks."""
    count = min(len(trials), profile.max_tasks)
    return [[trial.name for trial in trials[index::count]] for index in range(count)]


def _refuse_for_array(trials: Sequence[Trial]) -> None:
    for trial in trials:
        if trial.search:
            raise InputError(f"{trial.arm}: a search needs one driver; submit it without --array")
        if len(trial.bundles) > 1:
            raise InputError(
                f"{trial.arm}: env_runners and learners need Ray; submit it without --array"
            )
