"""What a node takes from its allocation, and where it keeps its files."""

import shutil
import socket
import stat
import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from cluster import node
from cluster.dashboard import Dashboard
from cluster.ray_cluster import why_unreachable
from cluster.resources import MIB, NodeResources
from tests.slurm.harness import wait_for


@pytest.mark.parametrize("memory", [{"SLURM_MEM_PER_NODE": "4000"}, {"SLURM_MEM_PER_CPU": "1000"}])
def test_ray_gets_the_allocation_and_not_the_machine(memory):
    job = {"SLURM_CPUS_ON_NODE": "64", "SLURM_CPUS_PER_TASK": "4", "SLURM_GPUS_ON_NODE": "1"}
    options = dict(o.split("=") for o in NodeResources.here(None, job | memory).ray_options())
    assert (options["--num-cpus"], options["--num-gpus"]) == ("4", "1")
    assert int(options["--memory"]) + int(options["--object-store-memory"]) == 4000 * MIB


def test_a_job_without_gpus_leaves_the_nodes_gpus_alone():
    assert "--num-gpus=0" in NodeResources.here(None, {"SLURM_CPUS_ON_NODE": "2"}).ray_options()


def test_the_folder_is_short_private_and_removed_whatever_tmpdir_is(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with node.private_folder() as folder:
        assert len(f"{folder}/r") <= 39
        assert stat.S_IMODE(Path(folder).stat().st_mode) == 0o700
    assert not Path(folder).exists()


def test_a_port_in_use_is_not_offered(monkeypatch):
    taken, free = node.free_ports(2)
    monkeypatch.setattr(node, "PORTS", [taken, free])
    with socket.create_server(("127.0.0.1", taken)):
        assert node.free_ports(1) == [free]
        with pytest.raises(OSError, match="no free ports"):
            node.free_ports(2)


@pytest.mark.parametrize(("version", "written"), [("2.61.0", ["4321"]), ("2.62.0", [])])
def test_rays_own_port_file_is_written_only_for_a_known_release(tmp_path, version, written):
    flags = [f"--session_dir={tmp_path}", "--node_id=a", "--dashboard-agent-listen-port=4321"]
    raylet = SimpleNamespace(name=lambda: "raylet", cmdline=lambda: flags)
    node.announce_agent(SimpleNamespace(children=lambda: [raylet], cmdline=list), version)
    assert [file.read_text() for file in tmp_path.iterdir()] == written


def test_a_daemon_that_dies_while_ray_starts_is_noticed(tmp_path):
    (tmp_path / "gcs_server").symlink_to(shutil.which("sleep"))
    ray = psutil.Popen(["sh", "-c", "./gcs_server 600 & exec sleep 600"], cwd=tmp_path)
    try:
        (daemon,) = wait_for(lambda: [c for c in ray.children() if c.name() == "gcs_server"], "it")
        assert node.is_whole(ray)
        daemon.kill()
        wait_for(lambda: daemon.status() == psutil.STATUS_ZOMBIE, "its death")
        assert not node.is_whole(ray)
    finally:
        ray.kill()
        ray.wait()


def test_the_tunnel_ends_on_the_compute_nodes_loopback(monkeypatch):
    monkeypatch.setenv("LOGNAME", "user")
    tunnel = Dashboard("node7", 4321, "token").tunnel("login.example")
    assert tunnel == "ssh -N -L 4321:127.0.0.1:4321 -J user@login.example user@node7"


@pytest.mark.parametrize("address", ["head", "ray://head:10001", "head:port", "head:70000"])
def test_a_malformed_address_is_named(address):
    assert "HOST:PORT" in why_unreachable(address)
