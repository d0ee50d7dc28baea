"""One pack's task: it takes that pack's messages in order, and nothing that it suffers reaches another."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future

from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import Evidence
from relaxtrack.runtime.config.schema import PackConfig
from relaxtrack.runtime.context import TICK_S, Context, PackLog
from relaxtrack.runtime.driver import Driver
from relaxtrack.runtime.inbox import Arrival, Kind
from relaxtrack.runtime.orphans import Orphan
from relaxtrack.runtime.scheduling import TURN_S
from relaxtrack.runtime.wiring import pack_source
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.pauses import open_pauses
from relaxtrack.storage.recorder import Recorder
from relaxtrack.storage.store import StoreError
from relaxtrack.wire.messages import parse_control
from relaxtrack.wire.ownership import Ownership
from relaxtrack.wire.ports import Publish, Rejection

RELEASE_WAIT_S = 5.0
QUARANTINE_S = 600.0  # no pauses after an internal error, which also lost the count of those taken
_ERROR_REST_S = 0.2
_UNHEARD_S = 60.0


class Pack:
    def __init__(
        self, config: PackConfig, profile: Profile, context: Context, session: str, name: str
    ) -> None:
        self.config, self.profile, self._context = config, profile, context
        self.log = PackLog(config.id)
        self._topics = context.config.topics(config)
        ownership = Ownership(self._topics.owner, session, name, eligible=False)
        self.driver = Driver(config, profile, context, self.log, ownership)
        self.inbox = self.driver.inbox
        self._source = pack_source(context.config, config, profile)
        self._charger = self.driver.charger.configured
        self.ownership = ownership if self._charger else None
        self.relief: Orphan | None = None  # releases the pause of a hung owner that holds the store
        self._relieving: asyncio.Task[None] | None = None
        self._lock = pack_lock(context.config.state_dir, config.id)
        self.has_store = False
        self.recorder: Recorder | None = None
        self._woken = self._news = self._warned_unheard = False
        self._tick_due_s = context.steady() + TICK_S / 2
        self._quarantine_until_s = -math.inf
        self._leave_by_s: float | None = None
        self._rival: str | None = None
        self._evidence_asked: Future[Evidence | None] | None = None

    @property
    def owned(self) -> bool:
        return self.has_store and (self.ownership is None or self.ownership.owned)

    @property
    def served(self) -> bool | None:
        """By this instance, or by one that answers. None if there is no telling."""
        if self.owned or self.ownership is None:
            return self.owned or None
        return self.ownership.rival is not None and not self.ownership.unanswered

    def subscriptions(self) -> Iterator[tuple[str, Kind]]:
        yield from ((topic, "telemetry") for topic in self._source.topics)
        yield from ((topic, "charger") for topic in self.driver.charger.topics)
        yield self._topics.control, "control"

    async def open(self) -> None:
        if self._charger and self._charger.traits.latches:
            self.log.warning(
                "this charger's pause latches: if this machine dies during a pause, the charger stays off "
                "until the service runs again or someone switches it on"
            )
        if caution := self.config.charger.caution:
            until = (
                ""
                if self.config.charger.accept_risk
                else " No pause is sent until accept_risk = true is set."
            )
            self.log.warning("%s%s", caution, until)
        if not await self._take_store():
            self.log.warning(
                "standing by (not_owner): another instance is running this pack from the same state_dir, %s",
                self._context.config.state_dir,
            )

    async def run(self) -> None:
        while self._leave_by_s is None:
            await self._turn()
        await self._leave()

    def wake(self) -> None:
        """Time has passed, whether or not a message has come."""
        self._woken = True
        self.inbox.wake.set()

    def stop(self) -> None:
        self._leave_by_s = time.monotonic() + RELEASE_WAIT_S
        self.inbox.wake.set()

    async def close(self) -> None:
        if self._relieving:
            self._relieving.cancel()
        if self.has_store:
            await self.driver.leave()
        if self.recorder:
            await asyncio.to_thread(self.recorder.close)
        self._lock.release()

    def ask_evidence(self) -> Future[Evidence | None]:
        """From any thread. It is fetched between two readings, and not while a pause is being timed."""
        asked: Future[Evidence | None] = Future()
        self._evidence_asked = asked
        return asked

    def notice_link(self) -> None:
        """The connection has opened or closed."""
        if self.has_store:
            try:
                self.driver.charger.connection(self._context.link is not None)
                if self._context.link:
                    self._context.send(self._source.connected(self._context.clock()))
            except Exception:
                self._report_error()
        self._notice()

    def notice_home_assistant(self) -> None:
        if self.log.is_news("home assistant", repeat_s=1.0):
            self._notice()

    def settle_ownership(self) -> None:
        if self.ownership:
            self._context.send(self.ownership.settle(time.time()))
            self.driver.charger.follow_claims()
            self._notice_owner()

    def hear_claim(self, topic: str, payload: bytes, retained: bool) -> Iterable[Publish]:
        """Answered here and now: behind a queue of telemetry, an owner would seem dead."""
        try:
            answer = self.driver.charger.hear_claim(topic, payload, retained)
        except Rejection as error:
            self.log.reject(error.reason, topic, error)
            return ()
        self._notice_owner()
        return answer

    def _notice_owner(self) -> None:
        rival = self.ownership.rival if self.ownership else None
        if rival and not self._rival:
            self.log.warning(
                "standing by (not_owner): another instance, %a, already commands this pack", rival
            )
        elif self._rival and not rival:
            self.log.warning("taking over: the owner, %a, no longer answers", self._rival)
        self._rival = rival
        if self._context.link and (self.owned != self.driver.speaks or self.driver.charger.unsaved):
            self._notice()

    def _notice(self) -> None:
        self._news = True
        self.inbox.wake.set()

    async def _turn(self) -> None:
        if self.inbox:
            await asyncio.sleep(0)
        else:
            await self.inbox.wake.wait()
        await self._context.turns.take()
        self.inbox.wake.clear()
        self.driver.busy_since_s = time.monotonic()
        try:
            await (self._serve() if self.has_store else self._stand_by())
        except Exception:
            await self._recover()
        self.driver.busy_since_s = None

    async def _serve(self) -> None:
        until_s = time.perf_counter() + TURN_S
        if self._news:
            await self._take_news()
        while self.inbox and not self._news and time.perf_counter() < until_s:
            await self._handle(self.inbox.take())
        if self._context.steady() >= self._tick_due_s:
            await self._tick()
        if self._woken:
            self._woken = False
            self.driver.publish_state_if_due()
            await self._give_evidence()
        elif not self.inbox and self.driver.sender_is_ahead:
            self.driver.publish_state()

    async def _give_evidence(self) -> None:
        if (asked := self._evidence_asked) is None or self.driver.pause.holding:
            return
        self._evidence_asked = None
        if asked.set_running_or_notify_cancel():
            try:
                asked.set_result(await self.driver.evidence())
            except Exception:  # a picture is not worth a restart of the pack
                asked.set_result(None)
                if self.log.is_news("evidence", repeat_s=3600.0):
                    self.log.exception("internal error; the page goes without its pictures")

    async def _stand_by(self) -> None:
        while self.inbox:
            self.inbox.take()
        woken, self._woken = self._woken, False
        if woken and await self._take_store():
            self.log.warning("the other instance has left the state_dir")
            if self.ownership:
                self.ownership.rival = None
                self._context.send([self.ownership.connected()])
            self.notice_link()
        elif self.ownership and self.ownership.unanswered and woken:
            await self._relieve_owner(self.ownership)

    async def _relieve_owner(self, ownership: Ownership) -> None:
        if self._relieving and not self._relieving.done():
            return
        if self.log.is_news("hung owner", repeat_s=3600.0):
            self.log.error("the instance that holds this pack's store does not answer: it may be hung")
        records, state_dir = self.driver.charger.announced(), self._context.config.state_dir
        with contextlib.suppress(StoreError):
            records = records or await asyncio.to_thread(open_pauses, state_dir, self.config.id)
        if records.keys() - ownership.released:
            self.relief = Orphan(self.config.id, records, self._context, held_elsewhere=True)
            self._relieving = asyncio.create_task(self.relief.release())

    async def _take_store(self) -> bool:
        if not await asyncio.get_running_loop().run_in_executor(self._context.disk, self._lock.acquire):
            return False
        await self.driver.load()
        config = self._context.config
        if config.recording.enabled:
            folder = (config.recording.folder or config.state_dir / "recordings") / self.config.id
            self.recorder = Recorder(folder, self.config.cells, int(config.recording.max_mb * 1e6))
        self.has_store = self.driver.charger.ownership.eligible = True
        self._update_inhibit()
        return True

    async def _take_news(self) -> None:
        self._news = False
        self.driver.speaks = self.owned or self._context.link is None
        self._update_inhibit()
        if not self.owned:
            self.driver.pause.abandon("aborted")
        await self.driver.follow_pause()
        if self.owned:
            self.driver.publisher.discovery()
        self.driver.publisher.estimates()
        self.driver.publish_state()

    def _update_inhibit(self) -> None:
        if self._leave_by_s is not None:
            self.driver.inhibit("stopping")
        elif self._context.link and not self.owned:
            self.driver.inhibit("not_owner")
        elif self._context.link and self.ownership and not self.ownership.echoed:
            self.driver.inhibit("owner_topic_denied")  # a second instance could not object
        elif self._context.steady() < self._quarantine_until_s:
            self.driver.inhibit("internal_error")
        else:
            self.driver.inhibit(self.driver.obstacle())

    async def _handle(self, arrival: Arrival) -> None:
        kind, topic, payload, retained, stamp_s, arrived_s = arrival
        try:
            if kind == "control":
                await self.driver.control(parse_control(payload, retained, self.config.cells))
            elif kind == "charger":
                self.driver.charger.receive(topic, payload, retained)
                self._update_inhibit()
                await self.driver.follow_pause()
            else:
                self.driver.messages += 1
                self.driver.note_change()
                for frame in self._source.receive(topic, payload, retained, stamp_s):
                    if self.recorder:
                        self.recorder.add(frame)
                    await self.driver.step(frame, arrived_s)
        except Rejection as error:
            self.log.reject(error.reason, topic, error)

    async def _tick(self) -> None:
        # Due between two wakes, so that one which is a little early or late skips no tick.
        self._tick_due_s = max(self._tick_due_s + TICK_S, self._context.steady() + TICK_S / 2)
        self._context.send(self._source.tick(self._context.clock()))
        self.driver.charger.tick()
        self._update_inhibit()
        await self.driver.watch_silence()
        await self.driver.save_if_due()
        self._warn_if_unheard()

    def _warn_if_unheard(self) -> None:
        if self.driver.frames or self._warned_unheard or not self._context.link:
            return
        if self._context.steady() - self.driver.last_frame_s > _UNHEARD_S:
            self._warned_unheard = True
            self.log.warning(
                "no usable reading yet, from %d messages on %s and the like. Run `relaxtrack check`, "
                "and look at the broker's ACL: Mosquitto accepts a subscription that it will never serve",
                self.driver.messages,
                self._source.topics[0],
            )

    def _report_error(self) -> None:
        self.log.count("pack_errors")
        if self.log.is_news("internal error"):
            self.log.exception("internal error; releasing the charger and going on from the stored state")

    async def _recover(self) -> None:
        self._report_error()
        self._quarantine_until_s = self._context.steady() + QUARANTINE_S
        try:
            if self.has_store:
                await self.driver.restart()
                self._update_inhibit()
        except Exception:
            self._report_error()
        await asyncio.sleep(_ERROR_REST_S)  # an error on every frame must not take the whole core

    async def _leave(self) -> None:
        if not self.has_store:
            return
        try:
            self._update_inhibit()
            await self.driver.shutdown()
            await self.driver.save()
        except Exception:
            self._report_error()
        self.driver.pause.abandon("shutdown")
        while not self.driver.pause.may_leave and time.monotonic() < (self._leave_by_s or 0):
            asyncio.get_running_loop().call_later(0.02, self.inbox.wake.set)
            await self._turn()
        self.driver.publish_state()
