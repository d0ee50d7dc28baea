"""The service with many cells: stalls of its event loop, its memory, and how both time and memory grow."""

from collections.abc import AsyncIterator

import numpy as np

from benchmarks.speed.load import charge, days
from benchmarks.speed.rows import Row, at_most, within
from benchmarks.speed.site import Site, open_site

SHAPES = ((84, 96), (1, 8000))  # packs and cells
PERIOD_S, START_SOC = 30.0, 0.5
STALL_TARGET_MS, MEMORY_TARGET_MB, SCALE_TARGET = 50, 200, 12
DAYS, SETTLING_DAYS, FULL_DAYS, MONTH_SHAPE = 30, 10, 20, (8, 1000)
FLAT_MB = 2.0


async def stall() -> AsyncIterator[Row]:
    for packs, cells in SHAPES:
        recording = charge(cells, PERIOD_S, START_SOC)
        rest_end = recording.rest_estimates[0]
        async with open_site("probed", packs, cells, max_cells=packs * cells) as site:
            await site.flood([recording.frames[:rest_end]] * packs)
            await site.watch(_estimate(site, recording.frames[rest_end]))
            await site.flood([recording.frames[rest_end + 1 :]] * packs)
            peak_mb, stall_ms = site.memory_mb("VmHWM"), await site.longest_stall_ms()
        yield stall_row(f"{_shape(packs, cells)}, all ending a rest", stall_ms)
        yield within("Peak memory over that charge", peak_mb, MEMORY_TARGET_MB, "MB")


def stall_row(case: str, stall_ms: float) -> Row:
    return within(f"Longest stall: {case}", stall_ms, STALL_TARGET_MS, "ms")


async def _estimate(site: Site, frame: bytes) -> None:
    """Every pack's rest ends in the same instant. Returns when all are published."""
    wanted = site.estimates + len(site.sent)
    for pack in range(len(site.sent)):
        site.send(pack, frame)
    await site.until(lambda: site.estimates >= wanted and site.handled == site.sent)


async def month() -> AsyncIterator[Row]:
    (packs, cells), daily_mb = MONTH_SHAPE, []
    *recorded, last = days(cells, DAYS + 1)
    async with open_site("probed", packs, cells) as site:
        for frames in recorded:
            await site.flood([frames] * packs)
            await site.get()
            daily_mb.append(site.memory_mb())
        peak_mb = site.memory_mb("VmHWM")
        await site.watch(site.flood([last] * packs))
        stall_ms = await site.longest_stall_ms()
    yield within(f"Peak memory over {DAYS} days of {_shape(packs, cells)}", peak_mb, MEMORY_TARGET_MB, "MB")
    late_mb = np.median(daily_mb[-5:])
    for what, day in (
        ("Its growth", SETTLING_DAYS),
        ("The same, once the remembered readings are full", FULL_DAYS),
    ):
        early_mb = np.median(daily_mb[day - 5 : day])
        measured, baseline = f"days 26-30: {late_mb:.1f} MB", f"days {day - 4}-{day}: {early_mb:.1f} MB"
        grown_mb = float(late_mb - early_mb)
        yield Row(what, measured, baseline, f"{grown_mb:+.1f} MB", "flat", grown_mb < FLAT_MB)
    yield stall_row("the next day, replayed", stall_ms)


async def scale() -> AsyncIterator[Row]:
    empty_mb = await _empty_mb()
    for shapes in (((1, 800), (1, 8000)), ((10, 96), (100, 96))):
        (small_s, small_mb), (large_s, large_mb) = [await _cost(*shape) for shape in shapes]
        what = " to ".join(_shape(*shape) for shape in shapes)
        yield at_most(
            f"From {what}: CPU time", f"{large_s:.2f} s", f"{small_s:.2f} s", large_s / small_s, SCALE_TARGET
        )
        small_mb, large_mb = small_mb - empty_mb, large_mb - empty_mb
        measured, baseline = f"{large_mb:+.0f} MB", f"{small_mb:+.0f} MB"
        yield at_most("The same: added memory", measured, baseline, large_mb / small_mb, SCALE_TARGET)


async def _cost(packs: int, cells: int) -> tuple[float, float]:
    """The CPU time and peak memory of one charge of every pack."""
    frames = charge(cells, PERIOD_S, START_SOC).frames
    async with open_site("service", packs, cells) as site:
        before_s = site.cpu_s
        await site.flood([frames] * packs)
        return site.cpu_s - before_s, site.memory_mb("VmHWM")


async def _empty_mb() -> float:
    async with open_site("service", 1, 1) as site:
        return site.memory_mb("VmHWM")


def _shape(packs: int, cells: int) -> str:
    return f"{packs} x {cells:,} cells"
