"""How many frames the service takes, and how soon it answers one with a pause."""

import asyncio
import functools
import math
import statistics
from collections.abc import AsyncIterator, Awaitable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.speed.load import Recording, Take, charge, up_to_a_pause
from benchmarks.speed.rows import Row, at_least, at_most
from benchmarks.speed.site import Schedule, Site, open_site, schedule

CELLS = 96
REPLAY_TARGET, LATENCY_TARGET = 0.3, 5
FLOOD_PACKS, FLEET_PACKS, LIVE_PACKS = 6, 100, 200
FLOODS = 5  # the middle ratio is reported
AROUND_THE_SERVICE = ("subscriber", "service", "subscriber")
KINDS = 20  # of recording in a fleet
LEAD_S = 11  # in real time before the first trigger, so that the saves of the run-up are over
ECHO_S, SPREAD_S = 4, 10


class Case(NamedTuple):
    what: str
    period_s: float
    dead_channel: bool
    target: float
    live_s: int
    flood_packs: int


CASES = (
    Case("at 1 Hz", 1.0, False, 0.35, 12, FLOOD_PACKS),
    Case("with a dead channel", 1.0, True, 0.3, 12, FLOOD_PACKS),
    Case("every 10 s", 10.0, False, 0.15, 30, 2 * FLOOD_PACKS),
)


class Cost(NamedTuple):
    rate: float  # frames for each second of CPU time
    off_loop: float  # the share of that time in other threads: mostly the fits

    @classmethod
    async def of(cls, site: Site, job: Awaitable[object]) -> "Cost":
        frames, cpu_s, loop_s = sum(site.sent), site.cpu_s, site.loop_cpu_s
        await job
        used_s = site.cpu_s - cpu_s
        return cls((sum(site.sent) - frames) / used_s, 1 - (site.loop_cpu_s - loop_s) / used_s)

    def row(self, what: str, bare: "Cost", target: float) -> Row:
        measured = f"{self.rate:,.0f}/s ({self.off_loop:.0%} in threads)"
        return at_least(what, measured, f"{bare.rate:,.0f}/s", self.rate / bare.rate, target)


async def frames() -> AsyncIterator[Row]:
    for case in CASES:
        recording, pairs = charge(CELLS, case.period_s, dead_channel=case.dead_channel), []
        for _ in range(FLOODS):  # in turn, as the machine's speed drifts
            bare = await _flood("subscriber", charge(CELLS, 1.0), FLOOD_PACKS)
            pairs.append((await _flood("service", recording, case.flood_packs), bare))
        cost, bare = sorted(pairs, key=lambda pair: pair[0].rate / pair[1].rate)[FLOODS // 2]
        yield cost.row(f"Frames replayed, {case.what}", bare, min(case.target, REPLAY_TARGET))


async def _flood(role: str, recording: Recording, packs: int) -> Cost:
    async with open_site(role, packs, CELLS) as site:
        cost = await Cost.of(site, site.flood([recording.frames] * packs, waiting_bytes=math.inf))
        if role == "service" and sum(map(len, site.paused_s)) != packs * len(recording.pauses):
            raise RuntimeError("the service did not ask for the pauses in the recording")
        return cost


async def live() -> AsyncIterator[Row]:
    for case in CASES:
        count = round(case.live_s / case.period_s)
        recording, first, second = _mid_charge(case, count)
        # Evenly from one refit to the next, so that these come at their true rate.
        starts = np.linspace(second, first, LIVE_PACKS, endpoint=False).round().astype(int).tolist()
        # The subscriber's cost is mostly that of waking up, which the host can double within a minute.
        before, cost, after = [await _live(role, recording, starts, case) for role in AROUND_THE_SERVICE]
        bare = Cost(statistics.harmonic_mean([before.rate, after.rate]), 0.0)
        refits = sum(start + count > second for start in starts)
        yield cost.row(f"Frames live, {case.what} ({refits} fits)", bare, case.target)


def _mid_charge(case: Case, count: int) -> tuple[Recording, int, int]:
    """With the frames of two refits in a row. Before the first it is read only every 30 s."""
    take, fits = Take(CELLS, 0.25, dead_channel=case.dead_channel).run("charge", 34, 30.0), []
    for period_s in (30.0, case.period_s):
        known = len(take.recording.fits)
        while len(take.recording.fits) == known:
            take.step("charge", period_s)
        fits.append(take.recording.fits[-1])
    return take.run("charge", count, case.period_s).recording, *fits


async def _live(role: str, recording: Recording, starts: Sequence[int], case: Case) -> Cost:
    async with open_site(role, len(starts), CELLS) as site:
        if role == "service":
            await _fast_forward(site, [recording] * len(starts), starts)
        count = round(case.live_s / case.period_s)
        timed = schedule([recording.frames[start : start + count] for start in starts], case.period_s)
        return await Cost.of(site, _play(site, timed, [case.live_s / 2] * (role == "service")))


async def latency() -> AsyncIterator[Row]:
    cases = (
        (f"over {SPREAD_S} s", SPREAD_S, False, 2),
        ("in one second", 1, False, 3),
        ("in one instant", 1, True, 1),
    )
    for case, over_s, together, rounds in cases:
        delays_s, echo_s = [], []
        for seed in range(rounds):  # in turn, as the machine's delays come and go
            delays_s += await _pause_delays_s(seed, over_s, together)
            echo_s += await _echo_delays_s(together)
        yield _latency_row(case, delays_s, echo_s)


def _latency_row(case: str, delays_s: Sequence[float], echo_s: Sequence[float]) -> Row:
    (middle, p99), (echo_middle, echo_p99) = (1e3 * np.percentile(x, (50, 99)) for x in (delays_s, echo_s))
    what = f"p99 to the pause, {FLEET_PACKS} packs {case}"
    measured, echo = f"{p99:.1f} ms (median {middle:.1f})", f"{echo_p99:.1f} ms ({echo_middle:.1f})"
    return at_most(what, measured, echo, p99 / echo_p99, LATENCY_TARGET)


@functools.cache
def _fleet() -> list[Recording]:
    kinds = [up_to_a_pause(CELLS, seed, frames_after=SPREAD_S) for seed in range(KINDS)]
    return [kinds[pack % KINDS] for pack in range(FLEET_PACKS)]


async def _pause_delays_s(seed: int, over_s: int, together: bool) -> list[float]:
    packs, delays_s = _fleet(), []
    waits = np.random.default_rng(seed).integers(over_s, size=len(packs)).tolist()
    starts = [pack.pauses[0] - LEAD_S - wait for pack, wait in zip(packs, waits, strict=True)]
    async with open_site("service", len(packs), CELLS) as site:
        await _fast_forward(site, packs, starts)
        windows = [
            pack.frames[start:][: LEAD_S + over_s + 1] for pack, start in zip(packs, starts, strict=True)
        ]
        await _play(site, schedule(windows, together=together), [LEAD_S + over_s / 2] * (over_s > 1))
    for pack, sent_s, paused_s in zip(packs, site.sent_s, site.paused_s, strict=True):
        if not paused_s or paused_s[0] < sent_s[pack.pauses[0]]:
            raise RuntimeError("the service did not ask for the pauses in the recording")
        delays_s.append(paused_s[0] - sent_s[pack.pauses[0]])
    return delays_s


async def _echo_delays_s(together: bool) -> list[float]:
    packs, seconds = _fleet(), ECHO_S
    async with open_site("echo", len(packs), CELLS) as site:
        await site.play(schedule([pack.frames[: seconds + 1] for pack in packs], together=together))
        await site.until(lambda: list(map(len, site.paused_s)) == site.sent)
    return np.subtract(site.paused_s, site.sent_s)[:, 1:].ravel().tolist()  # the first second warms it up


async def _fast_forward(site: Site, packs: Sequence[Recording], starts: Sequence[int]) -> None:
    await site.flood([pack.frames[:start] for pack, start in zip(packs, starts, strict=True)], 30e6)


async def _play(site: Site, timed: Schedule, scrapes_s: Sequence[float]) -> None:
    async def scrape(at_s: float) -> None:
        await asyncio.sleep(at_s)
        await site.get()

    await asyncio.gather(site.play(timed), *map(scrape, scrapes_s))
    await site.catch_up()
