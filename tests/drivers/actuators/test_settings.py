"""The tables of a bench file, and finding their ports."""

import os
from types import SimpleNamespace

import pytest
from pydantic import ValidationError
from serial.tools import list_ports

from drivers import Context, DeviceError, LinkError
from drivers.clock import WallClock
from tests.drivers.actuators.benches import KINDS, emulated, one_port, table


def test_axes_have_the_obvious_defaults():
    assert table("zaber", range(16)).addresses == tuple((n, 1) for n in range(1, 17))
    assert table("grbl", range(5)).letters == "XYZAB"
    assert table("grbl", range(2), axes="zx").letters == "ZX"
    assert table("maestro", range(26)).addresses[23:] == ((12, 23), (13, 0), (13, 1))


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("zaber", {"axes": [1, 2]}, "2 entries for 3 elements"),
        ("zaber", {"axes": [1, [1, 1], 2]}, "elements 7 and 5 the same axis"),
        ("zaber", {"axes": [0, 1, 2]}, "greater than or equal to 1"),
        ("zaber", {"step_size": [1e-6, 1e-6]}, "2 values for 3 axes"),
        ("zaber", {"elements": range(100)}, "at most 99"),
        ("grbl", {"axes": "XXY"}, "the same axis"),
        ("grbl", {"elements": range(16)}, "at most 8 axes"),
        ("maestro", {"axes": [0, 1, 12], "channels": 12}, "no channel 12"),
        ("maestro", {"rest": 0.06}, "between 0 and length"),
        ("maestro", {"pulse_extended": 1e-3}, "must differ"),
        ("maestro", {"port": "usb:"}, "must name a port"),
    ],
)
def test_a_wrong_table_says_why(kind, changes, message):
    with pytest.raises(ValidationError, match=message):
        table(kind, **changes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("text", ["1\n/home", "X\n$RST=*", "XY!", "1;G0X9", "XY\x18", "1 stop"])
def test_no_text_from_a_table_reaches_the_wire(kind, text):
    # `driver` and `port` are the only free text, and neither is ever sent.
    for key in set(type(table(kind)).model_fields) - {"driver", "port"}:
        for value in (text, [text] * 3):
            with pytest.raises(ValidationError):
                type(table(kind))(**table(kind).model_dump() | {key: value})


def usb_port(device, serial_number, location="1-1:1.0", vid=0x0403):
    return SimpleNamespace(device=device, serial_number=serial_number, location=location, vid=vid)


def connect_by_serial(monkeypatch, settings, ports):
    monkeypatch.setattr(list_ports, "comports", lambda: ports)
    by_serial = settings.model_copy(update={"port": "usb:00ab12"})
    return by_serial.connect(Context("rx.actuators[0]", WallClock()))


def test_a_usb_serial_number_finds_a_maestros_command_port(monkeypatch, tmp_path):
    with one_port("maestro") as bench:
        ports = [
            usb_port(str(tmp_path / "a"), None),
            usb_port(str(tmp_path / "b"), "00AB12", "1-1:1.2", vid=0x1FFB),
            usb_port(bench.settings.port, "00AB12", "1-1:1.0", vid=0x1FFB),
        ]
        device = connect_by_serial(monkeypatch, bench.settings, ports)
        assert [unit.serial for unit in device.identify()] == ["00ab12"]
        device.close()


def test_an_absent_or_ambiguous_serial_number_lists_the_ports(monkeypatch):
    with pytest.raises(LinkError, match=r"on usb:00ab12: .* usb:OTHER \(a\)"):
        connect_by_serial(monkeypatch, table("zaber"), [usb_port("a", "OTHER")])
    with pytest.raises(DeviceError, match="several ports have this serial number: a, b"):
        connect_by_serial(monkeypatch, table("zaber"), [usb_port(n, "00AB12") for n in "ba"])


def test_a_file_that_is_no_port_is_left_alone(tmp_path):
    file = tmp_path / "notes"
    file.write_text("kept")
    with pytest.raises(LinkError, match="cannot be opened"):
        table("zaber", port=str(file)).connect(Context("rx.actuators[0]", WallClock()))
    assert file.read_text() == "kept"


@pytest.mark.parametrize("kind", ["zaber", "grbl", "grblhal"])
def test_emulated_identities_are_stable_distinct_and_say_so(kind):
    runs = []
    for _ in range(2):
        with emulated(table(kind, (0, 1, 2)), table(kind, (3, 4, 5))) as bench:
            runs.append([(unit.model, unit.serial) for unit in bench.connect().surface.identify()])
        assert not os.path.lexists(bench.settings.port)
    assert runs[0] == runs[1]
    assert len(set(runs[0])) == len(runs[0])
    assert all("emulated" in model for model, _ in runs[0])


def test_the_trace_holds_every_byte_both_ways():
    with emulated(table("zaber", [0])) as bench:
        bench.ready().traffic.clear()
        bench.surface.positions()
        received = b"".join(data for way, data in bench.traffic if way == "received")
        assert bench.sent().startswith(b"/1 1 ")
        assert received.startswith(b"@01 1 " + bench.sent()[5:7] + b" OK IDLE -- 524934:")
        assert received.endswith(b"\r\n")
