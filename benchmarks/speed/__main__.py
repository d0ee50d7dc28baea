"""Speed and memory, each figure beside its baseline: python -m benchmarks.speed [--parts PART ...]."""

import argparse
import gc
import os
import platform
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import uvloop

from benchmarks.speed.methods import api, methods
from benchmarks.speed.offline import offline, year
from benchmarks.speed.pace import frames, latency, live
from benchmarks.speed.site import LAUNCHER
from benchmarks.speed.size import month, scale, stall
from benchmarks.speed.solar import fleet, pack

PARTS = {
    part.__name__: part
    for part in (pack, fleet, live, frames, latency, stall, month, scale, offline, year, api, methods)
}


async def print_table(parts: list[str]) -> None:
    print("| what | measured | baseline | ratio | target |\n|---|---|---|---|---|")
    missed, took = [], []
    for name in parts:
        began_s, before = time.monotonic(), _ticks()
        async for row in PARTS[name]():
            print(row, flush=True)
            missed += [row.what] * (row.holds is not None and not row.holds)
        worked, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
        took.append(
            f"{name} {time.monotonic() - began_s:.0f} s ({stolen / max(worked + stolen, 1):.0%} stolen)"
        )
    print("", *(f"Missed: {what}" for what in missed), f"Time by part: {', '.join(took)}.", sep="\n")


def _ticks() -> tuple[int, int]:
    """Worked, and stolen by a virtual machine's host. Delays and stalls mean little while much is stolen."""
    user, nice, system, *_, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system, stolen


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="default: all")
    parser.add_argument("--pin", action="store_true", help="keep the service and its baselines on one core")
    args = parser.parse_args(argv)
    if args.pin:
        LAUNCHER.extend(["taskset", "-c", str(max(os.sched_getaffinity(0)))])
    gc.freeze()  # a full collection here would pass for a delay in the service
    machine = f"{os.cpu_count()} cores of {platform.machine()}, Python {platform.python_version()}"
    print(f"Simulated packs on {machine}. Load average at the start: {os.getloadavg()[0]:.1f}\n")
    began_s = time.monotonic()
    uvloop.run(print_table(args.parts))
    print(f"This took {time.monotonic() - began_s:.0f} s.")


if __name__ == "__main__":
    main()
