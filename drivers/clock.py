"""The wall clock."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class WallClock:
    """Real time. Emulated benches run it `speedup` times faster."""

    speedup: float = 1.0

    def now(self) -> float:
        return time.monotonic() * self.speedup

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0.0) / self.speedup)
