"""The user's folders for caches."""

import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path


def home_cache() -> Path:
    # Path.expanduser raises for a user with no home.
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home) / "rl-platform"


def user_caches() -> Iterator[Path]:
    """The folder in the home, then a temporary one, for nodes on which the home is read-only."""
    yield home_cache()
    try:
        spare = Path(tempfile.gettempdir()) / f"rl-platform-cache-{os.getuid()}"
        spare.mkdir(mode=0o700, exist_ok=True)
        found = spare.lstat()
    except OSError:
        return
    # Compiled code is run as it is found, so nobody else may have put it there.
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
        yield spare


def can_write(folder: Path) -> bool:
    """Make the folder, and try a file in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
