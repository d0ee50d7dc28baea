"""Totals up what may move a voltage, so that each reading is judged by all that happened since the last."""

import math
import operator
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.expectation import Expectation

FAST_S, SLOW_S = 20.0, 400.0
RESTLESS_RATE = 0.05
UNSEEN_LOAD_S = 10.0  # between samples this far apart, a restless load does as much again unseen


class Since(NamedTuple):
    """Per cell, since its latest reading."""

    stepped_v: Floats  # changes of current, times the resistance
    relaxed_v: Floats
    moved_soc: Floats
    time_s: Floats
    current_a: Floats
    net_soc: Floats  # signed, unlike moved_soc


class Stimulus:
    def __init__(self, cells: int, expected: Expectation) -> None:
        self.time_s = self.current_a = 0.0
        self.step_s = self.step_v = 0.0  # from the previous frame to this one
        self._expected = expected
        self._stepped_v = self._relaxed_v = self._moved_soc = self._net_soc = self._restless_v = 0.0
        self._fast_a = self._slow_a = 0.0  # the current, lagged
        self._fast_gain = self._slow_gain = self._unseen_share = 0.0  # over step_s
        self._marks: Floats = np.zeros((len(Since._fields), cells))
        # The latest mark is written out only when it is needed, which spares the fast path an array.
        self._mark = self._totals()
        self._marked: Bools | bool = False

    def restart(self, time_s: float, current_a: float) -> None:
        self.time_s = time_s
        self.current_a = self._fast_a = self._slow_a = current_a
        self.mark(True)

    def advance(self, time_s: float, current_a: float) -> None:
        step_s, before_a = time_s - self.time_s, self.current_a
        ohm, capacity_as = self._expected.resistance_ohm, self._expected.capacity_as
        if step_s != self.step_s:
            self._fast_gain, self._slow_gain = math.expm1(-step_s / FAST_S), math.expm1(-step_s / SLOW_S)
            self.step_s, self._unseen_share = step_s, min(1.0, step_s / UNSEEN_LOAD_S)
        step_v = abs(current_a - before_a) * ohm
        fast_step_a = (self._fast_a - current_a) * self._fast_gain
        slow_step_a = (self._slow_a - current_a) * self._slow_gain
        self._fast_a += fast_step_a
        self._slow_a += slow_step_a
        repeated_v = step_v if step_v < self.step_v else self.step_v
        self._restless_v += RESTLESS_RATE * (repeated_v - self._restless_v)
        self._stepped_v += step_v + self._restless_v * self._unseen_share
        self._relaxed_v += (abs(fast_step_a) + abs(slow_step_a)) * ohm
        size_a, before_size_a = abs(current_a), abs(before_a)
        self._moved_soc += (size_a if size_a > before_size_a else before_size_a) * step_s / capacity_as
        self._net_soc += (current_a + before_a) / 2 * step_s / capacity_as
        self.time_s, self.current_a, self.step_v = time_s, current_a, step_v

    def pass_over(self, times_s: list[float], currents_a: list[float]) -> None:
        """As `advance`, but without the totals. So it must be followed by one, and a mark of every cell."""
        fast_a, slow_a, restless_v = self._fast_a, self._slow_a, self._restless_v
        ohm = self._expected.resistance_ohm
        before_s, before_a, before_v = self.time_s, self.current_a, self.step_v
        for time_s, current_a in zip(times_s, currents_a, strict=True):
            step_v = abs(current_a - before_a) * ohm
            fast_a += (fast_a - current_a) * math.expm1((before_s - time_s) / FAST_S)
            slow_a += (slow_a - current_a) * math.expm1((before_s - time_s) / SLOW_S)
            restless_v += RESTLESS_RATE * ((step_v if step_v < before_v else before_v) - restless_v)
            before_s, before_a, before_v = time_s, current_a, step_v
        self._fast_a, self._slow_a, self._restless_v = fast_a, slow_a, restless_v
        self.time_s, self.current_a, self.step_v = before_s, before_a, before_v

    def foresee(self, time_s: float, current_a: float) -> tuple[float, float]:
        """The volts of step and relaxation, and the SOC, that `advance` would add."""
        step_s = time_s - self.time_s
        relaxing_a = abs(self._fast_a - current_a) * -math.expm1(-step_s / FAST_S)
        relaxing_a += abs(self._slow_a - current_a) * -math.expm1(-step_s / SLOW_S)
        driven_v = (abs(current_a - self.current_a) + relaxing_a) * self._expected.resistance_ohm
        return driven_v, max(abs(current_a), abs(self.current_a)) * step_s / self._expected.capacity_as

    def add_unseen(self, step_v: float) -> None:
        """The voltages have shown a step that the current has not. It relaxes like any other."""
        self._stepped_v += abs(step_v)
        unseen_a = step_v / self._expected.resistance_ohm
        self._fast_a, self._slow_a = self._fast_a - unseen_a, self._slow_a - unseen_a

    def mark(self, cells: Bools | bool) -> None:
        """These were read just now. Unless they include those of the last mark, `since` must come between."""
        self._mark, self._marked = self._totals(), cells

    def since(self) -> Since:
        if self._marked is not False:
            np.copyto(self._marks, np.array(self._mark)[:, None], where=self._marked)
            self._marked = False
        return Since(*(np.array(self._totals())[:, None] - self._marks))

    def since_mark(self) -> tuple[float, ...]:
        """The fields of Since, for the cells of the latest mark."""
        return tuple(map(operator.sub, self._totals(), self._mark))

    def _totals(self) -> tuple[float, ...]:
        return self._stepped_v, self._relaxed_v, self._moved_soc, self.time_s, self.current_a, self._net_soc
