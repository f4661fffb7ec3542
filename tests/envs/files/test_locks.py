"""Locks, on stand-ins for the file systems that clusters have."""

import errno
import fcntl
import os
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest

from envs.files import locks
from envs.files.locks import LockHeldError, holding, is_held

HOLD = """
import sys, pathlib
from tuning.locks import holding
with holding(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def grant(*_):
    """What a lock that stays within its node looks like from another."""


def refuse(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


#: The type and options of the mount, and what becomes of flock and of byte-range locks.
SYSTEMS = {
    "local": ("ext4", "rw", fcntl.flock, fcntl.fcntl),
    "gpfs": ("gpfs", "rw", grant, fcntl.fcntl),
    "cray": ("dvs", "rw", refuse(524), fcntl.fcntl),
    "cray without locks": ("dvs", "rw", refuse(524), refuse(524)),
    "lustre without locks": ("lustre", "rw", refuse(errno.ENOSYS), refuse(errno.ENOSYS)),
    "lustre with local locks": ("lustre", "rw,localflock", grant, grant),
    "beegfs": ("beegfs", "rw", grant, grant),
}


@pytest.fixture
def lock(tmp_path):
    return tmp_path / ".lock"


@pytest.fixture
def mount(monkeypatch, tmp_path):
    def use(system):
        kind, options, flock, byte_range = SYSTEMS[system]
        mounts = [
            SimpleNamespace(mountpoint="/", fstype="ext4", opts="rw"),
            SimpleNamespace(mountpoint=str(tmp_path.resolve()), fstype=kind, opts=options),
        ]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
        monkeypatch.setattr(fcntl, "flock", flock)
        monkeypatch.setattr(fcntl, "fcntl", byte_range)
        monkeypatch.setattr(locks, "SETTLE_SECONDS", 0, raising=False)

    return use


@pytest.fixture
def move_to(monkeypatch):
    return lambda host: monkeypatch.setattr(socket, "gethostname", lambda: host)


@pytest.mark.parametrize("system", SYSTEMS)
def test_another_node_sees_the_lock_for_as_long_as_it_is_held(lock, mount, move_to, system):
    mount(system)
    with holding(lock, patience=0):
        move_to("another")
        assert is_held(lock)
        for shared in (False, True):
            with pytest.raises(LockHeldError), holding(lock, shared=shared, patience=0):
                pass
    assert is_held(lock) is False
    with holding(lock, shared=True), holding(lock, shared=True):
        assert is_held(lock) is False


@pytest.fixture
def killed_holder(lock):
    command = [sys.executable, "-c", HOLD, lock]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert is_held(lock)
        holder.kill()
    locks._trusts_locks.cache_clear()


@pytest.mark.parametrize(("system", "elsewhere"), [("gpfs", True), ("cray without locks", False)])
def test_a_death_that_can_be_seen_frees_the_lock_at_once(
    lock, killed_holder, mount, move_to, system, elsewhere
):
    mount(system)
    if elsewhere:
        lock.write_text(lock.read_text().replace("false", "true"))  # Whatever this disk really is.
        move_to("another")
    with holding(lock, patience=0):
        assert is_held(lock)


def test_any_other_death_frees_it_when_its_signature_is_old(lock, killed_holder, mount, move_to):
    mount("beegfs")
    move_to("another")
    assert is_held(lock)
    os.utime(lock, (0, time.time() - locks.LEASE_SECONDS - 1))
    assert not is_held(lock)


def test_a_living_holder_keeps_its_signature_fresh(lock, mount, move_to, monkeypatch):
    mount("beegfs")
    monkeypatch.setattr(locks, "TOUCH_SECONDS", 0.01)
    with holding(lock):
        os.utime(lock, (0, 0))
        move_to("another")
        assert any(is_held(lock) or time.sleep(0.01) for _ in range(6000))


def test_a_holder_from_the_first_release_is_respected(lock):
    with lock.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert is_held(lock)
        with pytest.raises(LockHeldError), holding(lock, patience=0):
            pass
