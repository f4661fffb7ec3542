"""What one Ray node may use. Left to itself, Ray counts the machine and not the allocation."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

MIB = 2**20
SMALLEST_OBJECT_STORE = 80 * MIB
LARGEST_OBJECT_STORE = 2048 * MIB
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@dataclass(frozen=True)
class NodeResources:
    """memory is in bytes. Ray detects whatever is None."""

    cpus: int
    gpus: int | None = None
    memory: int | None = None

    @classmethod
    def here(cls, cpus: int | None = None, environment: Mapping[str, str] = os.environ) -> Self:
        """This node's share of the Slurm allocation, or else the cores this process may use."""
        if "SLURM_CPUS_ON_NODE" not in environment:
            return cls(cpus or _usable_cores())
        allocated = int(environment.get("SLURM_CPUS_PER_TASK") or environment["SLURM_CPUS_ON_NODE"])
        megabytes = int(environment.get("SLURM_MEM_PER_NODE", 0)) or allocated * int(
            environment.get("SLURM_MEM_PER_CPU", 0)
        )
        gpus = int(environment.get("SLURM_GPUS_ON_NODE", 0))
        return cls(cpus or allocated, gpus, megabytes * MIB or None)

    def ray_options(self) -> list[str]:
        """The options of `ray start` that hold it to these resources."""
        store = LARGEST_OBJECT_STORE
        if self.memory is not None:
            store = min(store, self.memory // 5)
        if Path("/dev/shm").is_dir():
            shared = os.statvfs("/dev/shm")
            store = min(store, shared.f_bavail * shared.f_frsize // 2)
        store = max(store, SMALLEST_OBJECT_STORE)
        options = [f"--num-cpus={self.cpus}", f"--object-store-memory={store}"]
        if self.gpus is not None:
            options.append(f"--num-gpus={self.gpus}")
        if self.memory is not None:
            options.append(f"--memory={max(self.memory - store, MIB)}")
        return options


def one_thread_each() -> dict[str, str]:
    """The environment of a process that was given one core: torch, BLAS and Numba obey it."""
    return dict.fromkeys(THREAD_VARIABLES, "1")


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores or 1, int(quota) // int(period)))
    except (OSError, ValueError):  # No container, or one whose quota is "max".
        return cores or 1
