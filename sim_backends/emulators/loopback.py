"""A line-based instrument on a loopback socket, with the faults that networks and firmware have."""

import socket
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self, TypeAlias

Fault: TypeAlias = Literal[
    "silent", "late", "partial", "pieces", "no_final_lf", "garbled", "twice", "endless", "hang_up"
]

_HOST = "127.0.0.1"
_LONGEST_MESSAGE = 1 << 16
_WAIT_SECONDS = 5.0


@dataclass
class _Plan:
    fault: Fault | bytes
    on: str
    after: int
    times: int


class LoopbackInstrument:
    """Serves any number of clients, one message at a time. A subclass gives `respond`."""

    greeting = b""

    def __init__(self) -> None:
        self.received: deque[str] = deque(maxlen=10_000)
        """The latest messages."""
        self.connections = 0
        self._port = 0
        self._turn = threading.RLock()
        self._plans: list[_Plan] = []
        self._listener: socket.socket | None = None
        self._acceptor: threading.Thread | None = None
        self._clients: dict[socket.socket, threading.Thread] = {}

    @property
    def resource(self) -> str:
        return f"TCPIP::{_HOST}::{self._port}::SOCKET"

    def respond(self, message: str) -> bytes:
        """Act on one line. Returns the reply with its line end, or nothing."""
        raise NotImplementedError

    def fail(self, fault: Fault | bytes, on: str = "", after: int = 0, times: int = 1) -> None:
        """Spoil the replies to `times` messages that contain `on`, once `after` have passed.

        Bytes take the reply's place. A `late` reply comes just before the next on its connection.
        """
        with self._turn:
            self._plans.append(_Plan(fault, on, after, times))

    def plug_in(self) -> None:
        """Listen, on the same port as before."""
        self._listener = socket.create_server((_HOST, self._port))
        self._port = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept, args=(self._listener,), daemon=True)
        self._acceptor.start()

    def unplug(self) -> None:
        """Drop every connection and refuse new ones."""
        listener, self._listener = self._listener, None
        if listener is None or self._acceptor is None:
            return
        # Closing a listener does not wake its thread on every system, but a caller does.
        with suppress(OSError):
            socket.create_connection((_HOST, self._port), _WAIT_SECONDS).close()
        self._acceptor.join(_WAIT_SECONDS)
        listener.close()
        for client, thread in self._clients.copy().items():
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
            thread.join(_WAIT_SECONDS)

    def __enter__(self) -> Self:
        self.plug_in()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()

    def _accept(self, listener: socket.socket) -> None:
        while self._listener is listener:
            with suppress(ConnectionError):
                client, _ = listener.accept()
                if self._listener is not listener:
                    client.close()
                    return
                self.connections += 1
                thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
                self._clients[client] = thread
                thread.start()

    def _serve(self, client: socket.socket) -> None:
        held = b""
        with suppress(OSError), client, client.makefile("rb") as lines:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.sendall(self.greeting)
            while (line := lines.readline(_LONGEST_MESSAGE)).endswith(b"\n"):
                message = line.decode("latin-1").strip()
                with self._turn:
                    self.received.append(message)
                    reply = self.respond(message) if message else b""
                    fault = self._fault_for(message) if reply else None
                if fault == "hang_up":
                    break
                if fault == "late":
                    held += reply
                elif reply:
                    _deliver(client, held + reply, fault)
                    held = b""
        del self._clients[client]

    def _fault_for(self, message: str) -> Fault | bytes | None:
        for plan in self._plans:
            if plan.times and plan.on in message:
                if not plan.after:
                    plan.times -= 1
                    return plan.fault
                plan.after -= 1
        return None


def _deliver(client: socket.socket, reply: bytes, fault: Fault | bytes | None) -> None:
    match fault:
        case None:
            client.sendall(reply)
        case bytes():
            client.sendall(fault)
        case "partial":
            client.sendall(reply[: len(reply) // 2])
        case "no_final_lf":
            client.sendall(reply[:-1])
        case "garbled":
            client.sendall(b"\xa7" + reply[1:])
        case "twice":
            client.sendall(2 * reply)
        case "pieces":
            for start, stop in pairwise((0, 1, 3, 40, max(len(reply) - 1, 40), len(reply))):
                client.sendall(reply[start:stop])
                time.sleep(0.03)
        case "endless":
            while True:  # Until the client hangs up.
                client.sendall(b"7" * 64)
                time.sleep(0.001)
