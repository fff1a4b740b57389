"""A read-only web server for one run, on loopback alone."""

import json
import os
import re
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.watch.monitor import Monitor

_LOOPBACK = "127.0.0.1"
# Another name that resolves to loopback is how a web page would get to read this one. Any port
# will do, as an SSH tunnel changes it.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_MOST_CONNECTIONS = 64

_FILES = {
    "/": ("hil.watch", "page.html", "text/html"),
    "/page.js": ("hil.watch", "page.js", "text/javascript"),
    "/charts.js": ("hil.watch", "charts.js", "text/javascript"),
    "/page.css": ("hil.watch", "page.css", "text/css"),
    "/style.css": ("hil.report", "style.css", "text/css"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class WatchServer(socketserver.ThreadingTCPServer):
    """Listens once made; `serve_forever` then answers. Port 0 picks a free one."""

    daemon_threads = True
    allow_reuse_address = os.name == "posix"  # On Windows it would share a port that is in use.
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, folder: Path, port: int) -> None:
        self.monitor = Monitor(folder)
        self._threads_left = threading.Semaphore(_MOST_CONNECTIONS)
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"--port: cannot listen on port {port} ({error.strerror}). "
                "`--port 0` picks a free one."
            ) from None

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._threads_left.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._threads_left.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # A tab was closed.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: WatchServer
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"Use 127.0.0.1 or localhost.\n")
        elif path == "/state.json":
            state = json.dumps(self.server.monitor.state(), allow_nan=False, separators=(",", ":"))
            self._send(HTTPStatus.OK, "application/json", state.encode())
        elif path in _FILES:
            package, name, kind = _FILES[path]
            self._send(HTTPStatus.OK, kind, (files(package) / name).read_bytes())
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.\n")

    def log_message(self, format: str, *args: Any) -> None:
        """A line a second for a whole night would help nobody."""

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
