"""The whole service: packs, the broker session and HTTP, from start to a clean stop."""

import asyncio
import contextlib
import functools
import itertools
import os
import secrets
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from relaxtrack.runtime.config.schema import Config
from relaxtrack.runtime.context import Context, log
from relaxtrack.runtime.http import Reply, Route, address, serving
from relaxtrack.runtime.metrics import Metrics
from relaxtrack.runtime.orphans import Orphan, find_pauses
from relaxtrack.runtime.pack import RELEASE_WAIT_S, Pack
from relaxtrack.runtime.pages import Pages
from relaxtrack.runtime.session import Session
from relaxtrack.runtime.wiring import pack_profiles
from relaxtrack.storage.disable import disabled_packs
from relaxtrack.storage.store import stored_packs

BEAT_S = 0.1
LOOP_STUCK_S = 10.0
PACK_STUCK_S = 60.0
_STOP_PATIENCE_S = 1.0


class Service:
    """Runs once. The clock stamps arrivals and drives the watchdogs, so a simulation can speed it up."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.time) -> None:
        self._config = config
        self._context = Context(config, clock)
        profiles, session = pack_profiles(config), secrets.token_hex(8)
        name = f"{config.instance_name or 'relaxtrack'} on {socket.gethostname()}, process {os.getpid()}"
        self.packs = [
            Pack(pack, profiles[pack.id], self._context, session, name) for pack in config.own_packs
        ]
        self._session = Session(self._context, self.packs)
        self._orphans: dict[Orphan, asyncio.Task[None]] = {}
        self._metrics = Metrics(self._context, self.packs, self._session, self._releasing)
        self._scraping: asyncio.Future[bytes] | None = None
        self._beat_s = time.monotonic()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def ready(self) -> asyncio.Event:
        """Set while connected and subscribed."""
        return self._session.ready

    async def run(self, stop: asyncio.Event) -> None:
        async with contextlib.AsyncExitStack() as stack:
            for pool in (self._context.sums, self._context.urgent_sums, self._context.disk):
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            self._listen(stack)
            stack.push_async_callback(self._close_packs)
            background: list[asyncio.Task[Any]] = [asyncio.create_task(self._beat())]
            stack.push_async_callback(_cancel, background)
            stack.push_async_callback(_cancel, self._tasks)
            orphans = await asyncio.to_thread(self._assign_stored)
            await self._open_packs()
            self._orphans = {orphan: asyncio.create_task(orphan.release()) for orphan in orphans}
            stack.push_async_callback(_cancel, list(self._orphans.values()))
            self._tasks += [asyncio.create_task(pack.run(), name=pack.config.id) for pack in self.packs]
            background += [asyncio.create_task(self._session.run()), asyncio.create_task(stop.wait())]
            try:
                done, _ = await asyncio.wait(background, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                await self._stop()

    def warnings(self) -> list[str]:
        """A sentence on each charger that would stay off if the process ended now. Any thread may ask."""
        chargers = [pack.driver.charger for pack in self.packs] + [each.charger for each in self._releasing()]
        return [warning for charger in chargers if (warning := charger.warning())]

    def _releasing(self) -> list[Orphan]:
        orphans = [orphan for orphan, task in self._orphans.items() if task.cancelled() or not task.done()]
        return orphans + [pack.relief for pack in self.packs if pack.relief]

    def _listen(self, stack: contextlib.AsyncExitStack) -> None:
        host, port = self._config.metrics.host, self._config.metrics.port
        if port:
            pages = Pages(self._context, self.packs, self._notices)
            stack.callback(pages.close)
            scrape = functools.partial(self._scrape, asyncio.get_running_loop())
            routes: dict[str, Route] = {
                "/metrics": scrape,
                "/healthz": self._health,
                "/readyz": self._readiness,
            }
            stack.enter_context(serving(host, port, {**routes, **pages.routes}))
            log.info("the page is at %s and the metrics at %smetrics", *[address(host, port)] * 2)

    async def _open_packs(self) -> None:
        config = self._config
        share = f" of {len(config.packs)}, as replica {config.index}" if config.replicas > 1 else ""
        names = ", ".join(pack.config.id for pack in self.packs[:10]) + ", ..." * (len(self.packs) > 10)
        log.info("serving %d pack(s)%s: %s", len(self.packs), share, names or "none")
        if config.mqtt.read_password() and not config.mqtt.username:
            log.warning("the password is not used, because mqtt.username is not set")
        for pack in self.packs:
            await pack.open()
            self._session.add(pack)  # now, as a stored pause may need another charger's topics

    def _assign_stored(self) -> list[Orphan]:
        """Packs may have been renamed or removed since the last run. Blocks."""
        config, drivers = self._config, {pack.config.id: pack.driver for pack in self.packs}
        if departed := disabled_packs(config.state_dir) - {pack.id for pack in config.packs}:
            for pack_id in drivers.keys() - stored_packs(config.state_dir):
                said = "%s: starting disabled, as it may be the disabled pack %r renamed. Send enable if not"
                log.warning(said, pack_id, min(departed))
                drivers[pack_id].store.note_enabled(False)
        orphans = []
        for home, records in find_pauses(self._context).items():
            left = dict(records or {})
            for (pause_id, record), (pack_id, heir) in itertools.product(left.items(), drivers.items()):
                if pack_id != home and heir.charger.commands(record):
                    heir.moved_in[pause_id] = (home, left.pop(pause_id))
                    if home in drivers:
                        drivers[home].moved_out.add(pause_id)
            if left and home not in drivers:
                orphans.append(Orphan(home, left, self._context))
        return orphans

    async def _stop(self) -> None:
        log.info("stopping")
        for pack in self.packs:
            pack.stop()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_STOP_PATIENCE_S)
            for pack in self.packs:  # one that is stuck cannot release its own charger
                pack.driver.charger.hurry("shutdown")
            await asyncio.wait(self._tasks, timeout=RELEASE_WAIT_S)
        await self._session.sign_off()

    async def _close_packs(self) -> None:
        await asyncio.gather(*(pack.close() for pack in self.packs))

    async def _beat(self) -> None:
        """Wakes the packs in groups. A state costs far less straight after another than after a sleep."""
        every_s = self._context.wake_every_s
        groups = max(1, min(len(self.packs), round(every_s / BEAT_S)))
        beat_s, due_s = every_s / groups, time.monotonic()
        for group in itertools.cycle(range(groups)):
            due_s += beat_s
            await asyncio.sleep(due_s - time.monotonic())
            self._beat_s = time.monotonic()
            self._context.latencies.loop_lag.observe(max(0.0, self._beat_s - due_s))
            due_s = max(due_s, self._beat_s - beat_s)
            for pack in self.packs[group::groups]:
                pack.wake()
                if (
                    time.monotonic() < due_s + beat_s
                ):  # readings go in between, unless that makes the rest late
                    await asyncio.sleep(0)

    async def _scrape(self, loop: asyncio.AbstractEventLoop, _: str | None) -> Reply:
        """Scrapes that overlap share one answer."""
        if self._scraping is None or self._scraping.done():
            self._scraping = asyncio.wrap_future(
                asyncio.run_coroutine_threadsafe(self._metrics.render(), loop)
            )
        try:
            return Reply(200, await asyncio.wait_for(asyncio.shield(self._scraping), LOOP_STUCK_S))
        except TimeoutError:
            return _answer("the event loop is stuck")

    def ailment(self) -> str | None:
        """What is stuck, if anything. Any thread may ask."""
        now_s = time.monotonic()
        if now_s - self._beat_s > LOOP_STUCK_S:
            return "the event loop is stuck"
        stuck = [
            pack.config.id
            for pack, task in zip(self.packs, self._tasks, strict=False)
            if task.done() or now_s - (pack.driver.busy_since_s or now_s) > PACK_STUCK_S
        ]
        return f"stuck or stopped: {', '.join(stuck)}" if stuck else None

    async def _health(self, _: str | None) -> Reply:
        return _answer(self.ailment())

    async def _readiness(self, _: str | None) -> Reply:
        return _answer(self._unreadiness())

    def _unreadiness(self) -> str | None:
        return None if self.ready.is_set() else self._session.problem

    def _notices(self) -> list[str]:
        problems = (self.ailment(), self._unreadiness())
        return [f"These figures may be out of date: {problem}." for problem in problems if problem]


def _answer(problem: str | None) -> Reply:
    return Reply(503 if problem else 200, f"{problem or 'ok'}\n".encode(errors="replace"))


async def _cancel(tasks: Sequence[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
