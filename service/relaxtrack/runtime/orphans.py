"""Finds the stored pauses, and releases those that no running pack follows."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping

from relaxtrack.chargers.releaser import Releaser
from relaxtrack.runtime.context import Context, PackLog
from relaxtrack.runtime.mqtt.link import Link, LinkError
from relaxtrack.runtime.wiring import command_sender
from relaxtrack.storage.disable import may_be_disabled
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.pauses import forget_pause, mark_released, open_pauses
from relaxtrack.storage.store import Json, StoreError, store_path, stored_packs, write_pauses
from relaxtrack.wire.ports import Publish

TICK_S = 1.0


class Orphan:
    """`held_elsewhere`: a hung owner has the store, which is then left alone."""

    def __init__(
        self, pack_id: str, records: Mapping[str, Json], context: Context, held_elsewhere: bool = False
    ) -> None:
        self.pack_id, self._context, self._log = pack_id, context, PackLog(pack_id)
        self._state_dir, self._held_elsewhere = context.config.state_dir, held_elsewhere
        self._link: Link | None = None  # once its retained messages have come
        self._send = command_sender(context, self._log)
        self._releaser = Releaser(pack_id, records, context.steady_clock, self._command)
        self.charger = self._releaser.charger

    @property
    def alarmed(self) -> bool:
        return self.charger.machine.phase == "fault"

    async def release(self) -> None:
        context, releaser, charger = self._context, self._releaser, self.charger
        self._log.warning("no running pack follows its stored pause: releasing the charger")
        store = store_path(self._state_dir, self.pack_id)
        charger.machine.disabled = await asyncio.to_thread(may_be_disabled, store)
        handlers = {context.config.topics(p).control: releaser.hear_control for p in context.config.own_packs}
        handlers |= dict.fromkeys((releaser.pack_topics.owner, *releaser.topics), self._hear)
        with context.router.routing(handlers):
            while await self._save() and (charger.records or charger.unsaved):
                if self._link is not context.link:
                    await self._follow_link(context.link)
                releaser.tick()
                if self.alarmed and self._log.is_news("alarm", repeat_s=3600.0):
                    advice = f"Check that charger, then send abort on {releaser.pack_topics.control}"
                    self._log.error("fault: charger_not_resumed. %s", advice)
                await asyncio.sleep(TICK_S * bool(charger.records))
        self._log.info("another instance has the pause" if charger.records else "the stored pause is over")

    async def _follow_link(self, link: Link | None) -> None:
        self._link = None
        self._releaser.connection(False)
        with contextlib.suppress(LinkError):
            if link:  # the second answer comes after the retained claim, which may say that the pause is over
                await link.subscribe([self._releaser.pack_topics.owner])
                await link.subscribe(self._releaser.topics)
                self._link = link
                self._releaser.connection(True)

    def _command(self, message: Publish, action: str = "", on_ack: Callable[[], None] | None = None) -> None:
        if self._link and self._link is self._context.link:
            self._send(message, action, on_ack)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if len(payload) <= self._context.config.limits.message_bytes:
            self._releaser.hear(topic, payload, retained)

    async def _save(self) -> bool:
        unsaved, (records, released) = self.charger.unsaved, self.charger.take_changes()
        return await asyncio.to_thread(self._write, records if unsaved else None, released)

    def _write(self, records: dict[str, Json] | None, released: list[str]) -> bool:
        """Whether the pause is still ours. The lock is let go at once: a replica has the better claim."""
        state_dir, pack_id = self._state_dir, self.pack_id
        with contextlib.ExitStack() as stack:
            stack.callback((lock := pack_lock(state_dir, pack_id)).release)
            locked = not self._held_elsewhere and lock.acquire()
            for pause_id in released:
                (forget_pause if locked else mark_released)(state_dir, pack_id, pause_id)
            if locked and records is not None:
                with contextlib.suppress(StoreError, ValueError):  # the marks say what matters most
                    write_pauses(state_dir, pack_id, records)
            return locked or self._held_elsewhere


def find_pauses(context: Context) -> dict[str, dict[str, Json] | None]:
    """By pack, in every store that no other instance has. None where a store cannot be read. Blocks."""
    state_dir, found = context.config.state_dir, dict[str, dict[str, Json] | None]()
    for pack_id in stored_packs(state_dir):
        try:
            if not (records := open_pauses(state_dir, pack_id)):
                continue
        except StoreError as error:
            PackLog(pack_id).warning("cannot tell whether its store holds a pause: %s", error)
            records = None
        if (lock := pack_lock(state_dir, pack_id)).acquire():
            found[pack_id] = records
        lock.release()
    return found
