"""Sequences of steps in which one failure must not skip the rest."""

from collections.abc import Callable, Iterable


def run_all(steps: Iterable[Callable[[], object]]) -> None:
    """Run every step, then raise the first failure, if any. Even Ctrl-C skips only one step."""
    failures: list[BaseException] = []
    for step in steps:
        try:
            step()
        except BaseException as failure:
            failures.append(failure)
    if failures:
        raise failures[0]
