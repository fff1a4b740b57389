"""Moving several surfaces at the same time, and waiting for them."""

from collections.abc import Sequence
from contextlib import suppress

from drivers.arrays import Floats
from drivers.errors import DeviceError, LinkError
from drivers.protocols import Clock, Surface
from drivers.steps import run_all


def move(
    moves: Sequence[tuple[Surface, Floats]], clock: Clock, settle_s: float | None = None
) -> None:
    """Send each surface to its commands and return once all have settled.

    If one move breaks a limit, none starts. If one fails or is interrupted, all stop.
    """
    for surface, commands in moves:
        surface.check(commands)
    surfaces = [surface for surface, _ in moves]
    try:
        for surface, commands in moves:
            surface.start_move(commands, settle_s)
        _wait(surfaces, clock)
    except BaseException:
        _stop(surfaces)
        raise


def home(surfaces: Sequence[Surface], clock: Clock) -> None:
    """Find every axis's reference. This leaves the surfaces at their home position, not flat."""
    try:
        for surface in surfaces:
            surface.start_home()
        _wait(surfaces, clock)
    except BaseException:
        _stop(surfaces)
        raise


def _wait(surfaces: Sequence[Surface], clock: Clock) -> None:
    # Each surface enforces its own deadline.
    waits: dict[int, float] = {}
    while True:
        for index, surface in enumerate(surfaces):
            try:
                waits[index] = surface.poll()
            except LinkError:
                # Another may have stalled during the wait for a reply, and a stop clears alarms.
                for under_way in waits.keys() - {index}:
                    with suppress(LinkError):
                        surfaces[under_way].poll()
                raise
        if not any(waits.values()):
            return
        clock.sleep(min(filter(None, waits.values())))


def _stop(surfaces: Sequence[Surface]) -> None:
    # The fault that ended the move says more than a failure to stop after it.
    with suppress(DeviceError):
        run_all(surface.stop for surface in surfaces)
