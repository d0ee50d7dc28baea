"""Packs of 16 LFP cells in ordinary solar use, with a week behind them: one alone, and a thousand."""

import asyncio
import functools
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

from benchmarks.speed.load import DAY_S
from benchmarks.speed.rows import Row, within
from benchmarks.speed.site import Site, open_site, schedule
from benchmarks.speed.size import stall_row
from relaxtrack.control.engine import Engine
from relaxtrack.control.events import Frame
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.simulation.installation import Installation
from relaxtrack.lab.simulation.scenario import Scenario
from relaxtrack.storage.profiles import load_profile
from relaxtrack.storage.store import Changes, PackStore, Series
from relaxtrack.wire.payloads import encode, telemetry_payload

CELLS, CAPACITY_AH, PERIOD_S = 16, 280.0, 5.0
WEEK_DAYS, WEEK_PERIOD_S = 7, 60.0
MOMENTS = 12  # in the day after that week, at which the packs of a fleet stand
PACKS, CORE_TARGET, MEMORY_TARGET_MB = 1000, 50, 300
RUN_UP_FRAMES, LIVE_FRAMES, WATCHED_FRAMES, IDLE_S = 60, 6, 2, 15.0
PACK = {"profile": "lfp", "capacity_ah": CAPACITY_AH}


@dataclass
class Day:
    frames: list[bytes] = field(default_factory=list)
    snapshots: dict[int, dict] = field(default_factory=dict)  # by the number of the next frame
    fits: int = 0
    fits_s: float = 0.0


def _profile() -> Profile:
    return load_profile("lfp", CAPACITY_AH)


@functools.cache
def eighth_day() -> Day:
    """In closed loop with an engine. One cell is weak, so that there is a finding to publish and draw."""
    scenario = Scenario(cells=CELLS, capacity_ah=CAPACITY_AH, days=WEEK_DAYS + 1, troubles=["weak"])
    installation, engine, day = Installation(scenario), Engine(_profile(), CELLS), Day()

    def step(frame: Frame, noted: Day) -> None:
        installation.obey(engine.step(frame))
        if engine.work_due:
            before, began_s = engine.soh, time.process_time()
            engine.work()
            noted.fits += engine.soh is not before
            noted.fits_s += time.process_time() - began_s

    for frame in installation.frames(WEEK_PERIOD_S, WEEK_DAYS):
        step(frame, Day())
    for number, frame in enumerate(installation.frames(PERIOD_S, WEEK_DAYS + 1)):
        if number % round(DAY_S / PERIOD_S / MOMENTS) == 0:
            day.snapshots[number] = engine.snapshot()
        day.frames.append(encode(telemetry_payload(frame)))
        step(frame, day)
    return day


async def pack() -> AsyncIterator[Row]:
    day = eighth_day()
    noon = sorted(day.snapshots)[MOMENTS // 2]
    async with _restored("service", [noon]) as site:
        await asyncio.sleep(1.0)
        idle, idle_mb = await site.share_of_core(asyncio.sleep(IDLE_S)), site.memory_mb()
        await _run_up(site, [noon])
        used = await site.share_of_core(_play(site, [noon], RUN_UP_FRAMES, LIVE_FRAMES)) + day.fits_s / DAY_S
    async with _restored("hurried", [0]) as site:
        await asyncio.sleep(1.0)
        before_mb = site.written_mb
        await site.flood([day.frames], waiting_bytes=10_000)  # so that writes are not merged
        written_mb, peak_mb, estimates = site.written_mb - before_mb, site.memory_mb("VmHWM"), site.estimates
    yield Row(f"One pack of {CELLS} cells, idle", f"{idle:.2%} of a core, {idle_mb:.0f} MB")
    yield Row(
        f"The same in solar use, read every {PERIOD_S:.0f} s", f"{used:.2%} of a core, {peak_mb:.0f} MB"
    )
    yield Row(f"Written in that day ({day.fits} fits, {estimates} estimates)", f"{written_mb:.1f} MB")


async def fleet() -> AsyncIterator[Row]:
    day = eighth_day()
    starts = [sorted(day.snapshots)[number % MOMENTS] for number in range(PACKS)]
    async with _restored("probed", starts) as site:
        await _run_up(site, starts)
        share = await site.share_of_core(_play(site, starts, RUN_UP_FRAMES, LIVE_FRAMES), scraped=True)
        await site.watch(_play(site, starts, RUN_UP_FRAMES + LIVE_FRAMES, WATCHED_FRAMES))
        peak_mb, stall_ms = site.memory_mb("VmHWM"), await site.longest_stall_ms()
    share += PACKS * day.fits_s / DAY_S  # too rare for the live part to hold its share of them
    yield within(f"{PACKS:,} such packs: CPU", 100 * share, CORE_TARGET, "% of a core")
    yield within(f"{PACKS:,} such packs: peak memory", peak_mb, MEMORY_TARGET_MB, "MB")
    yield stall_row(f"{PACKS:,} such packs", stall_ms)


def _restored(role: str, starts: list[int]) -> AbstractAsyncContextManager[Site]:
    profile, snapshots = _profile(), eighth_day().snapshots
    series = Series(CELLS, profile.fingerprint, profile.capacity_ah)

    def prepare(site: Site) -> None:
        for number, start in enumerate(starts):
            store = PackStore(site.folder / "state", f"p{number}", series, profile.name)
            store.write(Changes(snapshot=snapshots[start]))

    return open_site(role, len(starts), CELLS, pack=PACK, prepare=prepare, period_s=PERIOD_S)


async def _run_up(site: Site, starts: list[int]) -> None:
    """Past the fit that follows a restart, and its save."""
    await site.flood([eighth_day().frames[start : start + RUN_UP_FRAMES] for start in starts])
    await asyncio.sleep(1.0)


async def _play(site: Site, starts: list[int], after: int, count: int) -> None:
    frames = [eighth_day().frames[start + after : start + after + count] for start in starts]
    await asyncio.gather(site.play(schedule(frames, PERIOD_S)), asyncio.sleep(count * PERIOD_S))
