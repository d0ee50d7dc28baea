"""A TCP relay on loopback that can go dead without a word, as a cut cable does."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._sockets = [self._server]
        self._cut = threading.Event()  # each connection keeps the event that it began under
        self.swallowed = bytearray()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Open connections carry nothing more, for good, and new ones are closed at once."""
        self._cut.set()

    def mend(self):
        self._cut = threading.Event()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                try:
                    if self._cut.is_set():
                        raise ConnectionRefusedError
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=(*ends, self._cut), daemon=True).start()

    def _carry(self, source, sink, cut):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                (self.swallowed.extend if cut.is_set() else sink.sendall)(data)
        if not cut.is_set():
            _hang_up(sink)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for end in self._sockets:
            _hang_up(end)
            end.close()


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
