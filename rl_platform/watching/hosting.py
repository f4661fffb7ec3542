"""Finding the server of a sweep's live page on this host, or starting it.

It is a process of its own, not part of the job: the tasks of an array have no lasting host, and so
the page keeps its address through requeues.
"""

import secrets
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from cluster.dashboard import LOOPBACK, Dashboard
from envs.errors import InputError
from envs.files.formats import Format
from envs.files.locks import holding

PAGE_FORMAT = Format("rl-platform/curves-page", 1)


def page_folder(sweep: Path) -> Path:
    """Each login node has a loopback of its own, and so a server of its own."""
    return sweep / ".curves" / socket.gethostname()


def hosted_page(sweep: Path) -> Dashboard:
    """It takes connections when this returns, and ends by itself after the sweep has."""
    folder = page_folder(sweep)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with holding(folder / ".lock", patience=10):
            record = {}
            with suppress(InputError):
                record = PAGE_FORMAT.read(folder / "server.json")
            if not (_is_alive(record) and (folder / "token").exists()):
                record = _start(sweep, folder, record.get("port", 0))
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{folder}: cannot keep the page's token there ({cause})") from None
    return Dashboard(socket.gethostname(), record["port"], str(folder / "token"))


def _is_alive(record: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(record["pid"])
        # Process ids are reused.
        same = abs(process.create_time() - record["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except (KeyError, psutil.Error):
        return False


def _start(sweep: Path, folder: Path, last_port: int) -> dict[str, Any]:
    token = folder / "token"
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    try:
        listener = socket.create_server((LOOPBACK, last_port))  # An open tunnel goes on working.
    except OSError:
        listener = socket.create_server((LOOPBACK, 0))
    with listener, (folder / "server.log").open("wb") as log:
        server = psutil.Popen(
            [sys.executable, "-m", "rl_platform.watching.server", sweep, str(listener.fileno())],
            # From here, a user's own `envs` cannot hide ours.
            cwd=Path(__file__).parents[2],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
        port = listener.getsockname()[1]
    record = {"port": port, "pid": server.pid, "started": server.create_time()}
    PAGE_FORMAT.write(folder / "server.json", record)
    return record
