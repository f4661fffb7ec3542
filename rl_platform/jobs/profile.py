"""Site profiles: what a cluster's jobs ask for, from a bundled name or a YAML file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, field_validator

import cluster
from cluster.batch_script import option_words, parse_time
from envs.core.settings import Settings
from envs.errors import InputError
from envs.files.documents import locate, read_document
from envs.files.formats import Format

PROFILE_FORMAT = Format("rl-platform/profile", 1)
BUNDLED = Path(cluster.__file__).parent / "profiles"
SHORTEST_SECONDS = 120
#: The sbatch options with which a sweep's job cannot work, and what to do in their place.
REFUSED_OPTIONS = {
    "--array": "use `submit --array`",
    "--test-only": "use `submit --dry-run`",
    "--wait": "use `status`",
    "--wrap": "use `setup`",
}


def _shaped(pattern: str, example: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected something like {example} (got {text!r:.60})")
        return text

    return AfterValidator(check)


Name = Annotated[str, _shaped(r"[\w.,@:+-]+", "a-name")]
Memory = Annotated[str, _shaped(r"(?i)0|\d+[MGT]B?|\d{3,}", "8G or 1500M")]
Gpus = Annotated[str, _shaped(r"([\w.-]+:)?\d+", "1 or a100:2")]
Option = Annotated[str, _shaped(r"--[a-z][^\n\r]*", "--qos=long")]


class Profile(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    account: Name | None = Field(None, description="the account to charge; by default Slurm's")
    partition: Name | None = Field(None, description="where to queue; by default Slurm's choice")
    time: str = Field(
        "3:00:00", description="the limit of one turn, in any of Slurm's forms; 2 minutes or more"
    )
    nodes: int = Field(1, ge=1, le=1000, description="the nodes of the job's Ray cluster")
    cpus: int = Field(4, ge=1, le=10_000, description="cores on each node")
    memory: Memory | None = Field(
        "6G", description="for each node; `none` leaves it to the site, for array tasks too"
    )
    memory_per_cpu: Memory | None = Field(None, description="for each core, in place of `memory`")
    gpus: Gpus | None = Field(None, description="for each node, such as 1 or a100:2")
    task_memory: Memory | None = Field("1G", description="for each task of `submit --array`")
    max_tasks: int = Field(
        1000, ge=1, description="an array's most tasks; past it, each runs several trials in turn"
    )
    max_running_tasks: int | None = Field(
        None, ge=1, description="the array tasks that may run at once; by default all"
    )
    requeues: int = Field(50, ge=0, le=10_000, description="how often the job may queue again")
    modules: tuple[str, ...] = Field((), description="environment modules to load first")
    setup: str = Field("", description="shell code to run next; if it fails, so does the job")
    options: tuple[Option, ...] = Field(
        (),
        description="more sbatch options, which override the other keys but not the log's path; "
        f"{', '.join(REFUSED_OPTIONS)} are refused",
    )
    login_host: Name | None = Field(None, description="the ssh tunnel's host; by default this one")

    @field_validator("time")
    @classmethod
    def _check_time(cls, value: str) -> str:
        if parse_time(value) < SHORTEST_SECONDS:
            raise ValueError(f"Slurm reads '{value}' as under 2 minutes; write H:MM:SS")
        return value

    @field_validator("memory", "memory_per_cpu", "task_memory", mode="before")
    @classmethod
    def _read_none(cls, value: Any) -> Any:
        return None if str(value).strip().lower() in ("", "none", "null") else value

    @field_validator("options")
    @classmethod
    def _check_options(cls, options: tuple[str, ...]) -> tuple[str, ...]:
        for word in (word for option in options for word in option_words(option)):
            if instead := REFUSED_OPTIONS.get(name := word.partition("=")[0]):
                raise ValueError(f"{name} cannot go here; {instead}")
        return options

    def memory_request(self, array: bool) -> tuple[str | None, str | None]:
        """The `memory` and `memory_per_cpu` of the job, or of one of an array's tasks."""
        whole, per_cpu = self.memory, self.memory_per_cpu
        if array and "task_memory" in self.model_fields_set:
            # A task has one core, so its size can be given in the way that the site wants.
            whole, per_cpu = self.task_memory, per_cpu and self.task_memory
        elif array:
            whole = whole and self.task_memory
        return (None, per_cpu.upper()) if per_cpu else (whole and whole.upper(), None)

    @field_validator("modules", "options", mode="before")
    @classmethod
    def _split_words(cls, value: Any) -> Any:
        return value.split() if isinstance(value, str) else value or ()

    @field_validator("setup", mode="before")
    @classmethod
    def _join_lines(cls, value: Any) -> Any:
        return "\n".join(map(str, value)) if isinstance(value, list) else value or ""


def load_profile(reference: str, changes: Mapping[str, Any]) -> Profile:
    bundled = {path.stem: path for path in sorted(BUNDLED.glob("*.yaml"))}
    path = locate("profile", reference, bundled)
    values = PROFILE_FORMAT.body(read_document(path), reference, by_hand=True)
    for given, source in ((values, reference), (changes, "the command line")):
        part = Profile.parse(given, source)
        if part.memory_per_cpu and part.memory and "memory" in given:
            raise InputError(f"{source}: give memory or memory_per_cpu, not both")
    if "memory" in changes:
        values.pop("memory_per_cpu", None)
    return Profile.parse({**values, **changes}, "the command line")
