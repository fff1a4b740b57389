"""Device protocols and drivers. These names are what a driver of your own needs."""

from drivers.errors import (
    CaptureError,
    DeviceError,
    LimitError,
    LinkError,
    MotionError,
    PositionError,
)
from drivers.protocols import Actuators, Context, Gauge, Identity, Switch
from drivers.settings import (
    ActuatorSettings,
    Duration,
    GaugeSettings,
    Length,
    SwitchSettings,
    WireText,
)

__all__ = [
    "ActuatorSettings",
    "Actuators",
    "CaptureError",
    "Context",
    "DeviceError",
    "Duration",
    "Gauge",
    "GaugeSettings",
    "Identity",
    "Length",
    "LimitError",
    "LinkError",
    "MotionError",
    "PositionError",
    "Switch",
    "SwitchSettings",
    "WireText",
]
