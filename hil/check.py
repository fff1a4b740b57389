"""Opening every device on its own, so that one failure does not hide the next."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from drivers.arrays import Floats
from drivers.errors import DeviceError
from drivers.protocols import ENDS, End, Identity
from drivers.radio import sync
from drivers.radio.protocols import Radio
from drivers.radio.setup import RadioSetup
from drivers.radio.sounder import RadioSounder
from drivers.radio.survey import survey
from drivers.settings import SwitchSettings
from drivers.steps import run_all
from hil.backends import backend_name
from hil.calibrate.files import check_calibration, find_calibration
from hil.config.bench import Bench
from hil.devices import Opener, claim_bench
from hil.errors import InputError
from hil.interrupts import catch_interrupts

Found = tuple[list[Identity], str]
"""A device's units, and its state in words."""


@dataclass(frozen=True)
class DeviceCheck:
    name: str
    ok: bool
    state: str
    """Or, if it is not `ok`, the problem."""
    cure: str = ""
    units: list[Identity] = field(default_factory=list)


@dataclass(frozen=True)
class BenchCheck:
    backend: str
    devices: list[DeviceCheck]
    elements: list[dict[str, Any]]
    """With `transmit`: what was received through each element."""
    notes: list[str]

    @property
    def ok(self) -> bool:
        return all(device.ok for device in self.devices)


def check_bench(
    bench: Bench,
    *,
    backend: str | None = None,
    transmit: bool = False,
    trace: str | os.PathLike[str] | None = None,
) -> BenchCheck:
    """Test every device. Nothing moves, and nothing is sent on the air without `transmit`."""
    name = backend_name(backend)
    elements: list[dict[str, Any]] = []
    with catch_interrupts(), claim_bench(bench, name, trace=trace) as opener:
        devices = [device for end in ENDS for device in check_end(opener, end)]
        if bench.radio_setup is None:
            devices.append(_attempt("sounder", _analyser, opener))
        if transmit and all(d.ok for d in devices if "actuators" not in d.name):
            devices.append(_attempt("air", partial(_survey, elements), opener))
        notes = list(opener.backend.notes)
    units = [unit for device in devices for unit in device.units]
    complete = all(device.ok for device in devices)
    devices += _calibration(bench, name, units if complete else None)
    return BenchCheck(name, devices, elements, notes)


def check_end(opener: Opener, end: End) -> list[DeviceCheck]:
    """Test one end's devices, or have its node do so."""
    if end not in opener.nodes:
        return [_attempt(label, probe, opener) for label, probe in _probes(opener.bench, end)]
    node, name = opener.nodes[end], f"{end}.node"
    try:
        node.hold()
        found = node.call("check")
        node.fetch_notes()
    except DeviceError as error:
        where = error.device.removeprefix(name).strip()
        return [DeviceCheck(name, False, f"{where}: {error.problem}", error.cure)]
    except InputError as error:
        return [DeviceCheck(name, False, str(error).removeprefix(name).strip())]
    software = ", ".join(f"{key} {node.versions.get(key)}" for key in ("fim-hil", "numpy"))
    return [
        DeviceCheck(name, True, f"{node.label.removeprefix(name).strip()}, with {software}"),
        *(
            DeviceCheck(label, ok, state, cure, [Identity(*unit) for unit in units])
            for label, ok, state, cure, units in found
        ),
    ]


def _probes(bench: Bench, end: End) -> Iterator[tuple[str, Callable[[Opener], Found]]]:
    tables = bench.end(end)
    for index in range(len(tables.actuators)):
        yield f"{end}.actuators[{index}]", partial(_actuators, end, index)
    if tables.gauge is not None:
        yield f"{end}.gauge", partial(_gauge, end)
    if isinstance(tables.switch, SwitchSettings):
        yield f"{end}.switch", partial(_switch, end)
    if bench.radio_setup is not None:
        yield f"{end}.radio", partial(_radio, end, bench.radio_setup)


def _attempt(name: str, probe: Callable[[Opener], Found], opener: Opener) -> DeviceCheck:
    closers: list[Callable[[], None]] = []
    try:
        units, state = probe(opener.afresh(closers))
    except DeviceError as error:
        where = "" if error.device == name else f"{error.device.removeprefix(name).strip()}: "
        return DeviceCheck(name, False, where + error.problem, error.cure)
    finally:
        with suppress(DeviceError):
            run_all(reversed(closers))
    return DeviceCheck(name, True, state, units=units)


def _actuators(end: End, index: int, opener: Opener) -> Found:
    controller = opener.controller(end, index)
    device = controller.device
    units, state = list(controller.call(device.identify)), f"{len(controller.elements)} axes, "
    if controller.call(device.is_moving):
        return units, state + "moving"
    if not controller.call(device.is_homed):
        return units, state + "not homed yet"
    shape = controller.settings.to_surface(controller.call(device.positions))
    source = "step count" if controller.call(device.encoder_positions) is None else "encoders"
    return units, state + f"homed, {_span(shape)} from flat; positions by {source}"


def _gauge(end: End, opener: Opener) -> Found:
    gauge = opener.gauge(end)
    assert gauge is not None
    readings = gauge.read(range(opener.bench.end(end).count))
    return list(gauge.identify()), f"reads {_span(readings)}"


def _switch(end: End, opener: Opener) -> Found:
    switch, settings = opener.switch(end), opener.bench.end(end).switch
    assert switch is not None
    assert settings is not None
    for state in reversed(range(settings.states)):
        switch.select(state)
    return list(switch.identify()), f"all {settings.states} states can be selected"


def _radio(end: End, setup: RadioSetup, opener: Opener) -> Found:
    radio: Radio = opener.receiver(setup) if end == "rx" else opener.transmitter(setup)
    frequency_hz = opener.bench.carrier_hz - setup.converter_hz
    tuning = radio.tune(frequency_hz, setup.radios[end].nominal_gain)
    sync.wait_for_lock({end: radio}, opener.backend.clock)
    return list(radio.identify()), (
        f"locked, {tuning.sample_rate_hz / 1e6:.9g} MS/s at {tuning.frequency_hz / 1e9:.9g} GHz, "
        f"gain {tuning.gain_db:g} dB"
    )


def _analyser(opener: Opener) -> Found:
    units = [unit for unit in opener.sounder().identify() if not unit.name.endswith(".switch")]
    return units, "ready, with its output off"


def _survey(elements: list[dict[str, Any]], opener: Opener) -> Found:
    bench, sounder = opener.bench, opener.sounder()
    if not isinstance(sounder, RadioSounder):
        sounder.begin_round(bench.carrier_hz)
        measurement = sounder.sound()
        snr = np.abs(measurement.csi) ** 2 / measurement.noise_variance
        for end, per_element in zip(ENDS, (snr.mean(axis=1), snr.mean(axis=0)), strict=True):
            rows = enumerate(10 * np.log10(np.maximum(per_element - 1, 0.01)))
            elements += [{"end": end, "element": m, "snr_db": float(db)} for m, db in rows]
        return [], "a matrix was measured"
    grids = {end: (bench.end(end).nx, bench.end(end).nz) for end in ENDS}
    found = survey(sounder, bench.carrier_hz, grids)
    elements += map(asdict, found.elements)
    if found.problems:
        raise DeviceError("air", " ".join(found.problems), "Check again with both surfaces flat.")
    return [], "every element is heard"


def _calibration(bench: Bench, backend: str, units: list[Identity] | None) -> list[DeviceCheck]:
    try:
        calibration = find_calibration(bench, backend)
        if calibration is None:
            return []
        warnings = check_calibration(calibration, bench, backend, [bench.carrier_hz], units)
    except InputError as error:
        return [DeviceCheck("calibration", False, str(error))]
    return [DeviceCheck("calibration", True, " ".join(warnings) or "suits this bench")]


def _span(displacements: Floats) -> str:
    return f"{displacements.min() * 1e3:.3f} to {displacements.max() * 1e3:.3f} mm"
