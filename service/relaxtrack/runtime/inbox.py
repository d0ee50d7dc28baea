"""One pack's waiting messages, bounded in size, rate and memory."""

import asyncio
import time
from collections import deque
from typing import Literal, NamedTuple, TypeAlias

from relaxtrack.runtime.context import Context, PackLog
from relaxtrack.wire.limits import RateLimit

Kind: TypeAlias = Literal["telemetry", "charger", "control"]

MESSAGE_OVERHEAD_BYTES = 300
_RESERVED_PER_S = 20  # control and charger messages that pass whatever the telemetry is doing
_RESERVED_BYTES = 65_536


class Arrival(NamedTuple):
    kind: Kind
    topic: str
    payload: bytes
    retained: bool
    stamp_s: float  # on the service's clock
    arrived_s: float  # on time.perf_counter


class Inbox:
    def __init__(self, context: Context, log: PackLog) -> None:
        limits = context.config.limits
        self._clock, self._log = context.clock, log
        self._message_bytes, self._room_bytes = limits.message_bytes, context.config.queue_bytes
        self._rate, self._reserve = RateLimit(limits.messages_per_s), RateLimit(_RESERVED_PER_S)
        self._waiting: deque[Arrival] = deque()
        self._bytes = 0
        self.received = 0
        self.wake = asyncio.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, kind: Kind, topic: str, payload: bytes, retained: bool) -> None:
        self.received += 1
        now_s = time.perf_counter()
        reserved = kind != "telemetry" and self._reserve.allows(now_s)
        if len(payload) > self._message_bytes:
            self._log.reject("too_large", topic, "larger than limits.message_bytes")
        elif not (reserved or self._rate.allows(now_s)):
            self._log.reject("too_fast", topic, "more than limits.messages_per_s")
        elif self._bytes >= self._room_bytes + reserved * (_RESERVED_BYTES + self._message_bytes):
            self._log.reject("queue_full", topic, "messages come faster than they can be handled")
        else:
            self._waiting.append(Arrival(kind, topic, payload, retained, self._clock(), now_s))
            self._bytes += len(payload) + len(topic) + MESSAGE_OVERHEAD_BYTES
            self.wake.set()

    def take(self) -> Arrival:
        arrival = self._waiting.popleft()
        self._bytes -= len(arrival.payload) + len(arrival.topic) + MESSAGE_OVERHEAD_BYTES
        return arrival
