"""What may wait a moment in a fleet, so that its pauses need not."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable

GATHER_SHARE = 0.09  # of the time between rings
DOZE_S = 2.0  # by which the tick of a pack that has nothing to do may be late
FLEET_PACKS = 20  # fewer seldom have two jobs in the 80 ms that this comes to
LULL_S, LONGEST_RUSH_S = 0.1, 1.0


class Gatherer:
    """Does routine jobs together, as one costs half as much straight after another."""

    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self._jobs: dict[Hashable, Callable[[], None]] = {}
        self._timed = False

    def do(self, key: Hashable, job: Callable[[], None], *, at_once: bool) -> None:
        """It takes the place of one with the same key that still waits."""
        if at_once or not self.wait_s:
            self._jobs.pop(key, None)
            job()
            return
        self._jobs[key] = job
        if not self._timed:
            self._timed = True
            asyncio.get_running_loop().call_later(self.wait_s, self._run)

    def _run(self) -> None:
        jobs, self._jobs, self._timed = self._jobs, {}, False
        for job in jobs.values():
            job()


class Rush:
    """Chargers on one timer fall due together. A pause is followed by a write and often a fit, and these
    would take the core from the packs that have yet to send theirs."""

    def __init__(self, fleet: bool) -> None:
        self._lull_s = LULL_S * fleet
        self._ends_s = -math.inf

    async def sit_out(self, has_mail: Callable[[], object]) -> None:
        """Once a pause has been sent: until no more follow, or this pack has a message to see to."""
        now_s = time.monotonic()
        self._ends_s, latest_s = now_s + self._lull_s, now_s + LONGEST_RUSH_S
        while time.monotonic() < min(self._ends_s, latest_s) and not has_mail():  # noqa: ASYNC110 - two ends
            await asyncio.sleep(LULL_S)
