"""What the settings of all serial controllers share."""

from collections.abc import Hashable, Sequence
from typing import Annotated

from pydantic import AfterValidator, Field, StrictInt

from drivers.settings import ActuatorSettings, Duration


def _port_name(port: str) -> str:
    if not port.removeprefix("usb:").strip() or not port.isprintable():
        raise ValueError('must name a port, as in "/dev/ttyUSB0", "COM3" or "usb:A10KXYZ1"')
    return port


class SerialSettings(ActuatorSettings):
    """A controller on a serial port."""

    port: Annotated[str, AfterValidator(_port_name)]
    """`"/dev/ttyUSB0"`, `"COM3"`, or `"usb:SERIAL"` for the port with that USB serial number."""
    baud_rate: StrictInt = Field(default=115_200, ge=1200, le=4_000_000)
    """Bits per second, with 8 data bits, no parity and 1 stop bit."""
    timeout: Duration = Field(default=2.0, ge=0.01, le=60)
    """The longest wait for one reply."""

    def _check_axes(self, axes: Sequence[Hashable]) -> None:
        if len(axes) != len(self.elements):
            raise ValueError(f"axes has {len(axes)} entries for {len(self.elements)} elements")
        for index, axis in enumerate(axes):
            if axes.index(axis) != index:
                first, second = self.elements[axes.index(axis)], self.elements[index]
                raise ValueError(f"axes gives elements {first} and {second} the same axis")
