"""Turning Ctrl-C and Slurm's warnings into a clean stop."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[set[int]]:
    """Answer Ctrl-C, TERM and USR1 with `stop`. Yields the signals received so far."""
    received: set[int] = set()

    def handle(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            os._exit(1)  # Ray's nodes end with this process.
        hint = " (Ctrl-C again stops at once)" if number == signal.SIGINT else ""
        received.add(number)
        stop()
        os.write(2, f"\nSaving checkpoints and stopping{hint}.\n".encode())

    before = {number: signal.signal(number, handle) for number in STOP_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
