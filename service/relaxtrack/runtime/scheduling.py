"""Shares the event loop among the packs."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable

TURN_S = 0.002
FLEET_PACKS = 20  # fewer make no rush
LULL_S, LONGEST_RUSH_S = 0.1, 1.0


class Turns:
    """A loop runs every ready task before it looks at a socket or a timer again, and a whole fleet can be
    ready at once. This lets about one turn's worth through on each pass, and queues the rest in order.

    Measured: with 84 packs, the longest stall is under a tenth as long."""

    def __init__(self) -> None:
        self._waiting: deque[asyncio.Future[None]] = deque()
        self._pass_ends_s: float | None = None

    async def take(self) -> None:
        loop = asyncio.get_running_loop()
        if self._pass_ends_s is None:
            self._pass_ends_s = time.perf_counter() + TURN_S
            loop.call_soon(self._next_pass)
        elif self._waiting or time.perf_counter() > self._pass_ends_s:
            self._waiting.append(turn := loop.create_future())
            await turn

    def _next_pass(self, was_free: bool = False) -> None:
        if not self._waiting or self._pass_ends_s is None:
            self._pass_ends_s = None
            return
        now_s = time.perf_counter()
        # After a long pass one is left free, as a timer or a message takes two to reach its task.
        free = now_s > self._pass_ends_s + TURN_S and not was_free
        self._pass_ends_s = now_s + TURN_S
        if not free and not (turn := self._waiting.popleft()).cancelled():
            turn.set_result(None)
        asyncio.get_running_loop().call_soon(self._next_pass, free)


class Rush:
    """Chargers on one timer fall due together. A pause is followed by a write and often a fit, and these
    would take the core from the packs that have yet to send theirs.

    Measured: with 100 packs due in one instant, the p99 to the pause is a third shorter on average."""

    def __init__(self, fleet: bool) -> None:
        self._lull_s = LULL_S * fleet
        self._ends_s = -math.inf

    async def sit_out(self, has_mail: Callable[[], object]) -> None:
        """Once a pause has been sent: until no more follow, or this pack has a message to see to."""
        now_s = time.monotonic()
        self._ends_s, latest_s = now_s + self._lull_s, now_s + LONGEST_RUSH_S
        while time.monotonic() < min(self._ends_s, latest_s) and not has_mail():  # noqa: ASYNC110 - two ends
            await asyncio.sleep(LULL_S)
