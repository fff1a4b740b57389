"""What a Grbl board's `$I` and `$$` mean for the axes of a bench."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from drivers.actuators.grbl import AXIS_LETTERS, GrblSettings
from drivers.actuators.grbl_link import CHECK_BOARD
from drivers.arrays import Floats
from drivers.errors import DeviceError, LinkError

_REPORT_INCHES, _HOMING, _ROTARY_AXES, _ROTARY_OPTIONS = 13, 22, 376, 701
_HOMING_RATES, _HOMING_CYCLES = (24, 25), range(44, 50)
_STEPS_PER_MM, _AXIS_HOMING_RATES = 100, (180, 190)
# Bits of `$22`. All but the first are grblHAL's.
_HOMING_ENABLED, _MANUAL_HOMING, _RATES_PER_AXIS = 1, 32, 512


@dataclass(frozen=True)
class Setup:
    is_hal: bool
    axis_count: int
    indices: list[int]
    """The board's number for each of the bench's axes."""
    steps_per_mm: Floats
    """[axis]"""
    mm_per_unit: float
    """Of the positions that it reports."""
    has_switches: bool
    """Whether homing finds the reference, rather than declares it."""
    homing_rates: dict[int, float]
    """In mm/min, by the number of the setting."""


def read_setup(
    settings: GrblSettings,
    label: str,
    build: Mapping[str, str],
    values: Mapping[int, float],
    axis_count: int,
) -> Setup:
    """Raises `DeviceError`, with the cure, if the board cannot serve this table."""
    letters = (build.get("AXS", "").partition(":")[2] or AXIS_LETTERS)[:axis_count]
    for axis, letter in enumerate(settings.letters):
        if letter not in letters:
            problem = f"the board has no axis {letter}, only {letters}"
            raise DeviceError(label, problem, "Correct `axes` or `elements`.", axis)
    indices = [letters.index(letter) for letter in settings.letters]
    steps_per_mm = np.array([values.get(_STEPS_PER_MM + index, 0.0) for index in indices])
    if "VER" not in build or _HOMING not in values or steps_per_mm.min() <= 0:
        raise LinkError(label, "the board's settings are incomplete", CHECK_BOARD)
    inches = bool(values.get(_REPORT_INCHES))
    rotary = int(values.get(_ROTARY_AXES, 0)) << 3
    # Only these two settings make a rotary axis behave differently.
    if inches or int(values.get(_ROTARY_OPTIONS, 0)) & 1:
        for axis in (axis for axis, index in enumerate(indices) if rotary >> index & 1):
            problem = f"axis {settings.letters[axis]} is rotary"
            raise DeviceError(label, problem, "Make all axes linear: $376=0.", axis)
    rates: list[int] = list(_HOMING_RATES)
    if int(values[_HOMING]) & _RATES_PER_AXIS:
        rates = [first + index for first in _AXIS_HOMING_RATES for index in indices]
    return Setup(
        is_hal=build.get("FIRMWARE") == "grblHAL" or "NEWOPT" in build,
        axis_count=axis_count,
        indices=indices,
        steps_per_mm=steps_per_mm,
        mm_per_unit=25.4 if inches else 1.0,
        has_switches=settings.homing and _homes_on_switches(settings, label, values, indices),
        homing_rates={number: values[number] for number in rates if number in values},
    )


def _homes_on_switches(
    settings: GrblSettings, label: str, values: Mapping[int, float], indices: list[int]
) -> bool:
    options = int(values[_HOMING])
    if not options & _HOMING_ENABLED:
        raise DeviceError(
            label,
            "homing is disabled on the board",
            "Fit limit switches and set $22=1, or set homing = false in the bench file.",
        )
    if _HOMING_CYCLES[0] not in values:  # Grbl 1.1 has its cycles compiled in.
        return True
    covered = 0
    for number in _HOMING_CYCLES:
        covered |= int(values.get(number, 0))
    if not covered and options & _MANUAL_HOMING:
        return False
    for axis in (axis for axis, index in enumerate(indices) if not covered >> index & 1):
        together = sum(1 << index for index in indices)
        raise DeviceError(
            label,
            f"axis {settings.letters[axis]} is in no homing cycle",
            f"Home all axes together: $44={together}, $45=0, $46=0.",
            axis,
        )
    return True
