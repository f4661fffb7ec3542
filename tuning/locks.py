"""Locks that the system releases when their holder dies, on any node of a shared file system."""

import errno
import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Some parallel file systems are mounted without locks. There, the job's record is the only guard.
UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class LockHeldError(OSError):
    """Another process holds the lock."""


@contextmanager
def holding(path: Path, *, shared: bool = False, patience: float = 1) -> Iterator[None]:
    """Hold the lock, waiting for it at most `patience` seconds: `is_held` takes it for a moment."""
    deadline = time.monotonic() + patience
    with path.open("a+") as file:
        while True:
            try:
                fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                break
            except OSError as error:
                if error.errno in UNSUPPORTED:
                    break
                if time.monotonic() > deadline:
                    raise LockHeldError(f"{path}: another process holds this lock") from None
                time.sleep(0.1)
        yield


def is_held(path: Path) -> bool | None:
    """Whether anyone holds the lock alone; None where the file system cannot tell."""
    try:
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError as error:
        return None if error.errno in UNSUPPORTED else False
    return False
