"""Where a running cluster's dashboard is, and how its owner signs in."""

import getpass
import json
import shlex
import socket
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

RECORD = "dashboard.json"
STAMP = {"format": "rl-platform/dashboard", "version": 1}


def access_folder(results: Path) -> Path:
    """Holds the dashboard's address and token while Ray works on the folder `results`."""
    return results / ".ray"


@dataclass(frozen=True)
class Dashboard:
    """It listens on `port` of the loopback of `host`. token: the path of the file that holds it."""

    host: str
    port: int
    token: str

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def tunnel(self, login_host: str | None) -> str:
        """The command that brings the dashboard to the same port of the user's own computer."""
        user = getpass.getuser()
        jump = ["-J", f"{user}@{login_host}"] if login_host else []
        forward = f"{self.port}:127.0.0.1:{self.port}"
        return shlex.join(["ssh", "-N", "-L", forward, *jump, f"{user}@{self.host}"])

    def instructions(self, login_host: str | None = None) -> str:
        """login_host: the way in to the dashboard's host; None where that host is this one."""
        lines = [
            f"Dashboard: {self.url}",
            f"  sign in with the token from: cat {shlex.quote(self.token)}",
        ]
        if login_host or self.host != socket.gethostname():
            lines.append(f"  first run this on your own computer: {self.tunnel(login_host)}")
        return "\n".join(lines)

    def save(self, folder: Path) -> None:
        partial = folder / f"{RECORD}.partial"
        partial.write_text(json.dumps({**STAMP, **asdict(self)}))
        partial.replace(folder / RECORD)

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            record = json.loads((folder / RECORD).read_text())
            return cls(record["host"], record["port"], record["token"])
        except (FileNotFoundError, ValueError, KeyError):
            return None
