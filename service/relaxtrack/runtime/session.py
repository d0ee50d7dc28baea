"""Stays connected to the broker, routes what arrives, and keeps the status topic true."""

import asyncio
import contextlib
import functools
import random
import time
from collections import Counter
from collections.abc import Sequence

from relaxtrack.errors import InputError
from relaxtrack.runtime.context import Context, log
from relaxtrack.runtime.mqtt.link import Handler, Link, LinkError, connect
from relaxtrack.runtime.pack import Pack
from relaxtrack.wire.homeassistant import BIRTH_TOPIC
from relaxtrack.wire.ports import Publish
from relaxtrack.wire.topics import OFFLINE, ONLINE, PackTopics

ERROR_REASONS = (
    "unreachable",
    "lost",
    "tls",
    "login_refused",
    "refused",
    "subscription_refused",
    "acl_denied",
)
CLAIM_WAIT_S = 0.5
ROUND_S = 2.0
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 3.0
_RESUBSCRIBE_ROUNDS = 15
_ECHO_ROUNDS = 2
_REMIND_S = 600.0


class Session:
    def __init__(self, context: Context, packs: Sequence[Pack]) -> None:
        self._context, self._packs = context, packs
        self._config = config = context.config
        self.ready = asyncio.Event()
        self.problem = "not connected to the broker yet"
        self.connected = False
        self.connections = 0
        self.errors: Counter[str] = Counter(dict.fromkeys(ERROR_REASONS, 0))
        self._link: Link | None = None
        self._hearing = self._online = self._status_echoed = self._contradicted = self._leaving = False
        self._said: tuple[str, float] = ("", 0.0)
        self._router = context.router
        self._needed: list[str] = []
        self._optional: list[str] = []
        self._router.add(config.status_topic, self._on_status)
        if config.home_assistant.discovery:
            for topic in sorted({BIRTH_TOPIC, f"{config.home_assistant.prefix}/status"}):
                self._listen(topic, self._on_home_assistant)

    def add(self, pack: Pack) -> None:
        """Before run()."""
        for topic, kind in pack.subscriptions():
            self._router.add(topic, functools.partial(pack.inbox.put, kind))
            self._needed.append(topic)
        if pack.ownership or pack.driver.charger.records:
            for pack_id in {pack.config.id, *(former for former, _ in pack.driver.moved_in.values())}:
                topic = PackTopics(self._config.mqtt.prefix, pack_id).owner
                self._listen(topic, functools.partial(self._on_claim, pack))

    def _listen(self, topic: str, handler: Handler) -> None:
        """The service is ready even if this subscription is refused."""
        self._optional.append(topic)
        self._router.add(topic, handler)

    async def run(self) -> None:
        """Until sign_off()."""
        wait_s = _FIRST_RETRY_S
        while True:
            began_s = time.monotonic()
            try:
                await self._connect()
            except LinkError as error:
                if self._leaving:
                    return
                self._report(error.reason, str(error))
            except InputError as error:  # a password or certificate file has gone
                self._report("login_refused", str(error))
            wait_s = _FIRST_RETRY_S if time.monotonic() - began_s > 30 else min(2 * wait_s, _LAST_RETRY_S)
            await asyncio.sleep(wait_s * random.uniform(0.5, 1.0))

    async def sign_off(self) -> None:
        """The will is not sent for a clean disconnection."""
        link, self._online, self._leaving = self._link, False, True
        self.ready.clear()
        self.problem = "stopping"
        if link:
            with contextlib.suppress(LinkError, TimeoutError):
                await asyncio.wait_for(link.publish(self._status(OFFLINE)), 2.0)
                await link.close()

    async def _connect(self) -> None:
        # Never a resume: a will fires on any lost connection, and could undo someone else's stop.
        will, max_bytes = self._status(OFFLINE), self._config.limits.message_bytes
        async with connect(self._config.mqtt, self._router.route, will=will, max_bytes=max_bytes) as link:
            self._link, self.connected = link, True
            self.connections += 1
            try:
                await self._serve(link, await self._open(link))
            finally:
                self._link = self._context.link = None
                self.connected = self._hearing = self._online = self._status_echoed = False
                self.ready.clear()
                for pack in self._packs:
                    pack.notice_link()

    async def _open(self, link: Link) -> list[str]:
        # QoS 1 would add nothing within one connection, and makes brokers drop bursts sooner.
        refused = await link.subscribe([*self._needed, *self._optional])
        for pack in self._packs:
            if pack.ownership:
                link.send(pack.ownership.connected())
        refused += await link.subscribe([self._config.status_topic])  # its answer follows the claims
        if any(pack.ownership for pack in self._packs):
            await link.wait(CLAIM_WAIT_S)
        self._context.link = link
        for pack in self._packs:
            pack.settle_ownership()
            pack.notice_link()
        await asyncio.sleep(0)  # owed resumes and first states go ahead of the status
        log.info("connected to the broker at %s", self._config.mqtt.address)
        self._said = ("", 0.0)
        return self._note_subscriptions(link, refused)

    async def _serve(self, link: Link, refused: list[str]) -> None:
        rounds = 0
        while True:
            await link.wait(ROUND_S)
            rounds += 1
            for pack in self._packs:
                pack.settle_ownership()
            self._update_status(link)
            if rounds == _ECHO_ROUNDS:
                await link.subscribe([self._config.status_topic])  # proves that the silence is no stall
                self._check_echoes()
            if refused and rounds % _RESUBSCRIBE_ROUNDS == 0:
                refused = self._note_subscriptions(link, await link.subscribe(refused))

    def _note_subscriptions(self, link: Link, refused: list[str]) -> list[str]:
        missing = set(refused).intersection(self._needed)
        if refused:
            self._report("subscription_refused", f"the broker refused the subscription to {_some(refused)}")
        if not missing:
            self.ready.set()
        self._hearing = not (missing and missing == set(self._needed))
        self._update_status(link)
        return refused

    def _update_status(self, link: Link) -> None:
        """A standby says `online` only for an owner that answers it."""
        served = all(not self._contradicted if pack.served is None else pack.served for pack in self._packs)
        if (online := served and self._hearing and not self._leaving) != self._online:
            self._online = online
            link.send(self._status(ONLINE if online else OFFLINE))

    def _check_echoes(self) -> None:
        """Mosquitto's ACL file denies in silence. It shows only in our own messages not coming back."""
        claims = [pack.ownership for pack in self._packs if pack.ownership and pack.has_store]
        unheard = [claim.topic for claim in claims if not claim.echoed]
        risk = ". No pause begins meanwhile, as a second instance would go unnoticed" if unheard else ""
        if self._online and not self._status_echoed:
            unheard.insert(0, self._config.status_topic)
        if unheard:
            self.errors["acl_denied"] += 1
            log.warning(
                "the broker does not return our own messages on %s, so its ACL has denied this user "
                "reading or writing there, and may deny the telemetry and commands too%s",
                _some(unheard),
                risk,
            )

    def _report(self, reason: str, problem: str) -> None:
        self.errors[reason] += 1
        self.problem = problem
        if problem != self._said[0] or time.monotonic() - self._said[1] > _REMIND_S:
            self._said = (problem, time.monotonic())
            (log.warning if reason in ("lost", "unreachable") else log.error)("%s; will keep trying", problem)

    def _status(self, word: bytes) -> Publish:
        return Publish(self._config.status_topic, word, retain=True)

    def _on_status(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._online and self._link and not retained:
            self._status_echoed = True
            if payload == OFFLINE:  # the late will of our last connection, or a namesake leaving
                self._online, self._contradicted = False, True
                if all(pack.owned for pack in self._packs):  # a standby first asks its owner again
                    self._update_status(self._link)

    def _on_home_assistant(self, topic: str, payload: bytes, retained: bool) -> None:
        if payload == ONLINE and not retained:
            for pack in self._packs:
                pack.notice_home_assistant()

    def _on_claim(self, pack: Pack, topic: str, payload: bytes, retained: bool) -> None:
        if self._link and payload:
            for answer in pack.hear_claim(topic, payload, retained):
                self._link.send(answer)


def _some(topics: Sequence[str]) -> str:
    return ", ".join(topics[:4]) + (f" and {len(topics) - 4} more" if len(topics) > 4 else "")
