"""Keeps one pack's store up to date from the event loop, and carries on when the disk does not."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from relaxtrack.runtime.context import PackLog, in_thread
from relaxtrack.storage.pauses import forget_pause, read_spare, released_ids, write_spare
from relaxtrack.storage.store import Changes, DamagedError, Json, NewEstimate, PackStore, Stored, StoreError

OUTBOX_ESTIMATES = 100
WAIT_S = 5.0
RETRY_S = 10.0

T = TypeVar("T")


class StoreWriter:
    def __init__(self, store: PackStore, disk: Executor, log: PackLog) -> None:
        self.file, self._disk, self._log = store, disk, log
        self._place = store.path.parent, store.path.stem
        self.ok = True
        self.unread = True  # writing now could replace what the pack has learned with a blank
        self.needs_snapshot = self.needs_write = False
        self.pauses: dict[str, Json] = {}
        self.released: list[tuple[str, str]] = []  # pauses that are over, each after a pack that stores it
        self.outbox: dict[str, Json] = {}
        self._snapshot: tuple[Json, Json] | None = None  # with its state, kept only until it is on disk
        self._enabled: bool | None = None  # likewise
        self._estimates: deque[NewEstimate] = deque(maxlen=OUTBOX_ESTIMATES)
        self._keep_old_snapshot = False
        self._read_s: float | None = None
        self._damage: DamagedError | None = None  # until the file has been salvaged
        self._next: asyncio.Task[bool] | None = None
        self._writes: set[asyncio.Task[bool]] = set()
        self._turn = asyncio.Lock()
        self._retry_s = 0.0

    @property
    def retry_due(self) -> bool:
        return not self.ok and time.monotonic() >= self._retry_s

    async def is_enabled(self) -> bool:
        return await self._off_loop(self.file.is_enabled) if self._enabled is None else self._enabled

    async def read_beside_store(self) -> tuple[dict[str, Json], list[str]]:
        """The spare records of pauses, and the ids of those marked as over."""
        return await self._off_loop(lambda: (read_spare(*self._place), released_ids(*self._place)))

    async def load(self) -> Stored | None:
        """None if the store cannot be read for now. Raises InputError for one from a newer release."""
        async with self._turn:
            if self._snapshot:  # later than any on disk
                return Stored(self._snapshot[0])
            self.unread = True
            try:
                stored = await self._off_loop(self._read)
            except StoreError as error:
                self._failed(f"cannot read {self.file.path}, so it is left alone until it can be: {error}")
                return None
        self.unread, self.outbox = False, stored.outbox | self.outbox
        if stored.damaged_snapshots:
            self._log.count("store_errors", "damaged")
            then = "the one before it is used" if stored.snapshot else "the pack learns afresh"
            self._log.error("the latest saved state fails its checksum, so %s", then)
            self._keep_old_snapshot |= stored.snapshot is None
        if old := stored.replaced:
            self._log.count("store_errors", "changed")
            cells = self.file.series.cells
            what = f"cell count ({old.cells} to {cells})" if old.cells != cells else "profile or capacity"
            self._log.warning("the %s has changed: the earlier history is kept apart in the store", what)
        return stored

    def note_snapshot(self, snapshot: Json, state: Json, reading_age_s: float = 0.0) -> None:
        """Before the estimates that go with it. All are as old as the last reading, whenever written."""
        self._read_s = time.time() - reading_age_s
        self._snapshot, self.needs_snapshot = None if self.unread else (snapshot, state), False

    def note_unfit_snapshot(self) -> None:
        self._log.count("store_errors", "changed")
        self._keep_old_snapshot, self._snapshot = True, None

    def note_enabled(self, enabled: bool) -> None:
        self._enabled = enabled

    def note_estimate(self, payload: Json, rest: Json | None, *, publish: bool) -> None:
        key = secrets.token_hex(8)
        self._estimates.append(NewEstimate(key, payload, rest, self._read_s))
        if publish:
            self.outbox[key] = payload
        if len(self.outbox) > OUTBOX_ESTIMATES:
            del self.outbox[next(iter(self.outbox))]
            self._log.count("outbox_dropped")

    def write_soon(self) -> asyncio.Task[bool]:
        """Calls made before the write begins share it."""
        if self._next is None:
            self._next = asyncio.create_task(self._write())
            self._writes.add(self._next)
            self._next.add_done_callback(self._writes.discard)
        return self._next

    async def write(self) -> bool:
        """Whether all that has been noted is now on disk."""
        done, _ = await asyncio.wait([self.write_soon()], timeout=WAIT_S)
        if not done:
            self._failed(f"writing {self.file.path} takes over {WAIT_S:.0f} s")
        return bool(done) and done.pop().result()

    async def _write(self) -> bool:
        async with self._turn:
            self._next, self.needs_write = None, False
            try:
                while self.released:
                    await self._off_loop(partial(forget_pause, self.file.path.parent, *self.released.pop(0)))
                await self._off_loop(partial(write_spare, *self._place, dict(self.pauses)))
                if (enabled := self._enabled) is not None:
                    await self._off_loop(lambda: self.file.set_enabled(enabled))
                    self._enabled = None if self._enabled == enabled else self._enabled
                if not self.unread:
                    await self._commit()
            except Exception as error:
                self._failed(f"cannot write {self.file.path}: {error}")
                return False
            return not self.unread

    async def _commit(self) -> None:
        noted, estimates, keep_old = self._snapshot, tuple(self._estimates), self._keep_old_snapshot
        snapshot, state = noted or (None, None)
        changes = Changes(
            dict(self.pauses), tuple(self.outbox), estimates, snapshot, state, keep_old, self._read_s
        )
        if not self._damage:
            try:
                await self._off_loop(lambda: self.file.write(changes))
            except DamagedError as error:
                self._damage = error
        if self._damage:
            await self._salvage()
            await self._off_loop(lambda: self.file.write(changes))
        keys = {estimate.key for estimate in estimates}
        while self._estimates and self._estimates[0].key in keys:
            self._estimates.popleft()
        if self._snapshot is noted:
            self._snapshot = None
        self._keep_old_snapshot &= not keep_old
        if not self.ok:
            self._log.info("the store can be written again")
        self.ok = True

    def _read(self) -> Stored:
        """The salvage waits for the first write: an open pause must be released on a full disk too."""
        try:
            return self.file.load()
        except DamagedError as error:
            self._damage = error
            return self.file.load_around_damage()

    async def _salvage(self) -> None:
        salvaged = await self._off_loop(self.file.salvage)
        self._log.count("store_errors", "damaged")
        self._log.error("the store is damaged (%s). %s", ascii(str(self._damage))[1:-1], salvaged)
        self._damage, self.needs_snapshot = None, True

    def _failed(self, problem: str) -> None:
        self._log.count("store_errors", "write_failed")
        if self.ok:
            self._log.error("%s. Estimation goes on, but a charger that latches is not paused", problem)
        self.ok, self._retry_s = False, time.monotonic() + RETRY_S

    async def _off_loop(self, job: Callable[[], T]) -> T:
        return await in_thread(self._disk, job)
