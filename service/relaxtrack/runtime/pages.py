"""The live page and its JSON. They are made only when asked for, and off the service's event loop."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from relaxtrack.errors import InputError
from relaxtrack.estimation.types import Evidence
from relaxtrack.runtime.context import Context
from relaxtrack.runtime.http import Reply, Route
from relaxtrack.runtime.pack import Pack
from relaxtrack.storage.store import Clocks, Json, read_history
from relaxtrack.views.page import render
from relaxtrack.views.page.charts import Chart
from relaxtrack.views.page.record import Record, age_s
from relaxtrack.wire.payloads import encode, state_payload
from relaxtrack.wire.wording import explain_waiting

HTML, JSON = "text/html; charset=utf-8", "application/json"
FRESH_S = 0.5  # however many ask, a page is made no more often than this
PICTURES_FRESH_S = 60.0
PICTURES_AT_MOST_EVERY_S = 3.0
EVIDENCE_WAIT_S = 2.0
HISTORY_VALUES = 20_000  # estimates times cells, read for the trend
CACHED = 8


@dataclass(frozen=True, slots=True)
class _FromStore:
    """What the store adds to a page. Times are on the steady clock, so ages grow between drawings."""

    past: render.Past = field(default_factory=render.Past)
    estimated_s: float | None = None
    read_s: float | None = None


@dataclass(slots=True)
class _Pictures:
    """A pack's costly parts, and what they were drawn for."""

    subject: object = None
    drawn_s: float = -float("inf")
    stored: _FromStore = field(default_factory=_FromStore)
    proofs: dict[tuple[str, tuple[int, ...]], Chart] = field(default_factory=dict)


class Pages:
    """The coroutines run on the HTTP server's loop. A pack's state is frozen, so any thread may read it."""

    def __init__(self, context: Context, packs: Sequence[Pack], notices: Callable[[], list[str]]) -> None:
        self._context, self._notices = context, notices
        self._packs = {pack.config.id: pack for pack in packs}
        self._painter = ThreadPoolExecutor(1, "page")
        self._replies: dict[str, tuple[float, asyncio.Future[Reply]]] = {}
        self._pictures: dict[str, _Pictures] = {}

    @property
    def routes(self) -> dict[str, Route]:
        return {
            "/": self._page,
            r"/page\.js": self._script,
            "/api/packs/?": self._list,
            "/api/packs/([^/]+)": self._state,
        }

    def close(self) -> None:
        self._painter.shutdown(wait=False, cancel_futures=True)

    async def _page(self, name: str | None) -> Reply:
        if name is None and len(self._packs) != 1:
            return await self._shared("/", lambda: self._made(self._packs_page, HTML))
        pack = self._packs.get(name or next(iter(self._packs), ""))
        if pack is None:
            return Reply(404, b"this instance serves no such pack: see /\n")
        return await self._shared(f"/?{pack.config.id}", lambda: self._pack_page(pack))

    async def _script(self, _: str | None) -> Reply:
        return await self._made(render.script, "text/javascript; charset=utf-8")

    async def _list(self, _: str | None) -> Reply:
        def listed() -> bytes:
            return encode([{"id": pack.name, **pack.state} for pack in self._ranked()])

        return await self._shared("/api", lambda: self._made(listed, JSON))

    async def _state(self, name: str | None) -> Reply:
        if (pack := self._packs.get(name or "")) is None:
            return Reply(404, encode({"error": "this instance serves no such pack: see /api/packs"}), JSON)
        return await self._made(lambda: encode(_payload(pack)), JSON)

    async def _shared(self, key: str, make: Callable[[], Awaitable[Reply]]) -> Reply:
        now_s = time.monotonic()
        fresh = ((k, v) for k, v in self._replies.items() if now_s - v[0] < FRESH_S or not v[1].done())
        self._replies = dict(fresh)
        if key not in self._replies:
            self._replies[key] = (now_s, asyncio.ensure_future(make()))
        return await asyncio.shield(self._replies[key][1])

    async def _made(self, make: Callable[[], str | bytes], content_type: str) -> Reply:
        body = await asyncio.get_running_loop().run_in_executor(self._painter, make)
        return Reply(200, body.encode(errors="replace") if isinstance(body, str) else body, content_type)

    def _ranked(self) -> list[render.Listed]:
        return render.rank_packs((name, _payload(pack)) for name, pack in self._packs.items())

    def _packs_page(self) -> str:
        return render.render_packs(self._ranked(), render.Live(self._notices()))

    async def _pack_page(self, pack: Pack) -> Reply:
        pictures = await self._refresh_pictures(pack)

        def page() -> str:
            now_s, driver = self._context.steady(), pack.driver
            live = render.Live(
                notices=self._notices() + [explain_waiting("not_owner")] * (not pack.has_store),
                several=len(self._packs) > 1,
                phases=[(now_s - began_s, phase) for began_s, phase in reversed(driver.narrator.phases)],
            )
            record, stored = _record(pack), pictures.stored
            read_s = stored.read_s if record.state["time_s"] is None else driver.last_frame_s
            if stored.estimated_s is not None:
                record = replace(record, age_s=now_s - stored.estimated_s)
            if read_s is not None:
                record = replace(record, reading_age_s=now_s - read_s)
            return render.render_pack(record, stored.past, pictures.proofs, live)

        return await self._made(page, HTML)

    async def _refresh_pictures(self, pack: Pack) -> _Pictures:
        name, state = pack.config.id, pack.driver.state
        pictures = self._pictures[name] = self._pictures.pop(name, _Pictures())
        if len(self._pictures) > CACHED:
            del self._pictures[next(iter(self._pictures))]
        findings = [(finding.kind, finding.cells) for finding in state.belief.findings]
        subject = (findings, state.summary.weakest_cell, pack.driver.estimates_kept)
        since_s = time.monotonic() - pictures.drawn_s
        if since_s < (PICTURES_FRESH_S if subject == pictures.subject else PICTURES_AT_MOST_EVERY_S):
            return pictures
        evidence, complete = None, True
        if findings:
            try:
                evidence = await asyncio.wait_for(asyncio.wrap_future(pack.ask_evidence()), EVIDENCE_WAIT_S)
            except TimeoutError:  # the pack is busy, as in a pause: the old pictures stand meanwhile
                complete = False
        loop = asyncio.get_running_loop()
        pictures.stored, proofs = await loop.run_in_executor(self._painter, self._draw, pack, evidence)
        pictures.proofs = proofs if complete else pictures.proofs
        pictures.subject, pictures.drawn_s = subject if complete else None, time.monotonic()
        return pictures

    def _draw(
        self, pack: Pack, evidence: Evidence | None
    ) -> tuple[_FromStore, dict[tuple[str, tuple[int, ...]], Chart]]:
        record = replace(_record(pack), evidence=evidence)
        most = min(400, max(4, HISTORY_VALUES // record.cells))
        steady_s, now_s, latest = self._context.steady(), time.time(), None
        silent_s = steady_s - pack.driver.last_frame_s
        if record.state["time_s"] is not None:
            latest = Clocks(record.state["time_s"], now_s - silent_s)
        try:
            history = read_history(self._context.config.state_dir, record.name, most, latest)
        except InputError:  # nothing is stored yet, or the store's trouble is in the log already
            history = None
        if not history or history.cells != record.cells:
            return _FromStore(), render.draw_proofs(record)
        if latest and history.read_s is not None:  # which holds even if this computer's clock is wrong
            now_s = history.read_s + silent_s
        dates_s = (history.estimates[-1]["date_s"] if history.estimates else None, history.read_s)
        estimated_s, read_s = (
            None if (age := age_s(each, now_s)) is None else steady_s - age for each in dates_s
        )
        record = replace(record, estimates=history.estimates, read_s=history.read_s)
        return _FromStore(render.draw_past(record), estimated_s, read_s), render.draw_proofs(record)


def _payload(pack: Pack) -> Json:
    return {**state_payload(pack.driver.state), "messages": pack.driver.messages}


def _record(pack: Pack) -> Record:
    state, profile = _payload(pack), pack.profile
    return Record(pack.config.id, "live", profile.name, profile.capacity_ah, state)
