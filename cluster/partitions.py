"""Whether a job fits the cluster's nodes. Slurm queues many that do not, and never starts them."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from cluster import slurm
from cluster.batch_script import option_value, parse_time

MEGABYTES = {"K": 2**-10, "": 1, "M": 1, "G": 2**10, "T": 2**20}


class Nodes(NamedTuple):
    """`number` nodes of one kind in one partition, which limits a job's seconds and nodes."""

    partition: str
    number: int
    cpus: int
    megabytes: int
    gpus: int
    seconds: float
    most_nodes: float


def why_too_large(options: Sequence[str], placed_in: str | None = None) -> str | None:
    """Which key asks for more than there is, given a job's sbatch options. None if in doubt.

    placed_in: the partitions of a job that Slurm has taken and says it cannot run. Before that, a
    site may yet move the job or lift its limits, so only the nodes' hardware counts.
    """
    named = placed_in or option_value(options, "partition", "p") or os.getenv("SBATCH_PARTITION")
    kinds = _nodes(slurm.clusters_asked(options))
    if named:
        kinds = [kind for kind in kinds if kind.partition in named.split(",")]
    if not kinds:
        return None
    where = f"partition {named}" if named else "this cluster"
    cpus = _number(option_value(options, "cpus-per-task", "c"))
    per_cpu = option_value(options, "mem-per-cpu")
    memory = cpus * _megabytes(per_cpu) if per_cpu else _megabytes(option_value(options, "mem"))
    gpus = _number((option_value(options, "gpus-per-node") or "").rpartition(":")[2])
    memory_key = "task_memory" if option_value(options, "array") else "memory"
    for key, field, asked, unit in (
        ("cpus", "cpus", cpus, " cores"),
        ("memory_per_cpu" if per_cpu else memory_key, "megabytes", memory, "M"),
        ("gpus", "gpus", gpus, " GPUs"),
    ):
        most = max(getattr(kind, field) for kind in kinds)
        kinds = [kind for kind in kinds if getattr(kind, field) >= asked]
        if not kinds:
            return (
                f"{key}: the job asks for {asked:.0f}{unit} on a node, and the most that "
                f"{where} can give it is {most}{unit}"
            )
    nodes = _number(option_value(options, "nodes", "N"))
    most = max(sum(k.number for k in kinds if k.partition == kind.partition) for kind in kinds)
    if nodes > most:
        return f"nodes: the job asks for {nodes}, and {where} has {most} that are large enough"
    if placed_in and nodes > (allowed := max(kind.most_nodes for kind in kinds)):
        return f"nodes: {where} allows a job {allowed}"
    limit = max(kind.seconds for kind in kinds)
    if placed_in and _seconds(option_value(options, "time", "t") or "0") > limit:
        return f"time: {where} allows {limit / 60:.0f} minutes, and the job requeues itself anyway"
    return None


def _nodes(clusters: str | None) -> list[Nodes]:
    where = [f"--clusters={clusters}"] if clusters else []
    try:
        listing = slurm.ask(
            "sinfo", *where, "--all", "--exact", "--noheader", "--format=%R|%D|%c|%m|%G|%l|%s"
        )
    except OSError:
        return []
    kinds = []
    for line in listing.splitlines():
        if len(row := line.strip().split("|")) == 7:
            partition, *sizes, resources, limit, job_size = row
            # As in gpu:4, or gpu:a100:4(S:0-1).
            counts = re.findall(r"\bgpu:(?:[^:,(]+:)*(\d+)(?=[(,]|$)", resources)
            count, cpus, megabytes = map(_number, sizes)
            gpus = sum(map(int, counts))
            limits = _seconds(limit), _number(job_size.rpartition("-")[2]) or float("inf")
            kinds.append(Nodes(partition, count, cpus, megabytes, gpus, *limits))
    return kinds


def _number(text: str | None) -> int:
    return int(found[0]) if (found := re.match(r"\d+", text or "")) else 0


def _megabytes(text: str | None) -> float:
    found = re.match(r"(\d+)([KMGT]?)", (text or "").upper())
    return int(found[1]) * MEGABYTES[found[2]] if found else 0


def _seconds(text: str) -> float:
    with suppress(ValueError):
        return parse_time(text)
    return float("inf")
