"""Submitting a sweep to Slurm, and cancelling it."""

import socket
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from cluster import slurm
from cluster.batch_script import (
    PAUSES,
    JobRequest,
    batch_script,
    directives_of,
    option_value,
    parse_time,
)
from cluster.errors import ClusterError, NoAnswerError
from cluster.partitions import why_too_large
from cluster.reasons import keys_to_change, why_hopeless
from envs.errors import InputError
from envs.files.atomic import write_text
from envs.files.locks import is_held
from rl_platform.jobs.driving import refuse_oversized
from rl_platform.jobs.job_record import (
    RECORD,
    JobRecord,
    forget_unconfirmed,
    refuse_active_job,
    script_path,
    slurm_folder,
)
from rl_platform.jobs.profile import Profile
from tuning.sweeps.planning.freezing import claimed, freeze, pending_trials
from tuning.sweeps.planning.plan import Plan
from tuning.sweeps.store.folder import SweepFolder
from tuning.sweeps.store.trial import Trial

CANCEL_SECONDS = 90
POLL_SECONDS = 2
#: A site's epilog can take minutes, which `cancel` does not sit out.
CLEANING_POLLS = 8
HOW_TO_CHANGE = "Change the profile, or use --slurm KEY=VALUE."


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
    memory, memory_per_cpu = profile.memory_request(array)
    request = JobRequest(
        name=plan.definition.header.name,
        seconds=parse_time(profile.time),
        nodes=1 if array else profile.nodes,
        cpus=1 if array else profile.cpus,
        memory=memory,
        memory_per_cpu=memory_per_cpu,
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
    # Bad input is refused before the folder is made.
    script = job_script(plan, path, profile, array)
    if not slurm.is_installed():
        raise InputError("sbatch is not on PATH: submit from a login node, or run `sweep` here")
    refuse_active_job(path)
    if script and (cause := why_too_large(directives_of(script))):
        raise InputError(f"{cause}. {HOW_TO_CHANGE}")
    with claimed(path):
        refuse_active_job(path)
        script = job_script(plan, path, profile, array)
        if script is None:
            return None
        folder = freeze(plan, path)
        slurm_folder(folder.path).mkdir(exist_ok=True)
        write_text(script_path(folder.path), script)
        options = directives_of(script)
        unconfirmed = JobRecord(
            id="",
            name=str(option_value(options, "job-name", "J")),
            login_host=profile.login_host or socket.getfqdn(),
            tasks=_tasks(folder.unsettled(), profile) if array else [],
            cluster=slurm.clusters_asked(options),
        )
        record = _queue(folder.path, unconfirmed)
        _withdraw_if_hopeless(folder.path, record, options)
    return record


def _queue(sweep: Path, unconfirmed: JobRecord) -> JobRecord:
    """Submit the script exactly once, though sbatch may accept it and still report a failure."""
    unconfirmed.save(sweep)
    script, pauses = script_path(sweep), list(PAUSES)
    while True:
        try:
            return unconfirmed.confirm(sweep, slurm.submit(script))
        except NoAnswerError as error:
            doubt = (
                f"{error}\nThe job may be in the queue: `status` or `submit` will find it there."
            )
        except ClusterError as error:
            forget_unconfirmed(sweep)
            if keys := keys_to_change(str(error)):
                raise InputError(f"{error}\nCheck {keys}. {HOW_TO_CHANGE}") from None
            raise
        if not pauses:
            raise ClusterError(doubt)
        time.sleep(pauses.pop(0))
        try:
            if jobs := slurm.find(script, unconfirmed.cluster):
                return unconfirmed.confirm(sweep, jobs[0])
        except ClusterError:
            raise ClusterError(doubt) from None


def _withdraw_if_hopeless(sweep: Path, record: JobRecord, options: Sequence[str]) -> None:
    try:
        state = record.state(sweep)
    except ClusterError:
        return
    if state.states.keys() != {"PENDING"}:
        return
    # With several partitions, Slurm's reason may hold for only one of them.
    cause = None if "," in state.partition else why_hopeless(state.place)
    if cause or "Partition" in state.place:  # By itself, that can mean that nodes are down.
        cause = why_too_large(options, state.partition) or cause
    if cause:
        slurm.cancel(record.job)
        raise InputError(
            f"Slurm would never start this job {state.place}: {cause}. {HOW_TO_CHANGE}"
        )


def cancel_sweep(folder: SweepFolder) -> bool:
    """Have the trials checkpoint and stop, and wait for that. False if nothing was running."""
    folder.check()
    JobRecord.adopt(folder.path)
    record = JobRecord.read(folder.path, RECORD)

    def job_state() -> slurm.JobState:
        return record.state(folder.path) if record else slurm.JobState({})

    if not (state := job_state()).active and not is_held(folder.lock):
        return False
    if record and state.active:
        # A duplicate job, which sbatch accepted late, would take over.
        for job in slurm.find(script_path(folder.path), record.cluster):
            if job.id != record.id:
                slurm.cancel(job)
    deadline, cleaning = time.monotonic() + CANCEL_SECONDS, 0
    while (held := is_held(folder.lock)) or state.active:
        folder.request_stop()  # Again each time: a job that is just starting clears it.
        late = time.monotonic() > deadline
        if record and state.active:
            # A job that is completing may be on its way back into the queue.
            slurm.cancel(record.job, pending_only=not (late or state.completing))
        cleaning += state.completing and not held
        if cleaning > CLEANING_POLLS:
            break
        if time.monotonic() > deadline + CANCEL_SECONDS:
            raise TimeoutError(f"{folder.path}: asked to stop, but still running")
        time.sleep(POLL_SECONDS)
        state = job_state()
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
