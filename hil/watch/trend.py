"""A series of any length in a fixed space."""

import math
from dataclasses import dataclass

MOST_POINTS = 200


@dataclass(frozen=True)
class _Bin:
    time: float
    """Of its last value."""
    low: float
    high: float
    total: float
    count: int

    def joined(self, later: "_Bin") -> "_Bin":
        low, high = min(self.low, later.low), max(self.high, later.high)
        return _Bin(later.time, low, high, self.total + later.total, self.count + later.count)


class Trend:
    """Neighbours are merged as it fills. Extremes are kept, so one bad round stays in sight."""

    def __init__(self) -> None:
        self._bins: list[_Bin] = []
        self._per_bin = 1

    def add(self, time: float, value: float | None) -> None:
        if value is None or not math.isfinite(value):
            return
        new, bins = _Bin(time, value, value, value, 1), self._bins
        if bins and bins[-1].count < self._per_bin:
            bins[-1] = bins[-1].joined(new)
            return
        if len(bins) == MOST_POINTS:
            bins[:] = map(_Bin.joined, bins[::2], bins[1::2])
            self._per_bin *= 2
        bins.append(new)

    def points(self) -> list[list[float]]:
        """[time, least, mean, greatest] for each."""
        rows = ((each.time, each.low, each.total / each.count, each.high) for each in self._bins)
        return [[round(value, 2) for value in row] for row in rows]
