"""Checksums for Numba's files, which it neither syncs nor checks: it would run damaged code.

An empty file that is named for the checksum vouches for each of them.
"""

import contextlib
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba.core import event

_checked: set[Path] = set()


def drop_damaged(folder: Path) -> None:
    """Delete what nothing vouches for, and vouch for what this process compiles into `folder`."""
    if folder not in _checked:
        _checked.add(folder)
        with contextlib.suppress(OSError):
            for path, voucher in _vouchers(folder):
                if not voucher.exists():
                    path.unlink(missing_ok=True)


def _vouchers(folder: Path) -> Iterator[tuple[Path, Path]]:
    for path in folder.glob("*/*.nb[ci]"):
        with contextlib.suppress(FileNotFoundError):
            yield path, path.with_name(f"{path.name}.{zlib.crc32(path.read_bytes()):08x}")


class _Voucher(event.Listener, threading.local):
    """Numba saves a kernel between the end of its compilation and the release of its lock."""

    compiled: Path | None = None

    def on_start(self, _: Any) -> None:
        pass

    def on_end(self, ended: Any) -> None:
        if ended.kind == "numba:compile":
            stats = getattr(ended.data["dispatcher"], "stats", None)  # Lifted loops have none.
            saved_in = stats and stats.cache_path
            if saved_in and Path(saved_in).parent in _checked:
                self.compiled = Path(saved_in).parent
        elif self.compiled:
            folder, self.compiled = self.compiled, None
            with contextlib.suppress(OSError):
                for _, voucher in _vouchers(folder):
                    voucher.touch()


_voucher = _Voucher()
event.register("numba:compile", _voucher)
event.register("numba:compiler_lock", _voucher)
