"""Grouping records by key in bounded memory: hash partitioning into temporary files."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np

from envs.errors import InputError

MEMORY_RECORDS = 2**20
BUFFER_RECORDS = 2**17
FAN_BITS = 6


def kept_together(keys: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Keys that send the records of one run, such as a day, to one file. It makes fewer writes."""
    return runs.view(np.uint64) << (64 - FAN_BITS) | keys >> FAN_BITS


class Spill(ExitStack):
    """Takes records with a well-mixed 64-bit `key`, and gives them back in bounded groups.

    All records of one key are in one group. The files have no names, so nothing is left behind
    however the process ends. noun: what messages call a record.
    """

    def __init__(self, dtype: np.dtype, noun: str, used_bits: int = 0) -> None:
        super().__init__()
        self.dtype, self.noun = dtype, noun
        # NumPy moves opaque records several times as fast as those with fields.
        self._opaque = np.dtype((np.void, dtype.itemsize))
        self._shift = 64 - used_bits - FAN_BITS
        self._pending: list[np.ndarray] = []
        self._files: list[IO[bytes]] = []

    def add(self, records: np.ndarray) -> None:
        if len(records):
            self._pending.append(records.view(self._opaque))
        if sum(map(len, self._pending)) > (BUFFER_RECORDS if self._files else MEMORY_RECORDS):
            self._flush()

    def groups(self) -> Iterator[np.ndarray]:
        if not self._files:
            yield self._take_pending()
            return
        self._flush()
        for file in self._files:
            fits = file.tell() <= MEMORY_RECORDS * self.dtype.itemsize
            file.seek(0)
            if fits:
                yield np.frombuffer(file.read(), self.dtype)
            else:
                with Spill(self.dtype, self.noun, 64 - self._shift) as finer:
                    while block := file.read(BUFFER_RECORDS * self.dtype.itemsize):
                        finer.add(np.frombuffer(block, self.dtype))
                    yield from finer.groups()
            file.close()

    def _take_pending(self) -> np.ndarray:
        pending, self._pending = self._pending, []
        return np.concatenate([np.empty(0, self._opaque), *pending]).view(self.dtype)

    def _flush(self) -> None:
        if self._shift < 0:
            raise InputError(
                f"more than the limit of {MEMORY_RECORDS:,} rows are the same {self.noun}"
            )
        records = self._take_pending()
        partition = (records["key"] >> self._shift).astype(np.uint8) & (2**FAN_BITS - 1)
        order = partition.argsort(kind="stable")
        ends = np.searchsorted(partition[order], np.arange(1, 2**FAN_BITS, dtype=np.uint8))
        try:
            while len(self._files) < 2**FAN_BITS:
                self._files.append(self.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            pieces = np.split(records.view(self._opaque).take(order), ends)
            for file, piece in zip(self._files, pieces, strict=True):
                file.write(piece.view(np.uint8).data)
        except OSError as error:
            raise OSError(
                f"cannot keep {self.noun}s in {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a folder with more room"
            ) from None
