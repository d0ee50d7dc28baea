"""Shares the event loop among the packs."""

import asyncio
import time
from collections import deque

TURN_S = 0.002


class Turns:
    """A loop runs every ready task before it looks at a socket or a timer again, and a whole fleet can be
    ready at once. This lets about one turn's worth through on each pass, and queues the rest in order."""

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
