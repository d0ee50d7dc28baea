"""Turns the sender's clock, whatever it does, into a strictly increasing one.

A clock that goes back, leaps by years or stands still through an outage has hidden a gap of unknown length.
"""

import math
import operator
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.frames import Dropped, Drops, Frame, Frames

TIE_S = 1e-3  # cyclers log both sides of a step under one timestamp
GAP_PERIODS = 3.0
SLOW_PERIOD_S = 60.0  # logging may slow to this at any row
MIN_GAP_S = SLOW_PERIOD_S + 5.0
SLOW_LOGGING_S = 310.0  # or to once in five, at rest or from the start
MAX_PERIOD_S = 1000.0  # a quarter of an hour, with a logger's jitter
LATE_S = 10.0  # a frame no further behind is merely late
FRAMES_TO_STEP_BACK = 3
MAX_ABSENCE_S = 366 * 86400.0  # a longer jump is a clock being set
UNKNOWN_GAP_S = 4 * 3600.0  # stands for a gap of unknown length: long enough for any charge to have flowed
DELIVERY_S = 600.0  # a silence this much longer than the sender's step is no delay in the network
MAX_AGE_S = 300.0  # an older voltage does not belong with its frame
UNIX_S = (1e9, 4e9)  # a sender's clock in this range is taken for the date
MAX_TIME_S = 1e13
REMEMBERED_FRAMES = 64


def plain_steps(senders_s: Floats) -> Bools:
    """The frames that come neither at a tie with the one before them nor after a gap, whatever the period."""
    steps_s = np.diff(senders_s, prepend=np.nan)
    return (steps_s > 10 * TIE_S) & (steps_s <= MIN_GAP_S)


def steps_from(before_s: float, times_s: list[float]) -> Iterator[float]:
    """Each time less the one before it."""
    return map(operator.sub, times_s, [before_s, *times_s])


class Tick(NamedTuple):
    frame: Frame
    time_s: float
    after_gap: bool
    assumed_s: float = 0.0  # the part of the gap that no clock measured


class _RecentFrames:
    def __init__(self) -> None:
        self.newest_s = -math.inf  # none of them is later, so a later frame is no duplicate
        self._marks: deque[int] = deque(maxlen=REMEMBERED_FRAMES)
        self._since, self._since_s = 0, -math.inf  # the frames that came after that one, and their latest

    def add(self, time_s: float, current_a: float, voltages: bytes) -> bool:
        """False for a duplicate."""
        mark = hash(
            (time_s, None if math.isnan(current_a) else current_a, voltages)
        )  # no two NaNs hash alike
        if time_s > self.newest_s:
            self.newest_s, self._since, self._since_s = time_s, 0, -math.inf
        elif mark in self._marks:
            return False
        else:
            self._since, self._since_s = self._since + 1, max(self._since_s, time_s)
            if self._since == REMEMBERED_FRAMES:
                self.newest_s, self._since, self._since_s = self._since_s, 0, -math.inf
        self._marks.append(mark)
        return True


class Clock:
    def __init__(self, cells: int) -> None:
        self.now_s = 0.0
        self.sender_s = math.nan
        self.period_s = 0.0  # 0 until known
        self.silent_s = 0.0  # since the latest frame, by the host's clock: the least that a gap has lasted
        self._offset_s = 0.0
        self.running = False
        self._ties = 0
        self._max_ties = 2 * cells + 16  # a monitor may stamp one message per cell alike
        self._gap_s, self._gap_end_s = math.inf, -math.inf  # the latest gap
        self._quicker_s = 0.0
        self._ahead: Frame | None = None
        self._behind: list[float] = []
        self._recent = _RecentFrames()

    @property
    def gap_limit_s(self) -> float:
        return max(MIN_GAP_S, GAP_PERIODS * self.period_s) if self.period_s else SLOW_LOGGING_S

    def admit(self, frame: Frame, resting: bool, events: Drops) -> list[Tick]:
        """The frames now known to be in order. One that leaps ahead waits for the next to bear it out."""
        time_s = frame.time_s
        if not abs(time_s) < MAX_TIME_S:
            events.append(Dropped("bad_time"))
            return []
        if not self._recent.add(time_s, frame.current_a, frame.voltages_v.tobytes()):
            events.append(Dropped("duplicate"))
            return []
        if not self.running:
            return [self._start(frame)]
        if self._ahead and self._is_swapped(time_s, self._ahead.time_s):
            frame, self._ahead, time_s = self._ahead, frame, self._ahead.time_s
        ticks = self._settle_leap(time_s, events) if self._ahead else []
        step_s = time_s - self.sender_s
        if step_s < 0:
            return self._step_back(frame, events)
        self._behind.clear()
        if step_s == 0 and self._ties >= self._max_ties:
            events.append(Dropped("clock_stuck"))
        elif self._is_gap(step_s, resting) or not self._measures(step_s):
            self._ahead = frame
            if step_s <= self.silent_s + self.gap_limit_s:  # the host's clock bears it out
                ticks += self._settle_leap(time_s, events)
        else:
            self._learn_period(step_s)
            ticks.append(self._accept(frame, after_gap=False))
        return ticks

    @property
    def in_order(self) -> bool:
        """Whether `follow` may take the frames that come next."""
        waiting = self._ahead is not None or bool(self._behind)
        return self.running and not waiting and self._recent.newest_s <= self.sender_s

    @property
    def untied(self) -> bool:
        """Whether the latest frame got its own time, and not one pushed on by ties."""
        return self.now_s == self.sender_s + self._offset_s

    def time_of(self, sender_s: float) -> float:
        """The time that the next frame would be given."""
        time_s, least_s = sender_s + self._offset_s, self.now_s + TIE_S
        return time_s if time_s > least_s else least_s

    def follow(self, sender_s: float) -> bool:
        """Takes the time of a frame that is later than the last, if it leaves no gap. Else False."""
        step_s = sender_s - self.sender_s
        if not (step_s > 0 and (step_s <= MIN_GAP_S or step_s <= self.gap_limit_s)):
            return False
        self._learn_period(step_s)
        self._move_to(sender_s)
        return True

    def pass_over(self, senders_s: list[float]) -> list[float]:
        """As `follow`, for frames at `plain_steps` from an `untied` one. Returns their times."""
        for step_s in steps_from(self.sender_s, senders_s):
            if step_s != self.period_s or self._quicker_s:
                self._learn_period(step_s)
        times_s = [sender_s + self._offset_s for sender_s in senders_s]
        self._move_to(senders_s[-1])
        return times_s

    def remember(self, frames: Frames, start: int, stop: int) -> None:
        """These rows were taken by `follow`, and may yet come again."""
        rows = slice(max(start, stop - REMEMBERED_FRAMES), stop)
        times_s, currents_a = frames.time_s[rows].tolist(), frames.current_a[rows].tolist()
        for time_s, current_a, voltages_v in zip(times_s, currents_a, frames.voltages_v[rows], strict=True):
            self._recent.add(time_s, current_a, voltages_v.tobytes())

    def flush(self, events: Drops) -> list[Tick]:
        """No more frames will come to bear out the one that waits. Only a wild time is held against it."""
        if self._ahead is None:
            return []
        wild = self._ahead.time_s - self.sender_s > MAX_ABSENCE_S
        return self._settle_leap(-math.inf if wild else math.inf, events)

    def _is_swapped(self, time_s: float, ahead_s: float) -> bool:
        """Whether both frames lie beyond the gap, and merely came in the wrong order."""
        beyond = time_s - self.sender_s > self.gap_limit_s
        return 0 < ahead_s - time_s <= (self.gap_limit_s if beyond else 0.0)

    def _is_gap(self, step_s: float, resting: bool) -> bool:
        if step_s <= MIN_GAP_S or step_s <= self.gap_limit_s or (resting and step_s <= SLOW_LOGGING_S):
            return False
        # The same long interval twice running, with at most a burst between, is the stream's new period.
        again = 0.9 < step_s / self._gap_s < 1.1 and self.now_s - self._gap_end_s < 0.1 * step_s
        return not (again and step_s <= MAX_PERIOD_S)

    def _learn_period(self, step_s: float) -> None:
        """Quick to rise and slow to fall, so that a stream of bursts has the period of its bursts."""
        if step_s >= self.period_s:
            self.period_s, self._quicker_s = step_s if step_s < MAX_PERIOD_S else MAX_PERIOD_S, 0.0
            return
        self._quicker_s = self._quicker_s + step_s if step_s < self.period_s / 4 else 0.0
        # Two minutes of quick frames are no burst: the stream has changed its pace.
        memory_s = 4 * step_s if step_s and self._quicker_s > 2 * MIN_GAP_S else 2 * self.period_s
        self.period_s -= (self.period_s - step_s) * step_s / memory_s

    def _start(self, frame: Frame) -> Tick:
        self.running = True
        if math.isnan(self.sender_s):
            self._offset_s = -frame.time_s
            self.now_s = -TIE_S
            return self._accept(frame, after_gap=False)
        return self._bridge(frame)

    def _settle_leap(self, next_s: float, events: Drops) -> list[Tick]:
        frame, self._ahead = self._ahead, None
        if frame is None or next_s < frame.time_s:
            events.append(Dropped("wild_time"))
            return []
        step_s = frame.time_s - self.sender_s
        tick = self._bridge(frame)
        self._gap_s, self._gap_end_s = step_s, self.now_s
        return [tick]

    def _step_back(self, frame: Frame, events: Drops) -> list[Tick]:
        behind = self._behind
        if behind and not 0 <= frame.time_s - behind[-1] <= MAX_PERIOD_S:
            behind.clear()
        if self.sender_s - frame.time_s > LATE_S:
            behind.append(frame.time_s)
        if len(behind) < FRAMES_TO_STEP_BACK:
            events.append(Dropped("out_of_order"))
            return []
        tick = self._bridge(frame, frame.time_s - behind[0])
        behind.clear()
        self._recent = _RecentFrames()
        return [tick]

    def _measures(self, step_s: float) -> bool:
        """Whether this step of the sender's clock can be the time that has passed."""
        return 0 <= step_s <= MAX_ABSENCE_S and self.silent_s <= step_s + DELIVERY_S

    def _bridge(self, frame: Frame, dropped_s: float = 0.0) -> Tick:
        """Takes the frame that ends a gap. `dropped_s` is the span of those that were dropped before it."""
        if self._measures(frame.time_s - self.sender_s):
            return self._accept(frame, after_gap=True)
        known_s = dropped_s + max(self.period_s, self.silent_s)
        assumed_s = max(UNKNOWN_GAP_S - known_s, 0.0)
        self._offset_s = self.now_s + known_s + assumed_s - frame.time_s
        return self._accept(frame, after_gap=True)._replace(assumed_s=assumed_s)

    def _accept(self, frame: Frame, after_gap: bool) -> Tick:
        self._move_to(frame.time_s)
        return Tick(frame, self.now_s, after_gap)

    def _move_to(self, sender_s: float) -> None:
        self._ties = self._ties + 1 if sender_s == self.sender_s else 0
        self.now_s, self.sender_s, self.silent_s = self.time_of(sender_s), sender_s, 0.0

    def snapshot(self) -> dict[str, Any]:
        return {"now_s": self.now_s, "sender_s": None if math.isnan(self.sender_s) else self.sender_s}

    def restore(self, now_s: float, sender_s: float | None, silent_s: float) -> None:
        self.running = False
        self.now_s, self.silent_s = now_s, silent_s if 0 < silent_s <= MAX_ABSENCE_S else 0.0
        if sender_s is not None:
            self.sender_s = sender_s
            self._offset_s = now_s - sender_s
