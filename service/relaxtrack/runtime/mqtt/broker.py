"""The embedded broker, for trying things out. It has no passwords, so it listens on loopback only."""

import contextlib
import socket
from collections.abc import Iterator

from relaxtrack.errors import RunError
from relaxtrack.wire.limits import MAX_MESSAGE_BYTES

LOOPBACK = "127.0.0.1"


@contextlib.contextmanager
def embedded_broker(port: int = 0) -> Iterator[int]:
    """Runs a broker in a child process and yields its port. Port 0 picks a free one."""
    try:
        from iotcore import Broker  # late, as not every platform has it
    except ImportError as error:
        raise RunError(
            f"the embedded broker needs the package iotcore ({error}). Where it has no wheel, "
            "`pip install iotcore` builds it with Rust. `serve` works without it, beside Mosquitto"
        ) from error
    if port == 0:
        with socket.create_server((LOOPBACK, 0)) as probe:
            port = probe.getsockname()[1]
    broker = Broker(port=port, listen=LOOPBACK, max_payload_size=4 * MAX_MESSAGE_BYTES)
    try:
        broker.start(timeout=30.0)
    except (OSError, RuntimeError) as error:
        raise RunError(f"cannot start the embedded broker on {LOOPBACK}:{port}: {error}") from error
    try:
        yield port
    finally:
        broker.stop()
