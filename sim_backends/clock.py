"""A clock on which waiting takes no time."""

from dataclasses import dataclass


@dataclass
class VirtualClock:
    seconds: float = 0.0
    speedup: float = 1.0

    def now(self) -> float:
        return self.seconds

    def sleep(self, seconds: float) -> None:
        self.seconds += max(seconds, 0.0)
