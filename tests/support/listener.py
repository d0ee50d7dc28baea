"""An MQTT client in its own thread that remembers what it hears. It shares no code with the service."""

import json
import socket
import threading
from typing import NamedTuple

import paho.mqtt.client as paho

from tests.support.broker import wait_until


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    qos: int


class Listener:
    """Reconnects by itself. on_message, if given, gets each Heard in the client's thread."""

    def __init__(self, port, *filters, login=None, on_message=None):
        self.heard = []
        self.subscribed = threading.Event()
        self._on_message = on_message
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            client.username_pw_set(*login)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda *_: client.subscribe([(name, 1) for name in filters or ["#"]])
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = self._keep
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_until(self.subscribed.is_set, "the listener's subscription")

    def _keep(self, client, userdata, message):
        heard = Heard(message.topic, message.payload, message.retain, message.qos)
        if self._on_message:
            self._on_message(heard)
        self.heard.append(heard)

    def publish(self, topic, payload, qos=0, retain=False):
        """Anything but bytes is sent as JSON."""
        info = self._client.publish(
            topic, payload if isinstance(payload, bytes) else json.dumps(payload), qos, retain
        )
        if qos:
            info.wait_for_publish(30)

    def payloads(self, topic):
        return [heard.payload for heard in self.heard[:] if heard.topic == topic]

    def json(self, topic):
        return [json.loads(payload, parse_constant=_refuse) for payload in self.payloads(topic)]

    def last(self, topic):
        """The latest JSON on the topic, or {}."""
        found = next((heard for heard in reversed(self.heard[:]) if heard.topic == topic), None)
        return json.loads(found.payload, parse_constant=_refuse) if found else {}

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


def _refuse(constant):
    raise AssertionError(f"{constant} was published")
