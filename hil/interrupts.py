"""Ctrl-C and SIGTERM: the first asks for a safe end, the second stops motion at once."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType


class StopNow(KeyboardInterrupt):
    """The second signal. The surfaces stay where they are."""


@dataclass
class Interrupts:
    requested: bool = False
    deferred: bool = False
    """While set, the first signal only sets `requested`, for the caller to act on."""

    def check(self) -> None:
        if self.requested:
            raise KeyboardInterrupt

    def handle(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise StopNow
        self.requested = True
        if not self.deferred:
            raise KeyboardInterrupt
        with suppress(OSError):  # Not `print`, which the signal may have interrupted.
            os.write(2, b"\nFinishing and parking. Press Ctrl-C again to stop at once.\n")


@contextmanager
def catch_interrupts() -> Iterator[Interrupts]:
    interrupts = Interrupts()
    numbers = []
    if threading.current_thread() is threading.main_thread():
        numbers = [signal.SIGINT, signal.SIGTERM]
        # A closed terminal counts too, unless `nohup` has asked to outlive it.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, interrupts.handle) for number in numbers}
    try:
        yield interrupts
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
