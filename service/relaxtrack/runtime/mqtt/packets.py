"""Cuts the broker's byte stream into MQTT 3.1.1 packets.

The library makes several system calls for each message and holds even a 256 MB one in memory. At its pace
a flood on one pack backs up into the broker, which then drops every pack's messages alike.

Kept for safety, not for speed: through the library, one message of 100 MB takes the process from 80 to
378 MB, and a small host may then kill it in a pause.
"""

import struct
from collections.abc import Callable

_PUBLISH_AT_QOS_0, _KIND_AND_QOS, _RETAINED = 0x30, 0xF6, 0x01
_LONGEST_TOPIC_BYTES = 2 + 65_535


class Splitter:
    """Gives QoS 0 messages to on_message, and all other packets whole to on_packet.

    A payload over max_bytes arrives cut short, but still over it. The rest is skipped as it streams by.
    """

    def __init__(
        self,
        max_bytes: int,
        on_message: Callable[[str, bytes, bool], None],
        on_packet: Callable[[bytes], None],
    ) -> None:
        self._most = _LONGEST_TOPIC_BYTES + max_bytes + 1
        self._on_message, self._on_packet = on_message, on_packet
        self._held = b""
        self._skip = 0

    def feed(self, received: bytes) -> None:
        """ValueError if the stream is not MQTT."""
        skipped = min(self._skip, len(received))
        self._skip -= skipped
        data, start = self._held + received[skipped:], 0
        while start < len(data) and (bounds := _body(data, start)):
            body, end = bounds
            plain = data[start] & _KIND_AND_QOS == _PUBLISH_AT_QOS_0
            kept_end = min(end, body + self._most) if plain else end
            if kept_end > len(data):
                break
            if plain:
                self._deliver(data, body, kept_end, bool(data[start] & _RETAINED))
            else:
                self._on_packet(data[start:end])
            start = end
        self._held = data[start:]
        self._skip += max(0, start - len(data))

    def _deliver(self, data: bytes, body: int, end: int, retained: bool) -> None:
        if end - body < 2 or (topic_end := body + 2 + struct.unpack_from(">H", data, body)[0]) > end:
            raise ValueError("a message is shorter than its topic")
        self._on_message(data[body + 2 : topic_end].decode(errors="replace"), data[topic_end:end], retained)


def _body(data: bytes, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at start begins and ends, once its length has arrived."""
    length = 0
    for place, byte in enumerate(data[start + 1 : start + 5]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return start + place + 2, start + place + 2 + length
    if len(data) >= start + 5:
        raise ValueError("a packet's length does not end")
    return None
