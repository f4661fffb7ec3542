"""Turning Ctrl-C and Slurm's warnings into a clean stop."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@contextmanager
def stopping_on_signals(stop: Callable[[], None], embedded: bool = False) -> Iterator[set[int]]:
    """Answer Ctrl-C, TERM and USR1 with `stop`. Yields the signals received so far.

    embedded: this is a user's program, which keeps its other signals and outlives a second Ctrl-C.
    """
    received: set[int] = set()
    numbers = STOP_SIGNALS[:1] if embedded else STOP_SIGNALS
    if threading.current_thread() is not threading.main_thread():
        numbers = ()

    def handle(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            if embedded:
                raise KeyboardInterrupt
            os._exit(1)  # Ray's nodes end with this process.
        hint = " (Ctrl-C again stops at once)" if number == signal.SIGINT else ""
        received.add(number)
        stop()
        os.write(2, f"\nSaving checkpoints and stopping{hint}.\n".encode())

    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
