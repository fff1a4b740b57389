"""One process at a time on each physical device."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from drivers.protocols import End
from hil.config.bench import Bench
from hil.errors import InputError

ADDRESS_KEYS = ("port", "resource", "args")
"""The keys that say where a device is, rather than what it is."""


def addresses(bench: Bench, ends: Iterable[End]) -> set[str]:
    tables: list[object] = [bench.settings.sounder]
    for end in map(bench.end, ends):
        tables += [*end.actuators, end.gauge, end.switch, end.radio]
    found = {str(getattr(table, key, "")) for table in tables for key in ADDRESS_KEYS} - {""}
    return {os.path.realpath(name) if name.startswith("/") else name for name in found}


@contextmanager
def hold_devices(bench: Bench, ends: Iterable[End]) -> Iterator[None]:
    """Lock devices by address, whichever bench file names them. Dying frees the locks."""
    # Not the user's own temporary folder where there is a common one: a lab has several users.
    common = Path("/tmp") if os.name == "posix" else Path(tempfile.gettempdir())
    folder = common / "fim-hil-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)
    with ExitStack() as held:
        for address in sorted(addresses(bench, ends)):
            name = hashlib.sha256(address.lower().encode()).hexdigest()[:24]
            try:
                held.enter_context(FileLock(folder / name, timeout=0, mode=0o666))
            except Timeout:
                raise InputError(f"{bench.source}: another process is driving {address}") from None
        yield
