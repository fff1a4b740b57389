"""What SCPI instruments have in common: the grammar, the error queue and the `*` commands."""

import re
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

from sim_backends.emulators.loopback import LoopbackInstrument

Handler: TypeAlias = Callable[[str], str | bytes | None]
"""Takes the text of the arguments. A query returns its reply."""

_QUEUE_LENGTH = 20
_UNIT = re.compile(r"""(?:[^;"']|"[^"]*"|'[^']*')+""")


class ScpiError(Exception):
    """The code and the text of an entry for the error queue."""


def undefined_header() -> ScpiError:
    return ScpiError(-113, "Undefined header")


def number(text: str) -> float:
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", text):
        raise ScpiError(-104, "Data type error")
    return float(text)


@lru_cache(maxsize=256)
def short_form(header: str) -> str:
    """`sense1:Frequency:start?` as `SENS:FREQ:STAR?`. A suffix of 1 is the default."""

    def shorten(found: re.Match[str]) -> str:
        word, suffix = found.groups()
        if len(word) > 4:
            word = word[:3] if word[3] in "AEIOU" else word[:4]
        return word + ("" if suffix == "1" else suffix)

    return re.sub(r"([A-Z]+)(\d*)", shorten, header.upper())


class ScpiInstrument(LoopbackInstrument):
    """A command that it rejects gets no reply, only an entry in the error queue."""

    def __init__(self, maker: str, model: str, name: str, signs: bool = True) -> None:
        super().__init__()
        self.identity = f"{maker},{model} (emulated),EMULATED-{name},1.0"
        self.errors: deque[tuple[int, str]] = deque()
        self._sign = "+" if signs else ""
        self.handlers: dict[str, Handler] = {
            "*IDN?": lambda _: self.identity,
            "*CLS": lambda _: self.errors.clear(),
            "*WAI": lambda _: self.finish(),
            "*OPC?": self._when_finished,
            "SYST:ERR?": self._next_error,
        }

    def finish(self) -> None:
        """Wait for whatever is under way."""

    def integer(self, value: float) -> str:
        """Keysight writes +1 where others write 1."""
        return f"{int(value):{self._sign}d}"

    def handler_for(self, header: str) -> Handler:
        if header not in self.handlers:
            raise undefined_header()
        return self.handlers[header]

    def respond(self, message: str) -> bytes:
        replies, branch = [], ""
        try:
            for unit in _UNIT.findall(message):
                header, _, arguments = unit.strip().partition(" ")
                if not header.startswith("*"):
                    header = header[1:] if header.startswith(":") else branch + header
                    branch = header[: header.rfind(":") + 1]
                reply = self.handler_for(short_form(header))(arguments.strip())
                if reply is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
        except ScpiError as error:
            if len(self.errors) < _QUEUE_LENGTH:
                self.errors.append((error.args[0], error.args[1]))
        return b";".join(replies) + b"\n" if replies else b""

    def _when_finished(self, _: str) -> str:
        self.finish()
        return self.integer(1)

    def _next_error(self, _: str) -> str:
        code, text = self.errors.popleft() if self.errors else (0, "No error")
        return f'{self.integer(code)},"{text}"'
