"""A report's folder: safe names for its files, and no leftovers from an earlier report."""

import re
from pathlib import Path

from envs.errors import InputError
from envs.files.atomic import write_bytes
from envs.files.formats import Format

REPORT_FORMAT = Format("rl-platform/report", 1)
LONGEST_NAME = 80


class ReportFolder:
    """`report.json` lists what was written, so that a user's own files here are never deleted."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; the report needs a folder of this name")
        self.path = path
        self._written: list[str] = []

    def add(self, name: str, contents: dict[str, bytes], within: str = "") -> dict[str, str]:
        """Write a file for each suffix, and return their paths from the folder."""
        words = re.sub(r"[^a-z0-9.]+", "-", name.lower())[:LONGEST_NAME].strip("-.")
        stem = first = Path(within, words or "unnamed").as_posix()
        copies = 1
        while any(f"{stem}.{suffix}" in self._written for suffix in contents):
            copies += 1
            stem = f"{first}-{copies}"
        (self.path / within).mkdir(parents=True, exist_ok=True)
        paths = {suffix: f"{stem}.{suffix}" for suffix in contents}
        for suffix, content in contents.items():
            write_bytes(self.path / paths[suffix], content)
        self._written += paths.values()
        return paths

    def close(self) -> None:
        listing = self.path / "report.json"
        try:
            stale = set(REPORT_FORMAT.read(listing)["files"]) - set(self._written)
        except (InputError, KeyError, TypeError):
            stale = set()
        for file in self.path.glob("*/*"):
            if file.relative_to(self.path).as_posix() in stale:
                file.unlink(missing_ok=True)
        REPORT_FORMAT.write(listing, {"files": self._written})
