"""The mechanics of one surface: what the motors are told, and where the elements really go."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Flags, Floats
from drivers.limits import neighbour_pairs
from drivers.protocols import Clock
from sim_backends.settings import ActuatorImperfections, Defects

# As shares of the stroke: the half-widths of the play operators, and the travel over which
# Dahl's friction builds up.
_PLAY_RADII = np.array([0.07, 0.18, 0.33, 0.55])
_DAHL_TRAVEL = 0.3
_STALL_SLIP = 1e-5
_HUNTING_HZ = 7.3


class Rods:
    """Motors, gears and membrane. Arrays are [element], in metres from flat.

    A *drive* position is what the motor has turned to, and what a step count reports.
    `displacements` is the truth. Emulators call this from several threads.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        stroke: float,
        flaws: ActuatorImperfections,
        defects: Defects,
        clock: Clock,
        rng: np.random.Generator,
    ) -> None:
        count = grid[0] * grid[1]
        self.on_move: Callable[[Floats], None] | None = None
        self._stroke, self._flaws, self._defects, self._clock = stroke, flaws, defects, clock
        self._pairs = neighbour_pairs(*grid)
        self._lock = threading.RLock()
        self._offset = flaws.offset * rng.standard_normal(count)
        self._scale = 1 + flaws.scale * rng.standard_normal(count)
        self._scale[list(defects.reversed)] *= -1
        self._bow = flaws.nonlinearity * rng.standard_normal(count)
        self._backlash = flaws.backlash * rng.uniform(0.8, 1.2, count)
        self._noise = np.random.default_rng(rng.integers(2**63))
        # The present move of each axis, and the memory of the gears where it began.
        self._origin, self._target = np.zeros(count), np.zeros(count)
        self._began, self._speed = np.full(count, -np.inf), np.ones(count)
        self._gear, self._friction = np.zeros(count), np.zeros(count)
        self._plays = np.zeros((len(_PLAY_RADII), count))
        self._jammed_drive, self._jammed_rod = np.full(count, np.nan), np.full(count, np.nan)
        self._jammed_rod[list(defects.dead)] = self._offset[list(defects.dead)]
        self._hunting = np.zeros(count)
        self._at_rest: Floats | None = None  # The displacements, from rest until the next order.

    def move(self, elements: ArrayLike, targets: ArrayLike, speeds: ArrayLike) -> None:
        """Send these elements' motors towards `targets`, from wherever they are now."""
        chosen = np.asarray(elements, dtype=int)
        with self._lock:
            drive = self.drive()
            gear, friction, plays, _ = self._transmit(drive)
            self._gear[chosen], self._friction[chosen] = gear[chosen], friction[chosen]
            self._plays[:, chosen] = plays[:, chosen]
            self._origin[chosen], self._target[chosen] = drive[chosen], targets
            self._began[chosen], self._at_rest = self._clock.now(), None
            self._speed[chosen] = np.clip(speeds, 1e-12, self._flaws.speed or np.inf)
            if self.on_move:
                self.on_move(self._target.copy())

    def halt(self, elements: ArrayLike) -> None:
        """Stop these motors where they are."""
        chosen = np.asarray(elements, dtype=int)
        with self._lock:
            self._target[chosen] = self.drive()[chosen]

    def drive(self) -> Floats:
        with self._lock:
            now = self._clock.now()
            arrived = now >= self._arrival()
            covered = np.where(arrived, 0.0, now - self._began) * self._speed
            under_way = self._origin + np.sign(self._target - self._origin) * covered
            return np.where(arrived, self._target, under_way)

    def moving(self) -> Flags:
        with self._lock:
            return np.asarray(self._clock.now() < self._arrival())

    def displacements(self) -> Floats:
        """Where the elements really are at this moment."""
        with self._lock:
            if self._at_rest is not None:
                return self._at_rest.copy()
            settled = self._clock.now() >= self._arrival().max() + self._flaws.settling
            rods = self._rods()
            for first, second in self._defects.swapped:
                rods[[first, second]] = rods[[second, first]]
            first_of, second_of = self._pairs.T
            tension = self._flaws.neighbour_pull * (rods[second_of] - rods[first_of])
            dragged = np.bincount(first_of, tension, len(rods))
            places = np.asarray(rods + dragged - np.bincount(second_of, tension, len(rods)))
            if settled and not self._hunting.any():
                self._at_rest = places.copy()
            return places

    def measured(self) -> Floats:
        """What a gauge or an encoder reads."""
        with self._lock:
            noise = self._flaws.gauge_noise * self._noise.standard_normal(len(self._target))
            return self.displacements() + noise

    def jam(self, element: int) -> None:
        """Block a rod where it is. Its motor turns on, and `stalled` tells once it has."""
        with self._lock:
            self._jammed_rod[element] = self._rods()[element]
            self._jammed_drive[element] = self.drive()[element]

    def stalled(self) -> Flags:
        """What a controller with stall detection would see."""
        return np.asarray(np.abs(self.drive() - self._jammed_drive) > _STALL_SLIP)

    def hunt(self, element: int, amplitude: float) -> None:
        """Make a rod swing about its place for ever, as a hunting servo does."""
        with self._lock:
            self._hunting[element], self._at_rest = amplitude, None

    def state(self) -> dict[str, Any]:
        """Plain data from which `restore` copies the motion into another process's world."""
        with self._lock:
            return {name: getattr(self, name).copy() for name in _STATE}

    def restore(self, state: dict[str, Any]) -> None:
        with self._lock:
            self._at_rest = None
            for name in _STATE:
                getattr(self, name)[...] = state[name]

    def _arrival(self) -> Floats:
        # A nanosecond early, so that sleeping for exactly the move's duration ends it.
        return np.asarray(self._began + np.abs(self._target - self._origin) / self._speed - 1e-9)

    def _transmit(self, drive: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Gear, friction, plays and output at `drive`, which is one way from the move's origin."""
        flaws = self._flaws
        if flaws.resolution:
            drive = np.round(drive / flaws.resolution) * flaws.resolution
        gear = np.clip(self._gear, drive - self._backlash / 2, drive + self._backlash / 2)
        travel = gear - self._gear
        fading = np.exp(-np.abs(travel) / (_DAHL_TRAVEL * self._stroke))
        friction = np.sign(travel) + (self._friction - np.sign(travel)) * fading
        radii = _PLAY_RADII[:, None] * self._stroke
        plays = np.clip(self._plays, gear - radii, gear + radii)
        lag = friction if flaws.hysteresis_law == "dahl" else ((gear - plays) / radii).mean(axis=0)
        return gear, friction, plays, gear - flaws.hysteresis * self._stroke * lag

    def _rods(self) -> Floats:
        output = self._transmit(self.drive())[-1]
        bow = self._bow * self._stroke * np.cos(np.pi / 2 * output / self._stroke)
        rods = self._offset + self._scale * output + bow + self._ringing()
        rods += self._hunting * np.sin(2 * np.pi * _HUNTING_HZ * self._clock.now())
        stuck = list(self._defects.stuck)
        rods[stuck] = np.minimum(rods[stuck], self._stroke / 5)
        return np.where(np.isnan(self._jammed_rod), rods, self._jammed_rod)

    def _ringing(self) -> Floats:
        if not self._flaws.settling:
            return np.zeros(len(self._target))
        age = np.clip((self._clock.now() - self._arrival()) / self._flaws.settling, 0, 1)
        size = np.clip(self._target - self._origin, -self._flaws.overshoot, self._flaws.overshoot)
        return np.asarray(size * 0.01**age * np.sin(6 * np.pi * age))


_STATE = (
    "_origin",
    "_target",
    "_began",
    "_speed",
    "_gear",
    "_friction",
    "_plays",
    "_jammed_drive",
    "_jammed_rod",
    "_hunting",
)
