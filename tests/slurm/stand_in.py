"""Stand-ins for Slurm's commands, for what one small cluster cannot show: busy controllers,
several clusters and sites' rules. They follow the manuals' order of arguments, variables and
directives, and keep their queue in a file.
"""

import json
import os
import sys

COMMANDS = ("sbatch", "squeue", "scancel", "sinfo", "sacct")
TIMED_OUT = "error: Socket timed out on send/recv operation"
SBATCH_VARIABLES = {
    "SBATCH_ACCOUNT": "account",
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_CLUSTERS": "clusters",
    "SBATCH_JOB_NAME": "job-name",
    "SBATCH_MEM_PER_CPU": "mem-per-cpu",
    "SBATCH_PARTITION": "partition",
    "SBATCH_SIGNAL": "signal",
    "SBATCH_TIMELIMIT": "time",
    "SLURM_CLUSTERS": "clusters",
}


class StandIn:
    """The tests' side. `change` takes the keys of the site:

    faults: for a command, what its next calls do: "lost" acts and then times out, "busy" only
    times out, and other text is an error. reason: why new jobs wait. forbidden: sbatch options.
    nodes: sinfo's rows. cancelled: the state that scancel leaves a job in.
    """

    def __init__(self, folder, monkeypatch):
        folder.mkdir()
        self._file = folder / "site.json"
        site = {"jobs": [], "faults": {}, "reason": "Priority", "forbidden": [], "nodes": []}
        self._file.write_text(json.dumps(site | {"cancelled": "CANCELLED"}))
        for name in COMMANDS:
            line = f"exec '{sys.executable}' -IS '{__file__}' '{self._file}' {name} \"$@\""
            (folder / name).write_text(f"#!/bin/sh\n{line}\n")
            (folder / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    @property
    def jobs(self):
        return json.loads(self._file.read_text())["jobs"]

    @property
    def states(self):
        return [job["T"] for job in self.jobs]

    def change(self, **keys):
        self._file.write_text(json.dumps(json.loads(self._file.read_text()) | keys))

    def change_job(self, **fields):
        self.change(jobs=[*self.jobs[:-1], self.jobs[-1] | fields])


def parsed(words):
    return dict(word[2:].partition("=")[::2] for word in words if word.startswith("--"))


def sbatch(site, given, words):
    with open(words[-1]) as script:  # noqa: PTH123  Importing pathlib would double the time.
        options = parsed(line.split()[1] for line in script if line.startswith("#SBATCH"))
    options |= {key: os.environ[v] for v, key in SBATCH_VARIABLES.items() if v in os.environ}
    options |= given
    if {"mem", "mem-per-cpu"} <= options.keys():
        sys.exit("fatal: --mem, --mem-per-cpu, and --mem-per-gpu are mutually exclusive.")
    for name in options.keys() & site["forbidden"]:
        sys.exit(f"error: --{name} is not allowed here")
    job = {  # By squeue's letters.
        "F": str(len(site["jobs"]) + 7),
        "T": "PENDING",
        "R": f"({site['reason']})",
        "L": options["time"],
        "P": options.get("partition", "main"),
        "j": options["job-name"],
        "o": os.path.abspath(words[-1]),  # noqa: PTH100
    }
    cluster = options.get("clusters", "").rpartition(",")[2]
    site["jobs"].append(job | {"cluster": cluster, "options": options})
    return [job["F"] + (cluster and f";{cluster}")]


def visible(site, given, prefix):
    clusters = given.get("clusters", os.environ.get("SLURM_CLUSTERS", "")).split(",")
    partition = os.environ.get(f"{prefix}_PARTITION")
    return [j for j in site["jobs"] if j["cluster"] in clusters and partition in (None, j["P"])]


def squeue(site, given, words):
    lines = []
    for job in visible(site, given, "SQUEUE"):
        wanted = given.get("jobs", job["F"]) == job["F"] and given.get("name", job["j"]) == job["j"]
        if wanted and ("states" in given or job["T"] in ("PENDING", "RUNNING", "COMPLETING")):
            lines += [f"CLUSTER: {job['cluster']}"] if job["cluster"] else []
            lines.append("|".join(job[field[1]] for field in given["format"].split("|")))
    return lines


def scancel(site, given, words):
    for job in visible(site, given, "SCANCEL"):
        if job["F"] == words[-1] and job["T"] in ("PENDING", given.get("state", "RUNNING")):
            job["T"] = site["cancelled"]
        elif job["F"] == words[-1] and "state" in given and job["T"] != "RUNNING":
            sys.exit(1)  # As Slurm 22.05 does, without a word.
    return []


def sinfo(site, given, words):
    return ["|".join(str(row[f[1]]) for f in given["format"].split("|")) for row in site["nodes"]]


def sacct(site, given, words):
    sys.exit("Slurm accounting storage is disabled")


def main(path, command, *words):
    with open(path, "r+") as file:  # noqa: PTH123
        site = json.load(file)
        faults = site["faults"].get(command)
        fault = faults.pop(0) if faults else None
        if fault in (None, "lost"):
            lines = globals()[command](site, parsed(words), words)
        file.seek(0)
        file.truncate()
        json.dump(site, file)
    if fault:
        sys.exit(TIMED_OUT if fault in ("lost", "busy") else fault)
    print(*lines, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
