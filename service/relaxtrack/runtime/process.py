"""Runs a long-lived job as a process should: on the fastest event loop, until a signal asks it to stop."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")

# The loop gives up the GIL at each system call, and would wait the default 5 ms to get it back from the sums.
# Measured: the longest stall is half as long.
_SWITCH_INTERVAL_S = 0.0005
_COLLECT_EVERY_S, _HEAP_GROWTH_BLOCKS = 2.0, 100_000
_OPEN_FILES = 16_384  # each pack holds a lock file


def run_until_signalled(job: Callable[[asyncio.Event], Awaitable[T]]) -> T:
    """The job is given an event that SIGTERM, SIGINT or SIGHUP sets."""

    async def main() -> T:
        stop = asyncio.Event()
        _watch_signals(stop)
        collector = asyncio.create_task(_collect_garbage())
        try:
            return await job(stop)
        finally:
            collector.cancel()

    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        return runner.run(main())


async def _collect_garbage() -> None:
    """A full collection stops a fleet's loop for 0.2 s, and Python starts one on mere turnover of objects.

    Here it waits for the heap to grow, and growth that proves to be no garbage is not looked at again.
    The young objects are taken often, so that they are always few.
    Measured: with 1,000 packs, the longest stall is under a third as long.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 2**30)
    most = sys.getallocatedblocks() + _HEAP_GROWTH_BLOCKS
    while True:
        await asyncio.sleep(_COLLECT_EVERY_S)
        grown = sys.getallocatedblocks() > most
        gc.collect(2 if grown else 1)
        if grown and (blocks := sys.getallocatedblocks()) > most - _HEAP_GROWTH_BLOCKS // 2:
            gc.freeze()
            most = blocks + _HEAP_GROWTH_BLOCKS


if sys.platform == "win32":

    def _new_loop() -> asyncio.AbstractEventLoop:
        return asyncio.SelectorEventLoop()

    def _watch_signals(stop: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))

else:
    import resource

    import uvloop

    def _new_loop() -> asyncio.AbstractEventLoop:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:
            with contextlib.suppress(OSError, ValueError):
                wanted = _OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES)
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        return uvloop.new_event_loop()

    def _watch_signals(stop: asyncio.Event) -> None:
        numbers = [signal.SIGTERM, signal.SIGINT]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup means what it says
            numbers.append(signal.SIGHUP)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
