"""Connecting this process to Ray: a cluster of its own, here or over a Slurm job, or another's."""

import contextlib
import json
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cluster.dashboard import Dashboard
from cluster.errors import ClusterError
from cluster.node import READY_MARK
from cluster.resources import one_thread_each

#: `python -m` and Ray's workers put the working directory first on their path. From this one, a
#: user's own `envs` or `cluster` cannot hide ours.
INSTALLED_IN = Path(__file__).parents[1]
STOP_SECONDS = 30
OWN_CLUSTER = {
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Ray would start idle workers that cannot serve a job with an environment of its own.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_ENABLE_RECORD_ACTOR_TASK_LOGGING": "1",
}


@contextlib.contextmanager
def own_cluster(
    access: Path, *, cpus: int | None = None, slurm_hosts: Sequence[str] = ()
) -> Iterator[Dashboard]:
    """Start Ray on this machine, or on the hosts of this Slurm job, and connect to it.

    Call it before importing Ray, which reads its settings once. access: a folder that every node
    sees; it holds the token and the dashboard's address while the cluster runs.
    """
    with contextlib.ExitStack() as stack:
        token = stack.enter_context(_new_token(access))
        for inherited in ("RAY_ADDRESS", "RAY_AUTH_TOKEN"):
            os.environ.pop(inherited, None)
        os.environ.update(OWN_CLUSTER, RAY_AUTH_TOKEN_PATH=str(token), **one_thread_each())
        # Off, Ray keeps to loopback and does not look for its address by way of a public one.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1" if len(slurm_hosts) > 1 else "0"

        nodes: list[subprocess.Popen[str]] = []
        stack.callback(_stop_nodes, nodes)
        first, *others = slurm_hosts or [""]
        nodes.append(_start_node(first, cpus, *([f"--peer={others[0]}"] if others else [])))
        import ray  # noqa: F401  Its import takes a second, which the head spends starting.

        head = _await_node(nodes[0])
        if head is None:
            raise ClusterError("Ray did not start; its own words are above")
        head_ip = head["address"].rpartition(":")[0]
        for host in others:
            nodes.append(_start_node(host, cpus, f"--peer={head_ip}", f"--head={head['address']}"))
        for host, node in zip(others, nodes[1:], strict=True):
            if _await_node(node) is None:
                print(f"Going on without {host}, where Ray did not start.", file=sys.stderr)

        # The nodes run with a stand-in home; workers need the real one, for licences and caches.
        home = {"HOME": str(Path.home())}
        stack.enter_context(_connection(head["address"], home, _node_ip_address=head_ip))
        dashboard = Dashboard(head["host"], head["port"], str(token))
        dashboard.save(access)
        yield dashboard


@contextlib.contextmanager
def joined_cluster(address: str) -> Iterator[str | None]:
    """Connect to a running cluster with the user's own token. Yields its dashboard's address."""
    with _connection(address, {}) as context:
        yield context.dashboard_url and f"http://{context.dashboard_url}"


@contextlib.contextmanager
def connection(address: str, own: bool) -> Iterator[str | None]:
    """Connect a process that does nothing else to a cluster. Yields its dashboard's address."""
    import ray

    environment, options = one_thread_each(), {}
    if own:
        # The nodes run with a stand-in home; workers need the real one, for licences and caches.
        environment["HOME"] = str(Path.home())
        options["_node_ip_address"] = address.rpartition(":")[0]
    try:
        context = ray.init(
            address,
            logging_level=logging.ERROR,
            log_to_driver=False,
            runtime_env={"env_vars": environment},
            **options,
        )
    except ray.exceptions.AuthenticationError as error:
        raise ClusterError(f"Ray at {address}: {error}") from None
    # Ray has taken TERM, and would answer it with a stack dump.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield context.dashboard_url and f"http://{context.dashboard_url}"
    finally:
        ray.shutdown()


def why_unreachable(address: str) -> str | None:
    """What is wrong with a cluster's address. Ray itself would retry for minutes."""
    if address == "auto":
        return None
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        return "expected HOST:PORT of the cluster's head, or auto"
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        return f"nothing answers there ({error.strerror or error})"
    return None


@contextlib.contextmanager
def _connection(address: str, worker_environment: dict[str, str], **options: Any) -> Iterator[Any]:
    import ray

    on_term = signal.getsignal(signal.SIGTERM)
    try:
        with contextlib.chdir(INSTALLED_IN):
            context = ray.init(
                address,
                logging_level=logging.ERROR,
                log_to_driver=False,
                runtime_env={"env_vars": {**one_thread_each(), **worker_environment}},
                **options,
            )
    except ray.exceptions.AuthenticationError as error:
        raise ClusterError(f"Ray at {address}: {error}") from None
    # Ray has taken TERM, and would answer it with a stack dump and no checkpoints.
    signal.signal(signal.SIGTERM, on_term)
    try:
        yield context
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _new_token(access: Path) -> Iterator[Path]:
    shutil.rmtree(access, ignore_errors=True)  # What a killed driver left.
    access.mkdir(mode=0o700)
    token = access.absolute() / "token"
    try:
        token.touch(mode=0o600)
        token.write_text(secrets.token_hex(32))
        yield token
    finally:
        shutil.rmtree(access, ignore_errors=True)


def _start_node(slurm_host: str, cpus: int | None, *arguments: str) -> subprocess.Popen[str]:
    command = [sys.executable, "-m", "cluster.node", *arguments]
    if cpus:
        command.append(f"--cpus={cpus}")
    if slurm_host:
        step = ["--nodes=1", "--ntasks=1", f"--nodelist={slurm_host}", "--job-name=ray"]
        # Since Slurm 22.05, a step does not inherit the job's --cpus-per-task.
        if cores := os.environ.get("SLURM_CPUS_PER_TASK"):
            step.append(f"--cpus-per-task={cores}")
        command = ["srun", *step, "--overlap", "--export=ALL", "--quiet", *command]
    # In a session of its own, Ctrl-C does not reach it before the trials have checkpointed.
    return subprocess.Popen(
        command,
        cwd=INSTALLED_IN,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def _await_node(node: subprocess.Popen[str]) -> dict[str, Any] | None:
    for line in node.stdout or ():
        if READY_MARK in line:
            return json.loads(line.partition(READY_MARK)[2])
    return None


def _stop_nodes(nodes: list[subprocess.Popen[str]]) -> None:
    for node in nodes:
        if node.stdin:
            node.stdin.close()
    for node in nodes:
        try:
            node.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            node.terminate()
