"""Switch mainframes and boxes. Each calls `changed` after a relay has moved."""

import re
from collections.abc import Callable, Sequence

from drivers.instruments.keysight_switch import KeysightSwitchSettings
from drivers.instruments.minicircuits_switch import RelaySettings
from sim_backends.emulators.loopback import LoopbackInstrument
from sim_backends.emulators.scpi import ScpiError, ScpiInstrument


class KeysightMainframe(ScpiInstrument):
    """RF multiplexers, or plain relays where the settings have `open_unused`.

    A channel in `stuck` stays as it is.
    """

    def __init__(self, settings: KeysightSwitchSettings, changed: Callable[[], None], name: str):
        super().__init__("Keysight Technologies", "34980A", name)
        self.closed: set[int] = set()
        self.stuck: set[int] = set()
        self.multiplexers = not settings.open_unused
        self._changed = changed
        fitted = {channel for state in settings.channels for channel in state}
        # Channels that one state closes together cannot be in one bank, whatever their numbers.
        self._rivals = {
            channel: {other for other in fitted if _bank(other) == _bank(channel)}.difference(
                *(state for state in settings.channels if channel in state)
            )
            for channel in fitted
        }
        self.handlers |= {
            "ROUT:CLOS": self._close,
            "ROUT:OPEN": self._open,
            "ROUT:CLOS?": lambda text: ",".join("01"[c in self.closed] for c in self._listed(text)),
        }

    def _listed(self, text: str) -> list[int]:
        if not re.fullmatch(r"\(@\d{1,6}(, ?\d{1,6})*\)", text, re.A):
            raise ScpiError(-102, "Syntax error")
        channels = [int(channel) for channel in text[2:-1].split(",")]
        if not all(channel in self._rivals for channel in channels):
            raise ScpiError(112, "Channel list: channel number out of range")
        return channels

    def _close(self, text: str) -> None:
        for channel in self._listed(text):
            if self.multiplexers:
                self.closed -= self._rivals[channel] - self.stuck
            self.closed |= {channel} - self.stuck
        self._changed()

    def _open(self, text: str) -> None:
        channels = set(self._listed(text))
        if self.multiplexers:
            raise ScpiError(-221, "Settings conflict, the module cannot open a channel")
        self.closed -= channels - self.stuck
        self._changed()


def _bank(channel: int) -> int:
    return channel // 100 if channel > 999 else channel // 10


class MiniCircuitsBox(LoopbackInstrument):
    """`ports` holds each switch's port, from 1. One named in `stuck` says 1 and stays."""

    greeting = b"\n"

    def __init__(self, relays: Sequence[RelaySettings], changed: Callable[[], None], name: str):
        super().__init__()
        self.ports = {relay.name: 1 for relay in relays}
        self.stuck: set[str] = set()
        self._throws = {relay.name: relay.throws for relay in relays}
        self._changed, self._name = changed, name

    def respond(self, message: str) -> bytes:
        return f"{self._answer(message.upper().removeprefix(':'))}\r\n".encode()

    def _answer(self, message: str) -> str:
        two_way = {ord(n[4]) - ord("A"): p for n, p in self.ports.items() if n[:-1] == "SPDT"}
        facts = {
            "MN?": f"MN=RC-{len(self.ports)}SP{max(self._throws.values())}T (emulated)",
            "SN?": f"SN=EMULATED-{self._name}",
            "FIRMWARE?": "E0",
            "SWPORT?": str(sum((port - 1) << bit for bit, port in two_way.items())),
        }
        if message in facts:
            return facts[message]
        if found := re.fullmatch(r"SET([A-H])=([01])", message):
            return self._move(f"SPDT{found[1]}", int(found[2]) + 1)
        found = re.fullmatch(r"(.+):STATE(?:\?|:(\d\d?))", message, re.A)
        if found and found[1] in self.ports and found[1][:-1] != "SPDT":
            return self._move(found[1], int(found[2])) if found[2] else str(self.ports[found[1]])
        return "-99 Unrecognized Command"

    def _move(self, name: str, port: int) -> str:
        if name not in self.ports or port > self._throws[name]:
            return "0"
        if name not in self.stuck:
            self.ports[name] = port
            self._changed()
        return "1"
