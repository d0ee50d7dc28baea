"""What one pack tells the world: its state, its estimates and its Home Assistant device."""

import functools

from relaxtrack.control.events import PackState
from relaxtrack.runtime.config.schema import PackConfig
from relaxtrack.runtime.context import Context
from relaxtrack.runtime.mqtt.link import Link
from relaxtrack.runtime.writer import StoreWriter
from relaxtrack.wire import homeassistant
from relaxtrack.wire.payloads import cell_state_payloads, encode, state_payload
from relaxtrack.wire.ports import Publish


class Publisher:
    def __init__(self, pack: PackConfig, context: Context, store: StoreWriter) -> None:
        self._pack, self._context, self._store = pack, context, store
        self._topics = context.config.topics(pack)
        self.earlier_cells: tuple[int, ...] = ()  # the cell counts that the pack has had
        self._sent_on: dict[str, Link] = {}  # estimates that wait for the broker's confirmation

    def state(self, state: PackState, messages: int) -> bool:
        """False if it has to wait. States are never queued: a later one replaces it."""
        link = self._context.link
        if link is None or link.congested:
            return False
        payload = state_payload(state) | {"messages": messages}
        parts = [Publish(self._topics.state, encode(payload), qos=0, retain=True)]
        if self._pack.cell_topics:
            for cell, part in enumerate(cell_state_payloads(payload), 1):
                parts.append(Publish(self._topics.cell_state(cell), encode(part), qos=0, retain=True))
        self._context.send(parts)
        return True

    def estimates(self) -> None:
        """Sends what the outbox holds and this connection has not carried yet."""
        link, outbox = self._context.link, self._store.outbox
        self._sent_on = {key: used for key, used in self._sent_on.items() if key in outbox and used is link}
        for key, payload in list(outbox.items()):
            if link and key not in self._sent_on:
                self._sent_on[key] = link
                message = Publish(self._topics.estimate, encode(payload))
                link.send(message, functools.partial(self._confirmed, key))

    def discovery(self) -> None:
        config, pack, topics = self._context.config, self._pack, self._topics
        if config.home_assistant.discovery:
            prefix, status = config.home_assistant.prefix, config.status_topic
            self._context.send(
                homeassistant.discovery(
                    prefix, pack.id, pack.cells, topics.state, topics.control, status, self.earlier_cells
                )
            )

    def _confirmed(self, key: str) -> None:
        self._sent_on.pop(key, None)
        self._store.outbox.pop(key, None)
        self._store.needs_write = True  # in a replay, the next estimate's write comes first and serves
