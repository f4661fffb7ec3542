"""Slurm's codes for why a job waits, and its refusals, in the words of a site profile."""

import re

#: The first pattern that the code matches applies.
WAITING = {
    "None|WaitingForScheduling": "the scheduler has not looked at it yet",
    "Priority": "jobs with a higher priority are ahead of it",
    "Resources": "it is next, once enough cores and memory are free",
    "BeginTime": "its earliest start has not come; a requeued job waits a moment",
    "Cleaning|Prolog": "Slurm is preparing its nodes",
    "JobHeldUser": "you hold it; `scontrol release` lets it go",
    "JobHeldAdmin": "an administrator holds it",
    "JobHoldMaxRequeue|JobLaunchFailure|launch.failed": "Slurm could not start it, and holds it",
    "DependencyNever": "it depends on a job that failed, so it will never start",
    "Dependency": "it waits for another job",
    "JobArrayTaskLimit": "as many tasks are running as `max_running_tasks` allows",
    "Licenses": "a licence that it asks for is in use",
    "Reservation": "its reservation has not begun, or is full",
    "ReqNodeNotAvail.*(Reserved|reserved)": (
        "its nodes are reserved, as for maintenance; a shorter `time` may fit before that"
    ),
    "ReqNodeNotAvail|NodeDown|Nodes required": "the nodes that it needs are down or busy",
    "Partition(Down|Inactive)": "its `partition` is closed for now",
    "PartitionConfig": (
        "its `partition` is closed for now, or does not allow its `cpus`, `memory`, `nodes` or "
        "`time`"
    ),
    "PartitionNodeLimit": "its partition does not have that many `nodes` up, or does not allow it",
    "(Assoc|QOS).*Grp|QOSUsage|Association|QOS(Job|Resource|Time)Limit": (
        "your group has reached its limit; it starts when other jobs end, or the allocation is "
        "renewed"
    ),
    "Max.*Per(User|Account)|MaxJobs|MaxSubmit": (
        "you have reached a limit on all your jobs together; it starts when others end, "
        "unless it is over that limit by itself"
    ),
}
#: With these the job cannot start as it is.
HOPELESS = {
    "PartitionTimeLimit|MaxWall": "`time` is over the site's limit",
    "MinutesPerJob": "its size times its `time` is over the site's limit",
    "MaxCpuPer(Job|Node)": "`cpus` is over the site's limit",
    "MaxMem(ory)?Per(Job|Node|Limit)": "`memory` is over the site's limit",
    "MaxNodePerJob": "`nodes` is over the site's limit",
    "MaxGRESPer(Job|Node)": "`gpus` is over the site's limit",
    "Max.*Per(Job|Node)": "it is over the site's limit for one job; lower `nodes` or `cpus`",
    "QOSMin": "it is under the site's least size; raise `cpus`, `memory` or `gpus`",
    "InvalidAccount|AccountNotAllowed": "its `account` may not run here",
    "InvalidQOS|QOSNotAllowed": "the --qos in `options` may not be used here",
    "BadConstraints": "no node has its `cpus`, `memory` and the constraints in `options`",
}
#: For sbatch's refusals, the keys to change. Sites add refusals in their own words.
REFUSALS = {
    r"memory|--mem|\bmem\b": "`memory` (which may be `none`) or `memory_per_cpu`",
    "gres|gpu": "`gpus`",
    "time limit is invalid|walltime|--time": "`time`",
    "MaxSubmit|job array": "`max_tasks`",
    r"account\b": "`account`",
    "partition": "`partition`",
    "node count": "`nodes`",
    "processors|cpu count": "`cpus`",
    "node configuration": "`cpus`, `memory` or `gpus`",
    "QOS policy": "`time`, `nodes`, `cpus` or `max_tasks`",
    "option|feature|qos|reservation|--cluster": "`options`",
}


def in_plain_words(code: str) -> str:
    if cause := why_hopeless(code):
        return f"it cannot start: {cause}"
    return _first(WAITING, code) or ""


def why_hopeless(code: str) -> str | None:
    return _first(HOPELESS, code)


def keys_to_change(refusal: str) -> str | None:
    return _first(REFUSALS, refusal, re.IGNORECASE)


def _first(table: dict[str, str], text: str, flags: int = 0) -> str | None:
    return next((words for key, words in table.items() if re.search(key, text, flags)), None)
