"""Sequences of steps in which one failure must not skip the rest."""

from collections.abc import Callable, Iterable

from drivers.errors import DeviceError, MotionError, PositionError


def run_all(steps: Iterable[Callable[[], object]]) -> None:
    """Run every step, then raise the gravest failure, if any. Even Ctrl-C skips only one step."""
    failures: list[BaseException] = []
    for step in steps:
        try:
            step()
        except BaseException as failure:
            failures.append(failure)
    if failures:
        raise max(failures, key=_gravity)


def _gravity(failure: BaseException) -> int:
    """A lost link invites a reconnection, so it must not hide a reason to keep still."""
    if not isinstance(failure, DeviceError):
        return 2
    return int(isinstance(failure, MotionError | PositionError))
