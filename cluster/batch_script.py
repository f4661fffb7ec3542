"""The sbatch script that keeps a resumable command going through time limits and crashes."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from cluster.resources import one_thread_each

#: The command exits with this to go back into the queue (EX_TEMPFAIL).
REQUEUE_CODE = 75
#: The command exits with this when its user asked it to stop; the job then ends as cancelled.
CANCEL_CODE = 76
WARNING_SECONDS = 180
RESTARTS = 3

SUPERVISOR = """\
# Slurm sends USR1 to this shell before the time limit, and TERM when the job is cancelled.
driver= warned= cancelled=
trap 'warned=1; [[ -n $driver ]] && kill -USR1 "$driver"' USR1
trap 'cancelled=1; [[ -n $driver ]] && kill -TERM "$driver"' TERM
trap 'echo $? >>"$records/${{SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}}.exit"' EXIT
records=$PWD
{environment}
export {threads}
status={requeue_code}
for attempt in {{1..{attempts}}}; do
    [[ -n $warned$cancelled ]] && break
    {command} &
    driver=$!
    # A trapped signal ends `wait` early.
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
    status=$? driver=
    ((status > 128)) || break
    echo "The driver was ended by signal $((status - 128))."
done

[[ -n $warned ]] && ((status > 128)) && status={requeue_code}
if [[ -n $cancelled ]]; then
    status={cancel_code}
elif ((status == {cancel_code})); then
    scancel "{job}"
elif ((status == {requeue_code})); then
    if ((${{SLURM_RESTART_COUNT:-0}} < {requeues})); then
        echo "Going back into the queue."
        scontrol requeue "{job}" && trap - EXIT && exit 0
    fi
    echo "Not requeued. Submit it again to go on."
fi
exit "$status"
"""


@dataclass(frozen=True)
class JobRequest:
    """cpus, memory and gpus are per node. array: the number of tasks, or 0 for a single job.

    setup is shell code, and options are sbatch's own; both go into the script as they are.
    """

    name: str
    seconds: int
    nodes: int
    cpus: int
    memory: str
    gpus: str | None = None
    account: str | None = None
    partition: str | None = None
    array: int = 0
    array_limit: int | None = None
    requeues: int = 0
    modules: Sequence[str] = ()
    setup: str = ""
    options: Sequence[str] = ()


def job_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9._]+", "-", text).strip("-")[:60] or "job"


def log_pattern(array: bool) -> str:
    return "%A_%a.log" if array else "%j.log"


def parse_time(text: str) -> int:
    """The seconds in one of Slurm's ways to write a time limit."""
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,7}(?::\d\d?){0,2})", text.strip())
    if not match:
        raise ValueError(f"'{text}' is not a time limit such as 90, 3:00:00 or 1-12:00:00")
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(p * unit for p, unit in zip(parts, units, strict=False))


def batch_script(request: JobRequest, command: Sequence[str]) -> str:
    """The command must checkpoint on USR1 and exit with `REQUEUE_CODE` if it has more to do."""
    environment = [f"module load {shlex.join(request.modules)}"] if request.modules else []
    environment += request.setup.strip().splitlines()
    if environment:
        environment = ["", "set -e", *environment, "set +e"]
    body = SUPERVISOR.format(
        environment="".join(f"{line}\n" for line in environment),
        threads=" ".join(f"{name}={count}" for name, count in one_thread_each().items()),
        command=shlex.join(command),
        attempts=RESTARTS + 1,
        requeue_code=REQUEUE_CODE,
        cancel_code=CANCEL_CODE,
        requeues=request.requeues,
        # The last task's own id is also the whole array's.
        job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if request.array else "$SLURM_JOB_ID",
    )
    # Only a login shell is sure to have `module`.
    shell = "#!/bin/bash -l" if request.modules else "#!/bin/bash"
    return "\n".join([shell, *(f"#SBATCH {line}" for line in _directives(request)), "", body])


def _directives(request: JobRequest) -> list[str]:
    minutes, seconds = divmod(request.seconds, 60)
    limit = f"%{request.array_limit}" if request.array_limit else ""
    values = {
        "job-name": job_name(request.name),
        "account": request.account,
        "partition": request.partition,
        "time": f"{minutes // 60}:{minutes % 60:02}:{seconds:02}",
        "array": f"0-{request.array - 1}{limit}" if request.array else None,
        "nodes": request.nodes,
        "ntasks-per-node": 1,
        "cpus-per-task": request.cpus,
        "mem": request.memory,
        "gpus-per-node": request.gpus,
        "output": log_pattern(bool(request.array)),
        "open-mode": "append",
        "signal": f"B:USR1@{min(WARNING_SECONDS, request.seconds // 4)}",
    }
    directives = [f"--{key}={value}" for key, value in values.items() if value is not None]
    # --no-kill: the job goes on when one of its other nodes fails.
    return [*directives, "--requeue", "--no-kill", *request.options]
