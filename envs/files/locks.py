"""Locks that end with their holder, on any node of a shared file system.

They are byte-range locks where those exist, since GPFS keeps `flock` within one node and Cray's DVS
refuses it. Other file systems keep every lock within a node, or have none. So a sole holder also
signs the file and keeps touching it, and where locks cannot be trusted that signature counts.
"""

import errno
import fcntl
import json
import os
import socket
import struct
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

from envs.files.formats import Format

HOLDER_FORMAT = Format("rl-platform/lock-holder", 1)
TOUCH_SECONDS = 10
#: A signature that has not been touched for this long is a dead holder's.
LEASE_SECONDS = 60
#: Of two processes that sign at once, the one whose signature is there after this long has won.
SETTLE_SECONDS = 0.5
#: File systems on which every host sees a byte-range lock, unless a mount option says otherwise.
TRUSTED_SYSTEMS = {
    *("apfs", "btrfs", "ext3", "ext4", "overlay", "tmpfs", "xfs", "zfs"),
    *("ceph", "gpfs", "lustre", "nfs", "nfs4"),
}
LOCAL_OPTIONS = {"localflock", "noflock", "nolock", "local_lock=all", "local_lock=posix"}


class LockHeldError(OSError):
    """Another process holds the lock."""


@contextmanager
def holding(path: Path, *, shared: bool = False, patience: float = 1) -> Iterator[None]:
    """Hold the lock, waiting for it at most `patience` seconds: `is_held` takes it for a moment."""
    deadline = time.monotonic() + patience
    while True:
        with ExitStack() as stack:
            file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, file)
            locked = _lock(file, shared)
            trusted = bool(locked) and _trusts_locks(path.parent)
            free = locked is not False and not _is_signed(file, locked, trusted)
            if free and (shared or stack.enter_context(_signature(file, path, trusted))):
                yield
                return
        if time.monotonic() > deadline:
            raise LockHeldError(f"{path}: another process holds this lock")
        time.sleep(0.1)


def is_held(path: Path) -> bool:
    """Whether anyone holds the lock alone."""
    try:
        with path.open("rb") as file:
            locked = _lock(file.fileno(), shared=True)
            trusted = bool(locked) and _trusts_locks(path.parent)
            return locked is False or _is_signed(file.fileno(), locked, trusted)
    except OSError:
        return False


def _lock(file: int, shared: bool) -> bool | None:
    """Whether the system gave us the lock, until the file is closed. None: it has no locks."""
    kind, range_kind = (fcntl.LOCK_SH, fcntl.F_RDLCK) if shared else (fcntl.LOCK_EX, fcntl.F_WRLCK)
    whole = _granted(lambda: fcntl.flock(file, kind | fcntl.LOCK_NB))
    if whole is False or sys.platform != "linux":
        return whole
    # That only ruled out a holder from an earlier release. On NFS, the two kinds would clash.
    _granted(lambda: fcntl.flock(file, fcntl.LOCK_UN))
    # Unlike `lockf`, this kind belongs to the open file, so threads exclude each other too.
    request = struct.pack("hhqqi4x", range_kind, os.SEEK_SET, 0, 0, 0)
    return _granted(lambda: fcntl.fcntl(file, fcntl.F_OFD_SETLK, request))


def _granted(request: Callable[[], object]) -> bool | None:
    try:
        request()
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


@cache
def _trusts_locks(folder: Path) -> bool:
    place = folder.resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if place.is_relative_to(m.mountpoint)]
    # Of several on one point, as with an automounter, the last is in force.
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    if mount is None or mount.fstype not in TRUSTED_SYSTEMS:
        return False
    return LOCAL_OPTIONS.isdisjoint(mount.opts.split(","))


def _is_signed(file: int, locked: bool | None, trusted: bool) -> bool:
    """Whether a living holder has signed it, whose lock the system would not have shown us."""
    try:
        holder = HOLDER_FORMAT.body(json.loads(os.pread(file, 4096, 0)), "a lock")
        host, process, trusted_there = holder["host"], holder["process"], holder["trusted"]
    except (ValueError, KeyError):
        return False
    if host == socket.gethostname():
        if locked or not psutil.pid_exists(process):
            return False
    elif trusted and trusted_there:
        return False
    return time.time() - os.fstat(file).st_mtime < LEASE_SECONDS


@contextmanager
def _signature(file: int, path: Path, trusted: bool) -> Iterator[bool]:
    """Yields whether ours is the signature that stayed."""
    holder = {"host": socket.gethostname(), "process": os.getpid(), "trusted": trusted}
    ours = json.dumps(HOLDER_FORMAT.stamp({**holder, "id": uuid.uuid4().hex})).ljust(512).encode()
    os.pwrite(file, ours, 0)
    os.fsync(file)
    if not trusted:
        time.sleep(SETTLE_SECONDS)
        if path.read_bytes() != ours:  # Only a file that is opened anew is sure to be fresh.
            yield False
            return
    released = threading.Event()
    toucher = threading.Thread(target=_keep_touching, args=(file, released), daemon=True)
    toucher.start()
    try:
        yield True
    finally:
        released.set()
        toucher.join()
        with suppress(OSError):
            if os.pread(file, len(ours), 0) == ours:
                os.ftruncate(file, 0)


def _keep_touching(file: int, released: threading.Event) -> None:
    while not released.wait(TOUCH_SECONDS):
        with suppress(OSError):
            os.utime(file)
