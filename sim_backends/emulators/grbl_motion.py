"""The motion side of an emulated Grbl board: a queue of straight moves, in millimetres."""

from collections import deque

import numpy as np

from drivers.arrays import Floats
from drivers.protocols import Clock
from sim_backends.axes import Axes


class Steppers:
    """Arrays are [axis of the board]. `wired` picks those that move a rod."""

    def __init__(
        self, axes: Axes, clock: Clock, wired: list[int], count: int, steps_per_mm: float
    ) -> None:
        self.steps_per_mm = steps_per_mm
        self._axes, self._clock, self._wired = axes, clock, wired
        self._queue: deque[tuple[Floats, float]] = deque()
        self._ends_at: float | None = None
        self._unwired = np.zeros(count)
        self._zero = np.zeros(count)  # Where the step count is zero, measured from the switches.

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def position(self) -> Floats:
        position = self._unwired.copy()
        position[self._wired] = self._axes.positions() * 1e3 - self._zero[self._wired]
        return self._on_steps(position)

    def planned_position(self) -> Floats:
        return self._queue[-1][0].copy() if self._queue else self.position()

    def plan(self, target: Floats, feed: float) -> None:
        """Queue a move at `feed` mm/min along its line."""
        self._queue.append((self._on_steps(target), max(feed, 1.0) / 60))

    def plan_homing(self, rate: float) -> None:
        """Queue a move to the switches, with the furthest axis at `rate` mm/min."""
        way = np.abs(self.position() + self._zero)
        self.plan(-self._zero, rate * float(np.linalg.norm(way)) / max(float(way.max()), 1e-9))

    def set_zero(self) -> None:
        """Count steps from here."""
        self._zero[self._wired] = self._axes.positions() * 1e3
        self._unwired[:] = 0

    def set_zero_at_switches(self) -> None:
        self._zero[:] = self._unwired[:] = 0

    def run(self) -> None:
        """Finish the move that has arrived, and start the next."""
        while self._queue:
            target, speed = self._queue[0]
            if self._ends_at is None:
                way = np.abs(target - self.position())
                seconds = max(float(np.linalg.norm(way)) / speed, 1e-12)
                self._ends_at = self._clock.now() + seconds - 1e-9
                # An axis less than half a step from its target has nowhere to go.
                if (going := np.flatnonzero(way[self._wired])).size:
                    metres = (target + self._zero)[self._wired] / 1e3
                    self._axes.move(metres[going], way[self._wired][going] / seconds / 1e3, going)
            if self._clock.now() < self._ends_at or self._axes.moving().any():
                return
            self._unwired, self._ends_at = self._queue.popleft()[0], None

    def pause(self) -> None:
        """Stand still until the next `run`."""
        self._axes.halt()
        self._ends_at = None

    def cancel(self) -> None:
        self.pause()
        self._queue.clear()

    def _on_steps(self, position: Floats) -> Floats:
        return np.rint(position * self.steps_per_mm) / self.steps_per_mm + 0.0
