"""One connection to the broker. No other module imports the MQTT library."""

import asyncio
import contextlib
import functools
import io
import logging
import secrets
import socket
import ssl
import struct
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias, cast

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.matcher import MQTTMatcher

from relaxtrack.errors import RunError
from relaxtrack.runtime.config.schema import MqttConfig
from relaxtrack.runtime.mqtt.packets import Splitter
from relaxtrack.wire.limits import MAX_MESSAGE_BYTES
from relaxtrack.wire.ports import Publish

TIMEOUT_S = 10.0
_READ_SLICE_S = 0.004
_TLS_RECORD_BYTES = 16_384  # at most. After a shorter read there is seldom more, and the next poll tells
_READ_BYTES = 4 * _TLS_RECORD_BYTES  # with less than a record, TLS would keep bytes that no poll shows
_FILTERS_PER_PACKET = 8  # AWS IoT hangs up on more
_REMEMBERED_TOPICS = 16_384
_BAD_LOGIN_CODES = (134, 135)
_LINGER_FORMAT = "HH" if sys.platform == "win32" else "ii"
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.disabled = True  # each failure is reported once, as a LinkError


Handler: TypeAlias = Callable[[str, bytes, bool], None]


class LinkError(RunError):
    """The reason is one of: unreachable, tls, login_refused, refused, lost."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Router:
    """Gives each message to the handlers of every filter that matches its topic."""

    def __init__(self) -> None:
        self._filters: dict[str, list[Handler]] = {}
        self._matcher = cast(Any, MQTTMatcher)()
        self._remembered = functools.lru_cache(_REMEMBERED_TOPICS)(self._match)

    def add(self, topic_filter: str, handler: Handler) -> None:
        self._matcher[topic_filter] = self._filters.setdefault(topic_filter, [])
        self._filters[topic_filter].append(handler)
        self._remembered.cache_clear()

    @contextlib.contextmanager
    def routing(self, handlers: Mapping[str, Handler]) -> Iterator[None]:
        for topic_filter, handler in handlers.items():
            self.add(topic_filter, handler)
        try:
            yield
        finally:
            for topic_filter, handler in handlers.items():
                self._filters[topic_filter].remove(handler)
            self._remembered.cache_clear()

    def route(self, topic: str, payload: bytes, retained: bool) -> None:
        for handler in (self._remembered if len(topic) < 200 else self._match)(topic):
            handler(topic, payload, retained)

    def _match(self, topic: str) -> tuple[Handler, ...]:
        return tuple(handler for handlers in self._matcher.iter_match(topic) for handler in handlers)


class _Client:
    """aiomqtt logs in, subscribes and keeps the link alive. paho's callbacks spare each message a task.

    Two private names are used, as neither has a public equivalent: aiomqtt's `_client`, which is its paho
    client, and paho's `_sock_recv`, through which it is fed the packets that have passed the flood guard.
    """

    def __init__(self, session: aiomqtt.Client) -> None:
        self.session = session
        self.paho = session._client
        if not hasattr(self.paho, "_sock_recv"):
            raise RunError("this release of paho-mqtt cannot be used: install paho-mqtt 2.2")
        self.arrived: list[Any] = []
        self.acknowledged: list[int] = []
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._answered = False
        self._session_on_connect = self.paho.on_connect
        self.paho.disable_logger()
        self.paho.on_connect, self.paho.on_disconnect = self._on_connect, self._on_disconnect
        self.paho.on_message, self.paho.on_publish = self._on_message, None

    async def log_in(self) -> None:
        login = asyncio.create_task(self.session.__aenter__())
        try:
            racers: list[asyncio.Future[Any]] = [login, self.ended]
            await asyncio.wait(racers, return_when=asyncio.FIRST_COMPLETED)
            if not (login.done() or self._answered):  # aiomqtt would sit out its timeout
                raise aiomqtt.MqttError("the broker hung up before answering the login")
            await login
        finally:
            login.cancel()

    def take_packet(self, packet: bytes) -> None:
        """Has the library read this packet as if from its socket. An empty one is the end of the stream."""
        stream = io.BytesIO(packet)

        def receive(bufsize: int) -> bytes:
            data = stream.read(bufsize)
            if packet and not data:
                raise BlockingIOError
            return data

        self.paho._sock_recv = receive  # type: ignore[method-assign]
        # Set only while reading, or the library builds a costly dummy acknowledgement for each QoS 0 message.
        self.paho.on_publish = self._on_publish
        self.paho.loop_read()
        self.paho.on_publish = None

    def hang_up(self) -> None:
        """Closes the socket without a word to the broker."""
        self._on_disconnect()
        self.take_packet(b"")

    def _on_connect(self, *answer: Any) -> None:
        self._answered = True
        cast(Any, self._session_on_connect)(*answer)

    def _on_disconnect(self, *_: Any) -> None:
        if not self.ended.done():
            self.ended.set_result(None)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self.arrived.append(message)

    def _on_publish(self, client: Any, userdata: Any, mid: int, *_: Any) -> None:
        self.acknowledged.append(mid)


class Link:
    """An open connection. Nothing sent on it outlives it: there is no session and no resending."""

    def __init__(self, client: _Client, on_message: Handler, max_bytes: int) -> None:
        self._client = client
        self._loop = asyncio.get_running_loop()
        self._on_message = on_message
        self._splitter = Splitter(max_bytes, self._on_message, self._take_packet)
        self._awaited: dict[int, Callable[[], None]] = {}
        self._socket = cast(socket.socket, client.paho.socket())
        self._discard_unsent_on_close(True)
        client.paho.on_socket_register_write = None  # write at once, not two loop turns later
        self._loop.add_reader(self._socket.fileno(), self._read)

    @property
    def open(self) -> bool:
        return not self._client.ended.done()

    @property
    def congested(self) -> bool:
        """Whether earlier messages still wait for room in the socket."""
        return self._client.paho.want_write()

    def send(self, message: Publish, on_ack: Callable[[], None] | None = None) -> None:
        """Write a message now. on_ack is called if the broker confirms one of QoS 1."""
        if not self.open:
            return
        info = self._client.paho.publish(message.topic, message.payload, message.qos, message.retain)
        if on_ack and message.qos:
            self._awaited[info.mid] = on_ack
        self._settle()

    async def publish(self, message: Publish) -> None:
        """Send, and wait for the broker's confirmation (QoS 1) or for room in the socket (QoS 0)."""
        if message.qos:
            confirmed = self._loop.create_future()
            self.send(message, lambda: confirmed.set_result(None))
            await self._race(confirmed)
        else:
            self.send(message)
            await asyncio.sleep(0)
            while self.open and self.congested:  # noqa: ASYNC110 - the library has no event for this
                await asyncio.sleep(0.002)
        if not self.open:
            raise self._lost()

    async def subscribe(self, filters: Iterable[str], qos: int = 0) -> list[str]:
        """Returns the filters that the broker refused."""
        wanted, refused = list(dict.fromkeys(filters)), []
        for start in range(0, len(wanted), _FILTERS_PER_PACKET):
            batch = wanted[start : start + _FILTERS_PER_PACKET]
            request = asyncio.create_task(self._client.session.subscribe([(name, qos) for name in batch]))
            try:
                codes = await self._race(request)
            except aiomqtt.MqttError as error:
                raise LinkError("lost", f"the broker did not answer a subscription: {error}") from error
            finally:
                request.cancel()
            refused += [name for name, code in zip(batch, codes, strict=False) if code.is_failure]
        return refused

    async def wait(self, timeout_s: float | None = None) -> None:
        """Sleep, but raise LinkError as soon as the connection ends."""
        await asyncio.wait([self._client.ended], timeout=timeout_s)
        if not self.open:
            raise self._lost()

    def abort(self) -> None:
        """Drop the connection along with whatever it has not delivered."""
        self._client.hang_up()

    async def close(self) -> None:
        if self.open:
            self._discard_unsent_on_close(False)
            self._client.paho.disconnect()
            self._settle()
            await asyncio.wait([self._client.ended], timeout=1.0)

    async def _race(self, result: asyncio.Future[Any]) -> Any:
        racers = [result, self._client.ended]
        await asyncio.wait(racers, timeout=TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED)
        if not result.done():
            raise self._lost()
        return result.result()

    def _lost(self) -> LinkError:
        return LinkError("lost", "the broker stopped answering" if self.open else "lost the broker")

    def _discard_unsent_on_close(self, discard: bool) -> None:
        # Otherwise the kernel goes on retrying a closed socket, and could deliver a pause minutes late.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack(_LINGER_FORMAT, discard, 0))

    def _read(self) -> None:
        """Read ahead of the packs, so that a flood queues up in its own pack and not in the shared socket."""
        until = time.perf_counter() + _READ_SLICE_S
        while self.open:
            try:
                received = self._socket.recv(_READ_BYTES)
                self._splitter.feed(received)
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                break
            except (OSError, ValueError):
                received = b""
            if not received:
                self.abort()
            elif len(received) < _TLS_RECORD_BYTES or time.perf_counter() > until:
                break
        self._settle()

    def _take_packet(self, packet: bytes) -> None:
        self._client.take_packet(packet)
        while self._client.arrived:
            message = self._client.arrived.pop(0)
            self._on_message(message.topic, bytes(message.payload), bool(message.retain))

    def _write(self) -> None:
        self._client.paho.loop_write()
        self._settle()

    def _settle(self) -> None:
        while self._client.acknowledged:
            if on_ack := self._awaited.pop(self._client.acknowledged.pop(), None):
                self._loop.call_soon(on_ack)
        if self.congested and self._socket.fileno() >= 0:
            self._loop.add_writer(self._socket.fileno(), self._write)


@contextlib.asynccontextmanager
async def connect(
    config: MqttConfig,
    on_message: Handler = lambda *_: None,
    *,
    will: Publish | None = None,
    max_bytes: int = 16 * MAX_MESSAGE_BYTES,
) -> AsyncIterator[Link]:
    """One attempt; raises LinkError. on_message(topic, payload, retained) runs on the event loop.

    A payload over max_bytes may arrive cut short, though still over it.
    """
    session = aiomqtt.Client(
        config.host,
        config.port,
        username=config.username,
        password=config.read_password(),
        identifier=f"relaxtrack{secrets.token_hex(6)}",  # unique, or two instances would evict each other
        tls_context=config.tls_context(),
        will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
        keepalive=config.keepalive_s,
        timeout=TIMEOUT_S,
        clean_session=True,
        max_inflight_messages=0,  # no limit: a command never queues behind estimates
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_library_log,
    )
    client = _Client(session)
    try:
        try:
            await client.log_in()
        except (aiomqtt.MqttError, UnicodeError) as error:
            raise _explain(error, config) from error
        if client.paho.socket() is None:
            raise LinkError("lost", f"the broker at {config.address} hung up after the login")
        link = Link(client, on_message, max_bytes)
        try:
            yield link
            await link.close()
        finally:
            link.abort()
    finally:
        client.hang_up()


def _explain(error: Exception, config: MqttConfig) -> LinkError:
    broker = f"the broker at {config.address}"
    if isinstance(error, MqttConnectError):
        if getattr(error.rc, "value", error.rc) in _BAD_LOGIN_CODES:
            who = f"of user {config.username!r}" if config.username else "without a username"
            advice = "check mqtt.username and the password"
            return LinkError("login_refused", f"{broker} refused the login {who} ({error.rc}): {advice}")
        return LinkError("refused", f"{broker} refused the connection ({error.rc})")
    if isinstance(error.__context__, ssl.SSLError):
        return LinkError("tls", f"TLS with {broker} failed: {error}; check mqtt.ca_file and mqtt.host")
    if "hung up" in str(error):
        needs = (
            "a client certificate that it trusts (mqtt.cert_file)" if config.uses_tls else "TLS (mqtt.tls)"
        )
        return LinkError("refused", f"{broker} hung up before answering the login: it may need {needs}")
    return LinkError("unreachable", f"cannot connect to {broker}: {error}")
