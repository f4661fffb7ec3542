"""The sbatch script that keeps a resumable command going through time limits and crashes."""

import itertools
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
MEMORY_OPTIONS = ("mem", "mem-per-cpu", "mem-per-gpu")
#: The waits before each new try of one of Slurm's commands, in seconds.
PAUSES = (1, 3, 9)

SUPERVISOR = """\
# Slurm sends USR1 to this shell before the time limit, and TERM when the job is cancelled.
driver= warned= cancelled=
trap 'warned=1; [[ -n $driver ]] && kill -USR1 "$driver"' USR1
trap 'cancelled=1; [[ -n $driver ]] && kill -TERM "$driver"' TERM
trap 'echo $? >>"$records/${{SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}}.exit"' EXIT
records=$PWD
{environment}
export {threads}
# The user's defaults for these commands could make them pass over this job.
unset "${{!SCANCEL_@}}" "${{!SCONTROL_@}}" "${{!SQUEUE_@}}" "${{!SRUN_@}}" SLURM_CLUSTERS
insist() {{
    for pause in {pauses}; do
        "$@" || [[ -n $cancelled ]] && return
        sleep "$pause"
    done
    "$@"
}}
{guard}status={requeue_code}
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

((status > 128)) && {when_killed}status={requeue_code}
if [[ -n $cancelled ]]; then
    status={cancel_code}
elif ((status == {cancel_code})); then
    insist scancel "{job}"
elif ((status == {requeue_code})); then
    if ((${{SLURM_RESTART_COUNT:-0}} < {requeues})); then
        echo "Going back into the queue."
        insist scontrol requeue "{job}" && trap - EXIT && exit 0
    fi
    echo "Not requeued. Submit it again to go on."
fi
exit "$status"
"""

GUARD = """\
# With --no-kill, Slurm can leave the job running without this script's node. Others look out.
guard() {{
    while sleep {seconds}; do
        nodes=$(squeue --noheader --jobs="$SLURM_JOB_ID" --states=RUNNING --format=%N) &&
            [[ -n $nodes ]] && hosts=$(scontrol show hostnames "$nodes") || continue
        grep -qxF "$1" <<<"$hosts" && continue
        if ((${{SLURM_RESTART_COUNT:-0}} < {requeues})); then
            scontrol requeue "$SLURM_JOB_ID"
        else
            scancel "$SLURM_JOB_ID"
        fi && return
    done
}}
srun --overlap --no-kill --nodes={guards} --ntasks={guards} --exclude="$SLURMD_NODENAME" \\
    --mem=0 --gres=none --export=ALL --job-name=guard --input=none --output=/dev/null \\
    bash -c "$(declare -f guard); guard $SLURMD_NODENAME" &>/dev/null &
"""
GUARD_SECONDS = 30
MOST_GUARDS = 2


@dataclass(frozen=True)
class JobRequest:
    """cpus, memory and gpus are per node. array: the number of tasks, or 0 for a single job.

    At most one of memory and memory_per_cpu is given. setup is shell code, and options are
    sbatch's own; both go into the script as they are.
    """

    name: str
    seconds: int
    nodes: int
    cpus: int
    memory: str | None = None
    memory_per_cpu: str | None = None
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
    guards = min(request.nodes - 1, MOST_GUARDS)
    guard = GUARD.format(seconds=GUARD_SECONDS, guards=guards, requeues=request.requeues)
    body = SUPERVISOR.format(
        guard=guard if guards else "",
        environment="".join(f"{line}\n" for line in environment),
        threads=" ".join(f"{name}={count}" for name, count in one_thread_each().items()),
        command=shlex.join(command),
        attempts=RESTARTS + 1,
        requeue_code=REQUEUE_CODE,
        cancel_code=CANCEL_CODE,
        requeues=request.requeues,
        pauses=" ".join(map(str, PAUSES)),
        # A task that is killed again and again is too large. A driver is light, so blame its node.
        when_killed="[[ -n $warned ]] && " if request.array else "",
        # The last task's own id is also the whole array's.
        job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if request.array else "$SLURM_JOB_ID",
    )
    # Only a login shell is sure to have `module`.
    shell = "#!/bin/bash -l" if request.modules else "#!/bin/bash"
    return "\n".join([shell, *(f"#SBATCH {line}" for line in _directives(request)), "", body])


def directives_of(script: str) -> list[str]:
    """A batch script's options, as arguments of sbatch."""
    head = itertools.takewhile(lambda line: line.startswith("#"), script.splitlines())
    lines = [line.removeprefix("#SBATCH ") for line in head if line.startswith("#SBATCH ")]
    return [word for line in lines for word in option_words(line)]


def option_words(line: str) -> list[str]:
    """As sbatch reads a directive: with a shell's quotes, and a comment from any # outside them."""
    return shlex.split(line, comments=True)


def option_value(arguments: Sequence[str], name: str, letter: str | None = None) -> str | None:
    """The value that the last of sbatch's arguments to do so gives an option."""
    value = None
    for word, following in itertools.zip_longest(arguments, arguments[1:]):
        if word == f"--{name}" or (letter and word == f"-{letter}"):
            value = following
        elif word.startswith(f"--{name}="):
            value = word.partition("=")[2]
        elif letter and word.startswith(f"-{letter}"):
            value = word[2:]
    return value


def _directives(request: JobRequest) -> list[str]:
    given = [word for option in request.options for word in option_words(option)]
    # sbatch refuses two ways to ask for memory, so the user's own replaces ours.
    own_memory = any(option_value(given, name) for name in MEMORY_OPTIONS)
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
        "mem": None if own_memory else request.memory,
        "mem-per-cpu": None if own_memory else request.memory_per_cpu,
        "gpus-per-node": request.gpus,
        "output": log_pattern(bool(request.array)),
        "open-mode": "append",
        "signal": f"B:USR1@{min(WARNING_SECONDS, request.seconds // 4)}",
    }
    directives = [f"--{key}={value}" for key, value in values.items() if value is not None]
    # --no-kill: the job goes on when one of its other nodes fails.
    return [*directives, "--requeue", "--no-kill", *request.options]
