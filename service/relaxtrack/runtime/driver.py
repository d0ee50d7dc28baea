"""Feeds one engine and carries out what it asks for: commands first, then sums, the store and publishing."""

import asyncio
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from relaxtrack.chargers.control import ChargerControl
from relaxtrack.control import events
from relaxtrack.control.engine import Engine
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import Estimate, Evidence
from relaxtrack.runtime.config.schema import PackConfig
from relaxtrack.runtime.context import Context, PackLog, in_thread
from relaxtrack.runtime.event_log import StateNarrator, narrate
from relaxtrack.runtime.inbox import Inbox
from relaxtrack.runtime.publisher import Publisher
from relaxtrack.runtime.wiring import command_sender
from relaxtrack.runtime.writer import StoreWriter
from relaxtrack.storage.store import Json, PackStore, Series
from relaxtrack.wire.messages import Control
from relaxtrack.wire.ownership import Ownership
from relaxtrack.wire.payloads import estimate_payload, rest_payload, state_payload

FIRST_SAVE_S, SAVE_EVERY_S = 10.0, 3 * 3600.0
SAVE_SOC_STEP = 0.02
ROUTINE_BYTES_PER_S = 40  # 3.5 MB a day: a large snapshot is saved less often, to spare an SD card
# A sender that runs faster than real time paces itself by the state, so it gets more of them.
STATE_EVERY_FRAMES = 400
STATE_EVERY_SENDER_S = 10.0
_FAST_S = 0.95
SILENT_STATE_S = 10.0
FAILED_FITS = 5  # in a row, with no reading between: then the engine itself is broken
BACKSTOP_S = 10.0  # past the lease: a timer resumes the charger even if the pack's task hangs

T = TypeVar("T")


class Driver:
    """Only the pack's task may call the coroutines: the engine is in a thread during some of them."""

    def __init__(
        self, pack: PackConfig, profile: Profile, context: Context, log: PackLog, ownership: Ownership
    ) -> None:
        self._pack, self._profile, self._context, self._log = pack, profile, context, log
        series = Series(pack.cells, profile.fingerprint, profile.capacity_ah)
        file = PackStore(context.config.state_dir, pack.id, series, profile.name, pack.method)
        self.store = StoreWriter(file, context.disk, log)
        topics, send = context.config.topics(pack), command_sender(context, log)
        self.charger = ChargerControl(
            pack.charger, pack.source, pack.cells, topics, context.steady_clock, send, ownership
        )
        # A stored pause goes to the pack that now has its charger, whichever pack's store holds it.
        self.moved_in: dict[str, tuple[str, Json]] = {}  # by id: that pack, and the record
        self.moved_out: set[str] = set()
        self.pause = self.charger.machine
        self._backstop: asyncio.TimerHandle | None = None
        self._asked = False  # an estimate request has had neither its pause nor a reason
        self.publisher = Publisher(pack, context, self.store)
        self._engine = self._new_engine()
        self.inbox = Inbox(context, log)
        self.state = self._engine.state()
        self.narrator = StateNarrator(log, context.steady)
        self.estimates_kept = 0
        self.speaks = True  # false while another instance publishes for the pack
        self.busy_since_s: float | None = None
        self.messages = 0
        self.frames = 0
        self.last_frame_s = context.steady()
        self._inhibited: str | None = None
        self._changed_s: float | None = None  # since when the published state has been out of date
        self._unsaved = self._recovered = False
        self._sender_s = self._published_sender_s = self._published_s = math.nan
        self._saved_s, self._saved_phase, self._saved_soc = context.steady(), self.state.phase, 0.0

    async def restart(self) -> None:
        """After an exception the engine cannot be trusted: go back to the last snapshot."""
        self.charger.hurry("internal_error")
        self._engine, self._inhibited = self._new_engine(), None
        await self.load()

    async def step(self, frame: events.Frame, arrived_s: float) -> None:
        self.frames += 1
        self._sender_s = frame.time_s
        reported = self._engine.step(frame)
        self._context.latencies.message_to_state.observe(time.perf_counter() - arrived_s)
        if not (reported and any(isinstance(event, events.Dropped) for event in reported)):
            self.last_frame_s, self._unsaved = self._context.steady(), True
        if reported or self._engine.work_due or self.charger.unsaved:
            await self._act(reported, arrived_s)
        if self._asked and (reason := self._engine.state().waiting_for) != "estimating":
            self._asked = False
            if reason:
                self._log.info("the pause that was asked for has to wait: %s", reason)
        if self.frames % STATE_EVERY_FRAMES == 0:
            self.publish_state()

    async def control(self, control: Control) -> None:
        was_enabled = self.state.enabled
        self._asked |= control.action == "estimate"
        if self._log.is_news(f"control {control.action}", repeat_s=1.0):
            self._log.info(
                "control: %s%s", control.action, f" cells {control.cells[:20]}" * bool(control.cells)
            )
        # Not shown until it is stored: whoever sees it done may rely on that after a crash.
        await self._act(self._engine.control(control.action, tuple(control.cells)), show=False)
        self._unsaved = True
        if control.action in ("enable", "disable"):
            self.store.note_enabled(control.action == "enable")
        # An automation may repeat "enable" for ever, and that must not wear out the card.
        if control.action in ("reset", "disable" if was_enabled else "enable"):
            await self._note_snapshot()
            await self.store.write()
        self.publish_state()

    def obstacle(self) -> str | None:
        """Why no pause could be sent now."""
        if not (self._context.link and self._context.link.open):
            return "broker_down"
        if self.pause.traits.latches and not self.store.ok:
            return "store_failed"
        return self.charger.refusal()

    async def follow_pause(self) -> None:
        if self.pause.events or self.charger.unsaved:
            await self._act(self._engine.follow_pause())

    async def leave(self) -> None:
        if self._backstop:
            self._backstop.cancel()
        self.pause.leave()
        self._note_pauses()
        await self.store.write()

    async def watch_silence(self) -> None:
        await self._act(self._engine.silence(self._context.steady() - self.last_frame_s))
        if "telemetry_silent" in self.state.faults and time.monotonic() - self._published_s > SILENT_STATE_S:
            self.note_change()  # the estimate has aged

    async def shutdown(self) -> None:
        await self._act(self._engine.shutdown())

    async def evidence(self) -> Evidence | None:
        return await self._in_thread(self._engine.evidence, urgent=True)

    def inhibit(self, reason: str | None) -> None:
        if reason != self._inhibited:
            self._inhibited = reason
            self._engine.inhibit(reason)
            self.note_change()

    def note_change(self) -> None:
        if self._changed_s is None:
            self._changed_s = time.monotonic()

    @property
    def sender_is_ahead(self) -> bool:
        ahead = self._sender_s - self._published_sender_s >= STATE_EVERY_SENDER_S
        return ahead and time.monotonic() - self._published_s < _FAST_S

    def publish_state_if_due(self) -> None:
        """Unless the next wake is soon enough."""
        patience_s = self._context.config.state_interval_s - self._context.wake_every_s
        if self._changed_s is not None and time.monotonic() >= self._changed_s + patience_s:
            self.publish_state()

    def publish_state(self) -> None:
        state = self._engine.state()
        self.narrator.follow(state)
        self.state, self._published_sender_s, self._published_s = state, self._sender_s, time.monotonic()
        self.note_change()
        if not self.speaks or self.publisher.state(state, self.messages):
            self._changed_s = None

    async def save_if_due(self) -> None:
        if self.store.retry_due and self.store.unread:
            await self.load(retry=True)
        since_s = self._context.steady() - self._saved_s
        least_s = max(FIRST_SAVE_S, self.store.file.save_bytes / ROUTINE_BYTES_PER_S)
        if self._unsaved and since_s >= least_s:
            moved = abs(self._mean_soc() - self._saved_soc) >= SAVE_SOC_STEP
            if moved or since_s >= SAVE_EVERY_S or self.state.phase != self._saved_phase:
                self.store.needs_snapshot = True
        if self.store.needs_snapshot:
            await self._note_snapshot()
            self.store.write_soon()
        elif self.store.retry_due or self.store.needs_write:
            self.store.write_soon()

    async def save(self, estimates: Sequence[Estimate] = ()) -> None:
        await self._note_snapshot(estimates)
        if self.store.ok:  # a disk that hangs must not hold up every estimate
            await self.store.write()
        else:
            self.store.write_soon()

    def _mean_soc(self) -> float:
        known = [soc for soc in self.state.belief.soc.tolist() if soc == soc]
        return sum(known) / len(known) if known else 0.0

    async def _note_snapshot(self, estimates: Sequence[Estimate] = ()) -> None:
        def take() -> tuple[Json, Json, list[tuple[Json, Json | None]]]:
            payloads = [(estimate_payload(e), rest_payload(e.rest) if e.rest else None) for e in estimates]
            return self._engine.snapshot(), state_payload(self._engine.state()), payloads

        snapshot, state, payloads = await self._in_thread(take, urgent=True)
        self.store.note_snapshot(snapshot, state, self._context.steady() - self.last_frame_s)
        for payload, rest in payloads:
            self.store.note_estimate(payload, rest, publish=self.speaks)
        self._saved_s, self._saved_phase = self._context.steady(), self.state.phase
        self._saved_soc, self._unsaved = self._mean_soc(), False

    def _new_engine(self) -> Engine:
        # A charger ignores an id that it has seen, so ids must not repeat across restarts.
        prefix = f"{secrets.token_hex(4)}-"
        return Engine(
            self._profile, self._pack.cells, self._pack.engine_settings(), id_prefix=prefix, pause=self.pause
        )

    async def load(self, retry: bool = False) -> None:
        enabled = await self.store.is_enabled()
        stored = await self.store.load()
        if stored is None and retry:
            return
        if stored and stored.snapshot is not None:
            self._restore(stored.snapshot, time.time() - stored.read_s if stored.read_s else 0.0)
        if stored and stored.cell_counts:
            self.publisher.earlier_cells = stored.cell_counts
        if not self._recovered:
            self._recovered = stored is not None
            await self._recover_pauses(stored.pauses if stored else {})
        await self._act(self._engine.control("enable" if enabled else "disable"), show=False)
        self.publish_state()
        self.store.write_soon()  # shows at once whether the store can be written

    async def _recover_pauses(self, stored: dict[str, Json]) -> None:
        records = {pause_id: record for pause_id, (_, record) in self.moved_in.items()}
        spare, released = await self.store.read_beside_store()
        for pause_id in (spare.keys() | stored.keys()) - self.moved_out:
            records[pause_id] = stored.get(pause_id) or spare.get(pause_id, {})
        self.charger.recover(records, released)
        for pause_id in self.charger.records:
            self._log.warning("the last run ended during pause %a: releasing the charger", pause_id)
        self._note_pauses()

    def _restore(self, snapshot: Json, away_s: float) -> None:
        engine = self._new_engine()
        try:
            engine.restore(snapshot, away_s)
        except (ValueError, LookupError, TypeError) as error:
            self._log.warning("the stored state does not fit, and is kept apart in the store: %s", error)
            self.store.note_unfit_snapshot()
        else:
            self._engine, self._inhibited = engine, None

    async def _act(
        self, reported: Iterable[events.Event], arrived_s: float | None = None, *, show: bool = True
    ) -> None:
        waiting = deque(reported)
        if self.pause.phase == "storing":
            await self._send_pause(arrived_s)
            waiting.extend(self._engine.follow_pause())
        if self.charger.unsaved:
            self._note_pauses()
            if (
                self.store.released
            ):  # the owner may stop the charger as soon as the phase shows the pause over
                await self.store.write()
            else:
                self.store.write_soon()
        while waiting or self._engine.work_due:
            estimates, changed = [], False
            while waiting:
                event = waiting.popleft()
                narrate(event, self._log)
                changed |= isinstance(event, events.PhaseChanged | events.FaultChanged)
                if isinstance(event, events.Estimated):
                    estimates.append(event.estimate)
                elif isinstance(event, events.CurrentStopped):
                    self._context.latencies.command_to_zero.observe(event.delay_s)
                elif isinstance(event, events.PauseEnded) and event.outcome != "completed":
                    self.store.needs_snapshot = True  # a crash must not give the charge its tries back
            if estimates:  # stored before published, so that what anyone has seen survives a crash
                await self.save(estimates)
                self.estimates_kept += len(estimates)
                self.publisher.estimates()
                await asyncio.sleep(0)  # for a long string, this and the state are each several turns' work
            if show and (changed or estimates):
                self.publish_state()
            if self._engine.work_due:
                waiting.extend(await self._solve())

    async def _solve(self) -> list[events.Event]:
        await self._context.turns.take()  # beside a fit, the packs that wait would take far longer
        before = self._engine.soh.copy()
        reported = await self._fit()
        estimated = any(isinstance(event, events.Estimated) for event in reported)
        if not (estimated or np.array_equal(before, self._engine.soh, equal_nan=True)):
            await self.save()  # health that a state has shown must outlive a crash
        return reported

    async def _fit(self) -> list[events.Event]:
        """A fit that fails is left out. The gauge has taken it off its list, and goes on with the rest."""
        for _ in range(FAILED_FITS):
            try:
                return await self._in_thread(self._work, urgent=self.pause.holding)  # its resume waits
            except Exception:
                self._log.count("estimates", "failed")
                if self._log.is_news("fit failed", repeat_s=3600.0):
                    self._log.exception("internal error in a fit, which is left out")
        raise RuntimeError("the engine cannot get past a fit")

    async def _in_thread(self, job: Callable[[], T], *, urgent: bool) -> T:
        def run() -> T:
            self.busy_since_s = time.monotonic()
            return job()

        self.busy_since_s = None  # to queue behind a fleet's sums is not to be stuck
        pool = self._context.urgent_sums if urgent else self._context.sums
        return await in_thread(pool, run)

    def _end_overdue(self) -> None:
        if self.pause.holding:
            self.charger.hurry("overdue")

    def _note_pauses(self) -> None:
        self.store.pauses, released = self.charger.take_changes()
        for pause_id in released:
            if pause_id in self.moved_in:
                self.store.released.append((self.moved_in.pop(pause_id)[0], pause_id))
            self.store.released.append((self._pack.id, pause_id))

    async def _send_pause(self, arrived_s: float | None) -> None:
        """A latching pause is on disk before it goes out."""
        if self.pause.traits.latches and not self.obstacle():
            self._note_pauses()
            await self.store.write()
        if refusal := self.obstacle():
            self.pause.abandon(refusal)
        if self.pause.phase != "storing":
            return
        self.pause.stored()
        if arrived_s is not None:
            self._context.latencies.trigger_to_command.observe(time.perf_counter() - arrived_s)
        if self._backstop:
            self._backstop.cancel()
        delay_s = self.pause.record.lease_s + BACKSTOP_S
        self._backstop = asyncio.get_running_loop().call_later(delay_s, self._end_overdue)
        await self._context.rush.sit_out(self.inbox.__len__)
        await self._context.turns.take()

    def _work(self) -> list[events.Event]:
        began_s = time.perf_counter()
        reported = self._engine.work()
        if any(isinstance(event, events.Estimated) for event in reported):
            self._context.latencies.estimate.observe(time.perf_counter() - began_s)
        return reported
