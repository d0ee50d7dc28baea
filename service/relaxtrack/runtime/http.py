"""/metrics, /healthz and /readyz. They are served from threads, so a stuck event loop still gets its 503."""

import contextlib
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from http.server import BaseHTTPRequestHandler
from typing import Any, TypeAlias

from relaxtrack.errors import RunError

Page: TypeAlias = Callable[[], tuple[int, Sequence[bytes]]]

MAX_CONNECTIONS = 32
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, host: str, port: int, pages: Mapping[str, Page]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.pages = pages
        self._slots = threading.BoundedSemaphore(MAX_CONNECTIONS)
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):  # the client has gone
                super().finish_request(request, client_address)
        finally:
            self._slots.release()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10.0

    def do_GET(self) -> None:
        page = self.server.pages.get(self.path.partition("?")[0])
        status, parts = page() if page else (404, [f"try {', '.join(self.server.pages)}\n".encode()])
        self.send_response(status)
        self.send_header("Content-Type", _CONTENT_TYPE)
        self.send_header("Content-Length", str(sum(map(len, parts))))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(b"".join(parts))

    def do_HEAD(self) -> None:
        self.do_GET()

    def version_string(self) -> str:
        return "relaxtrack"

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds."""


@contextlib.contextmanager
def serving(host: str, port: int, pages: Mapping[str, Page]) -> Iterator[None]:
    try:
        server = _Server(host, port, pages)
    except (OSError, TypeError) as error:
        raise RunError(
            f"cannot serve metrics on {host}:{port} ({error}): "
            "is another instance running? Otherwise change metrics.host or metrics.port"
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
