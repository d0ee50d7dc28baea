"""What the parts of a running service share."""

import asyncio
import contextlib
import functools
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, MutableMapping, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from prometheus_client import CollectorRegistry, Histogram

from relaxtrack.chargers.control import SteadyClock
from relaxtrack.runtime.config.schema import Config
from relaxtrack.runtime.mqtt.link import Link, Router
from relaxtrack.runtime.scheduling import FLEET_PACKS, Rush, Turns
from relaxtrack.wire.ports import Publish

log = logging.getLogger("relaxtrack")

TICK_S = 0.9
_REPEAT_S = 60.0
_QUICK_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_SLOW_S = (0.5, 1, 2, 5, 10, 15, 20, 30, 45, 60, 120)

T = TypeVar("T")


def _host_clock() -> SteadyClock:
    if sys.platform == "linux":  # this one runs on through a suspension, as a charger's lease does
        with contextlib.suppress(OSError):
            boot_id = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
            return SteadyClock(functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME), boot_id)
    return SteadyClock(time.monotonic, "")


async def in_thread(pool: Executor, job: Callable[[], T]) -> T:
    """Any error arrives as an ordinary one: a future cannot carry StopIteration, and others end the task."""

    def run() -> T:
        try:
            return job()
        except BaseException as error:
            if isinstance(error, StopIteration | CancelledError) or not isinstance(error, Exception):
                raise RuntimeError(f"{error!r} in a thread") from error
            raise

    return await asyncio.get_running_loop().run_in_executor(pool, run)


class Latencies:
    def __init__(self, registry: CollectorRegistry) -> None:
        def histogram(name: str, meaning: str, buckets: Sequence[float] = _QUICK_S) -> Histogram:
            return Histogram(f"relaxtrack_{name}_seconds", meaning, buckets=buckets, registry=registry)

        self.message_to_state = histogram(
            "message_to_state", "From a reading's arrival to the updated state."
        )
        self.trigger_to_command = histogram("trigger_to_command", "From a reading's arrival to its pause.")
        self.command_to_zero = histogram("command_to_zero_current", "From a pause to zero current.", _SLOW_S)
        self.estimate = histogram("estimate_duration", "The sums of one estimate.")
        self.loop_lag = histogram("loop_lag", "How late the event loop ran a timer.")


class Context:
    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self.config = config
        self.clock = clock
        # Nothing that is timed may follow the system clock when it is set, but all follows a simulation's.
        self.steady_clock = _host_clock() if clock is time.time else SteadyClock(clock, "simulated")
        self.steady = self.steady_clock.now_s
        self.router = Router()
        self.wake_every_s = TICK_S * min(1.0, config.state_interval_s)  # for each pack
        self.link: Link | None = None  # set once subscribed and ownership is settled
        self.turns, self.rush = Turns(), Rush(len(config.own_packs) >= FLEET_PACKS)
        self.registry = CollectorRegistry()
        self.latencies = Latencies(self.registry)
        self.sums = ThreadPoolExecutor(1, "sums")  # more threads would only take the GIL from the loop
        self.urgent_sums = ThreadPoolExecutor(1, "urgent")  # for what must not queue behind a fleet's fits
        self.disk = ThreadPoolExecutor(4, "disk")

    def send(self, messages: Sequence[Publish]) -> None:
        """Drops the messages if there is no connection."""
        if self.link:
            for message in messages:
                self.link.send(message)


class PackLog(logging.LoggerAdapter[logging.Logger]):
    """One pack's log lines and counters."""

    def __init__(self, pack_id: str) -> None:
        super().__init__(log)
        self._pack_id = pack_id
        self._said_s: dict[str, float] = {}
        self.counts: Counter[tuple[str, str]] = Counter()  # by metric and label value

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[str, MutableMapping[str, Any]]:
        return f"{self._pack_id}: {msg}", kwargs

    def count(self, metric: str, label: str = "", by: int = 1) -> None:
        self.counts[metric, label] += by

    def is_news(self, subject: str, repeat_s: float = _REPEAT_S) -> bool:
        """True at most once a minute for each subject, so that a flood does not fill the disk with lines."""
        now_s = time.monotonic()
        if subject in self._said_s and now_s - self._said_s[subject] < repeat_s:
            return False
        self._said_s[subject] = now_s
        return True

    def reject(self, reason: str, topic: str = "", detail: object = "") -> None:
        self.counts["messages_rejected", reason] += 1
        if self.is_news(reason):
            level = logging.DEBUG if reason in ("retained", "duplicate") else logging.WARNING
            what = f"a message on {topic[:200]!r}" if topic else "a reading"
            self.log(level, "dropped %s: %s", what, ascii(str(detail or reason)[:300])[1:-1])
