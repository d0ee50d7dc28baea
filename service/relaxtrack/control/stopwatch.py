"""Decides how much time has passed for a pause. It notices silence, and counts no second twice.

A pause keeps the pace of the readings, so that a replay may run at any speed. But their clock can step, so a
reading adds little more than the stream's usual interval, unless the host's steady clock saw more time pass.
"""

import math
from collections import deque

SILENT_PERIODS = 2.5
LEAST_SILENCE_S = 10.0  # even at the very end of a pause
SLOW_PERIOD_S = 60.0  # assumed between the first frame and the second
PROGRESS_S = 0.5
USUAL_OF_STEPS, JITTER = 4, 1.5  # the usual interval is the upper median of so many steps, times this


class Stopwatch:
    def __init__(self, silence_s: float) -> None:
        self.silent = False
        self._silence_s = silence_s
        self._latest_s = self._progress_s = 0.0
        self._steps_s: deque[float] = deque([0.0], maxlen=USUAL_OF_STEPS)
        self._witnessed_s = 0.0  # by the steady clock, since the latest frame
        self._passed_s = self._counted_s = 0.0  # since the latest sample, and how much of it was handed out
        self._checks = 0  # since the sender's clock last moved on
        self._stalled = False
        self._guessed_period_s = 0.0

    def restart(self, time_s: float) -> None:
        self._latest_s = self._progress_s = time_s

    def sample(self, time_s: float) -> float:
        """The time since the previous sample that has not been counted yet."""
        self._advance(time_s)
        passed_s = max(self._passed_s - self._counted_s, 1e-6)
        self._passed_s, self._counted_s, self.silent = 0.0, 0.0, False
        self._guessed_period_s = SLOW_PERIOD_S
        self._stalled = time_s - self._progress_s < PROGRESS_S
        if not self._stalled:
            self._progress_s, self._checks = time_s, 0
        return passed_s

    def pass_over(self, times_s: list[float]) -> None:
        """As `sample` for each. After a step that is sure to be progress, only the latest leave a trace."""
        if len(times_s) > 1 and times_s[-1] - times_s[-2] >= PROGRESS_S:
            times_s = times_s[-USUAL_OF_STEPS - 1 :]
        for time_s in times_s:
            self.sample(time_s)

    def unusable_frame(self) -> None:
        self._stalled = True

    def blind(self, time_s: float, period_s: float) -> float:
        """As `check`, for frames that have a time and nothing else of use."""
        self._advance(time_s)
        return self._overdue_s(self._passed_s, self._limit_s(period_s))

    def check(self, silent_s: float, period_s: float, hold_left_s: float) -> float:
        """The time newly known to have passed in silence, or 0 while the silence is an ordinary one."""
        self._checks += 1
        silent_s = silent_s if math.isfinite(silent_s) else 0.0
        if self._stalled:  # frames come, so the caller sees no silence, but they carry no new time
            silent_s = max(silent_s, self._checks)
        self._witnessed_s = max(self._witnessed_s, silent_s)
        limit_s = min(self._limit_s(period_s), max(hold_left_s, LEAST_SILENCE_S, 1.2 * period_s))
        passed_s = self._overdue_s(min(silent_s, 1e9), limit_s)
        self.silent |= passed_s > 0
        return passed_s

    def _advance(self, time_s: float) -> None:
        if (step_s := time_s - self._latest_s) <= 0:  # a sample that screening had held back
            return
        usual_s = JITTER * sorted(self._steps_s)[len(self._steps_s) // 2]
        self._passed_s += min(step_s, max(usual_s, self._witnessed_s))
        self._steps_s.append(step_s)
        self._latest_s, self._witnessed_s = time_s, 0.0

    def _limit_s(self, period_s: float) -> float:
        return max(self._silence_s, SILENT_PERIODS * (period_s or self._guessed_period_s))

    def _overdue_s(self, silent_s: float, limit_s: float) -> float:
        if silent_s < limit_s or silent_s <= self._counted_s:
            return 0.0
        passed_s, self._counted_s = silent_s - self._counted_s, silent_s
        return passed_s
