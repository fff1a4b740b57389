"""The one gate between everything that wants to move an element and the controllers.

The limit between neighbours also holds on the way: whether all axes run at one speed or all
arrive together, the difference between two of them stays between its first and last value.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from drivers.arrays import Floats
from drivers.errors import DeviceError, LimitError, LinkError, MotionError, PositionError
from drivers.limits import Envelope, LimitSettings
from drivers.protocols import Actuators, Clock, Gauge, Identity
from drivers.settings import ActuatorSettings
from drivers.steps import run_all

T = TypeVar("T")

# In wall-clock seconds: how often a move is polled while under way and once it is due, and how
# long it may overrun.
_POLL_UNDER_WAY = 0.1
_POLL_WHEN_DUE = 0.01
_GRACE = 5.0


@dataclass(frozen=True)
class Controller:
    """One open port, and the elements that it moves."""

    name: str
    settings: ActuatorSettings
    device: Actuators

    @property
    def elements(self) -> list[int]:
        return list(self.settings.elements)

    @property
    def label(self) -> str:
        port = getattr(self.settings, "port", None)
        return f"{self.name} on {port}" if port else self.name

    def call(self, action: Callable[..., T], *arguments: object) -> T:
        """Run a method of the device, naming elements rather than axes in its errors."""
        try:
            return action(*arguments)
        except DeviceError as error:
            concerned = self.elements if error.axis is None else [self.elements[error.axis]]
            problem = f"{error.problem.rstrip('.')} ({_name_elements(concerned)})"
            raise type(error)(error.device, problem, error.cure) from error


def _name_elements(elements: Sequence[int]) -> str:
    if len(elements) == 1:
        return f"element {elements[0]}"
    if len(elements) > 2 and list(elements) == list(range(elements[0], elements[-1] + 1)):
        return f"elements {elements[0]} to {elements[-1]}"
    return f"elements {', '.join(map(str, elements))}"


def _is_moving(controller: Controller, busy: Sequence[Controller]) -> bool:
    try:
        return controller.call(controller.device.is_moving)
    except LinkError:
        # Another may have stalled during the wait for a reply, and a stop clears alarms.
        for other in busy:
            if other is not controller:
                with suppress(LinkError):
                    other.call(other.device.is_moving)
        raise


def rest_per_second(limits: LimitSettings, ports: Sequence[ActuatorSettings]) -> float:
    """How long an actuator rests for each second that it has run."""
    return 1 / (limits.duty_cycle or min(port.default_duty_cycle for port in ports)) - 1


class GuardedSurface:
    """A `Surface` on local controllers. Refuses whatever would break a limit."""

    def __init__(
        self,
        envelope: Envelope,
        controllers: Sequence[Controller],
        clock: Clock,
        gauge: Gauge | None = None,
    ) -> None:
        self.has_moved = False
        self._envelope = envelope
        self._limits = envelope.limits
        self._controllers = controllers
        self._clock = clock
        self._gauge = gauge
        self._rest_per_second = rest_per_second(self._limits, [c.settings for c in controllers])
        self._rested_at = -np.inf
        self._running_since: float | None = None
        self._job: Iterator[float] | None = None
        self._confirmed: Floats | None = None

    def identify(self) -> list[Identity]:
        found = [unit for c in self._controllers for unit in c.call(c.device.identify)]
        return [*found, *(self._gauge.identify() if self._gauge else [])]

    def is_homed(self) -> bool:
        return all(c.call(c.device.is_homed) for c in self._controllers)

    def check(self, commands: Floats) -> None:
        self._envelope.check(commands)

    def start_home(self) -> None:
        self._begin(self._home())

    def start_move(self, commands: Floats, settle_s: float | None = None) -> None:
        commands = np.array(commands, dtype=float)
        self.check(commands)
        self._begin(self._move(commands, self._limits.settle if settle_s is None else settle_s))

    def poll(self) -> float:
        if self._job is None:
            return 0.0
        wait = next(self._job, 0.0)
        if not wait:
            self._job = None
        return wait

    def positions(self) -> Floats:
        shape = np.empty(self._envelope.nx * self._envelope.nz)
        for c in self._controllers:
            shape[c.elements] = c.settings.to_surface(c.call(c.device.positions))
        return shape

    def measure(self, elements: Sequence[int] | None = None) -> Floats | None:
        count = self._envelope.nx * self._envelope.nz
        chosen = list(range(count) if elements is None else elements)
        if self._gauge is not None:
            return self._gauge.read(chosen)
        shape = np.empty(count)
        for c in self._controllers:
            measured = c.call(c.device.encoder_positions)
            if measured is None:
                return None
            shape[c.elements] = c.settings.to_surface(measured)
        return shape[chosen]

    def stop(self) -> None:
        self._job = None
        try:
            run_all(c.device.stop for c in self._controllers)
        finally:
            self._note_rest()

    def close(self) -> None:
        devices = [*(c.device for c in self._controllers), *([self._gauge] if self._gauge else [])]
        run_all(device.close for device in devices)

    def _begin(self, job: Iterator[float]) -> None:
        # A move on top of another would leave the neighbours' paths unchecked.
        if self._job is not None:
            raise LimitError(f"{self._envelope.name} is still moving; wait for it or stop it")
        self._job, self.has_moved = job, True

    def _home(self) -> Iterator[float]:
        self._confirmed = None
        yield from self._wait_until(self._rested_at)
        self._running_since = self._clock.now()
        for c in self._controllers:
            c.call(c.device.start_home, self._limits.speed)
        yield from self._await_standstill(0.0, self._limits.homing_timeout)

    def _move(self, commands: Floats, settle_s: float) -> Iterator[float]:
        origin, self._confirmed = self._confirmed, None
        for c in self._controllers:
            if not c.call(c.device.is_homed):
                raise LinkError(c.label, "it has no position reference", "Home it: `hil park`.")
        duration = 0.0
        if origin is None or not np.array_equal(origin, commands):
            yield from self._wait_until(self._rested_at)
            origin = self.positions() if origin is None else origin
            duration = float(np.abs(commands - origin).max()) / self._limits.speed
            self._running_since = self._clock.now()
            for c in self._controllers:
                targets = c.settings.to_controller(commands[c.elements])
                c.call(c.device.start_move, targets, self._limits.speed, duration)
        # A controller may round its speed down, and needs time to accelerate.
        yield from self._await_standstill(duration, 3 * duration)
        yield from self._wait_until(self._clock.now() + settle_s)
        self._confirm_arrival(commands)
        self._confirmed = commands

    def _wait_until(self, moment: float) -> Iterator[float]:
        while (remaining := moment - self._clock.now()) > 1e-9:
            yield min(remaining, _POLL_UNDER_WAY * self._clock.speedup)

    def _await_standstill(self, expected: float, allowed: float) -> Iterator[float]:
        started, pace = self._clock.now(), self._clock.speedup
        busy = list(self._controllers)
        while busy := [c for c in busy if _is_moving(c, busy)]:
            elapsed = self._clock.now() - started
            if elapsed > allowed + _GRACE * pace:
                raise MotionError(
                    busy[0].label,
                    f"still moving after {elapsed:.3g} s ({_name_elements(busy[0].elements)})",
                    "Look for an obstruction, and compare the controller's speed with the bench's.",
                )
            yield min(max(expected - elapsed, _POLL_WHEN_DUE * pace), _POLL_UNDER_WAY * pace)
        self._note_rest()

    def _note_rest(self) -> None:
        if self._running_since is not None:
            now = self._clock.now()
            self._rested_at = now + (now - self._running_since) * self._rest_per_second
            self._running_since = None

    def _confirm_arrival(self, commands: Floats) -> None:
        error = np.abs(self.positions() - commands)
        for c in self._controllers:
            worst = c.elements[int(error[c.elements].argmax())]
            if not error[worst] <= max(self._limits.tolerance, c.settings.resolution):
                raise PositionError(
                    c.label,
                    f"element {worst} stopped {error[worst] * 1e3:.3g} mm from its target",
                    "Check the controller's own travel limits and the axis's `rest`.",
                )
