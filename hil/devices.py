"""Putting a backend's devices together into surfaces and a sounder."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from drivers.instruments.analyser import AnalyserSettings
from drivers.protocols import ENDS, Context, Device, End, Gauge, Sounder, Surface, Switch, Trace
from drivers.radio.protocols import Receiver, Transmitter
from drivers.radio.setup import RadioSetup
from drivers.radio.sounder import RadioSounder
from drivers.settings import SwitchSettings
from drivers.surface import Controller, GuardedSurface
from hil.backends import open_backend
from hil.backends.base import Backend
from hil.config.bench import Bench
from hil.locks import hold_devices
from hil.node.client import NodeClient
from hil.node.proxies import RemoteReceiver, RemoteSurface, RemoteSwitch, RemoteTransmitter
from hil.trace import open_trace

D = TypeVar("D", bound=Device)


@dataclass(frozen=True)
class Opener:
    """Opens devices, and adds the call that closes each to `closers`."""

    bench: Bench
    backend: Backend
    trace: Trace | None = None
    closers: list[Callable[[], None]] = field(default_factory=list)
    shared: dict[str, Any] = field(default_factory=dict)
    nodes: Mapping[End, NodeClient] = field(default_factory=dict)
    """The ends that stand at other hosts. Their ports and gauge are reached as a `surface`."""

    def afresh(self, closers: list[Callable[[], None]]) -> "Opener":
        """An opener that shares no connection with the devices that this one opened."""
        return replace(self, closers=closers, shared={})

    def controller(self, end: End, index: int) -> Controller:
        name, settings = f"{end}.actuators[{index}]", self.bench.end(end).actuators[index]
        device = self.backend.actuators(end, settings, self._context(name))
        return Controller(name, settings, self._keep(device))

    def gauge(self, end: End) -> Gauge | None:
        settings = self.bench.end(end).gauge
        if settings is None:
            return None
        return self._keep(self.backend.gauge(end, settings, self._context(f"{end}.gauge")))

    def surface(self, end: End) -> Surface:
        if end in self.nodes:
            return self._keep(RemoteSurface(self.nodes[end]))
        ports = range(len(self.bench.end(end).actuators))
        controllers = [self.controller(end, index) for index in ports]
        envelope = self.bench.envelope(end)
        return GuardedSurface(envelope, controllers, self.backend.clock, self.gauge(end))

    def switch(self, end: End) -> Switch | None:
        """The end's switch, unless it has none or its radio steps it."""
        settings = self.bench.end(end).switch
        if not isinstance(settings, SwitchSettings):
            return None
        if end in self.nodes:
            return self._keep(RemoteSwitch(self.nodes[end]))
        return self._keep(self.backend.switch(end, settings, self._context(f"{end}.switch")))

    def transmitter(self, setup: RadioSetup) -> Transmitter:
        if "tx" in self.nodes:
            return self._keep(RemoteTransmitter(self.nodes["tx"]))
        return self._keep(self.backend.transmitter(setup, self._context("tx.radio")))

    def receiver(self, setup: RadioSetup) -> Receiver:
        if "rx" in self.nodes:
            return self._keep(RemoteReceiver(self.nodes["rx"]))
        return self._keep(self.backend.receiver(setup, self._context("rx.radio")))

    def sounder(self) -> Sounder:
        switches = {end: self.switch(end) for end in ENDS}
        settings, setup = self.bench.settings.sounder, self.bench.radio_setup
        if isinstance(settings, AnalyserSettings):
            return self._keep(self.backend.analyser(settings, switches, self._context("sounder")))
        assert setup is not None
        transmitter, receiver = self.transmitter(setup), self.receiver(setup)
        return self._keep(RadioSounder(setup, transmitter, receiver, switches, self.backend.clock))

    def _context(self, name: str) -> Context:
        return Context(name, self.backend.clock, self.trace, self.shared)

    def _keep(self, device: D) -> D:
        self.closers.append(device.close)
        return device


@contextmanager
def claim_bench(
    bench: Bench,
    backend: str,
    ends: Sequence[End] = ENDS,
    seed: int = 0,
    trace: str | os.PathLike[str] | None = None,
) -> Iterator[Opener]:
    """Keep other processes off the devices of `ends`, and get ready to open them."""
    with ExitStack() as stack:
        if backend == "hardware":
            stack.enter_context(hold_devices(bench, ends))
        tracer = stack.enter_context(open_trace(trace))
        source = stack.enter_context(open_backend(bench, backend, seed))
        remote = [end for end in ends if bench.end(end).node is not None]
        nodes = {end: NodeClient(bench, end, backend, source, seed) for end in remote}
        for node in nodes.values():
            stack.callback(node.release)
        yield Opener(bench, source, tracer, nodes=nodes)
