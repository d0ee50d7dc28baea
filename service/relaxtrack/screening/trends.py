"""Slow checks that the voltages follow the counted charge: frozen values, a wrong sign or scale."""

import math

import numpy as np

from relaxtrack.estimation.types import Floats
from relaxtrack.screening.arrays import median
from relaxtrack.screening.changes import from_bits
from relaxtrack.screening.current import is_step
from relaxtrack.screening.expectation import Expectation
from relaxtrack.screening.frames import Sightings
from relaxtrack.screening.voltages import MIN_RESPONSE_V, VoltageScreen

WINDOW_SOC = 0.01
FROZEN_V = 0.015  # the least that the profile says a value should have moved by
CLEAR_TREND_V = 0.003
STEADY_S = 30.0
VOTES = 4  # net windows and steps against the current that make its sign wrong
RECOVERY_S = 1800.0  # after a heavier current, the voltage may move against a lighter one for this long
OFFSET_WINDOWS = 3
SLOPING_V = 0.1  # per unit of SOC: on a flatter curve a still voltage proves nothing
MAX_RUN_SOC = 2.0
RUN_BREAK_S = 1000.0


class TrendWatch:
    def __init__(self, voltages: VoltageScreen, expected: Expectation, board: Sightings) -> None:
        self.offset_a = 0.0  # a reported current that has been shown not to flow
        self._voltages, self._expected, self._board = voltages, expected, board
        self._still_soc: Floats = np.zeros(voltages.last_v.size)
        self._votes = self._idle_windows = 0
        self._run_soc = self._window_soc = 0.0
        self._time_s = self._current_a = self._steady_since_s = self._flowed_s = 0.0
        self._anchor_v, self._anchor_a = voltages.last_v, 0.0
        self._read_v, self._read_a = voltages.last_v, 0.0
        self._heavy_a = self._heavy_s = 0.0  # the heaviest current that has lately ended, and when
        self._even = True

    def restart(self, time_s: float, current_a: float) -> None:
        self._note_end_of(self._read_a)
        self._time_s = self._steady_since_s = time_s
        self._current_a = self._read_a = current_a
        self._run_soc = 0.0
        self._open_window()

    def observe(self, time_s: float, current_a: float) -> None:
        moved_soc = (time_s - self._time_s) * current_a / self._expected.capacity_as
        self._time_s, self._current_a = time_s, current_a
        self._window_soc += moved_soc
        if abs(current_a) > self._expected.offset_a:
            self._follow_run(moved_soc)
        elif self.offset_a and abs(current_a) < self._expected.zero_a:
            self._drop_offset()
        if self._even and is_step(self._anchor_a, current_a, 0.0):
            self._even = False
        if not self._voltages.fresh:
            return
        if current_a != self._read_a and is_step(self._read_a, current_a, self._expected.zero_a):
            self._judge_step()
        self._read_v, self._read_a = self._voltages.last_v, current_a
        if abs(self._window_soc) >= WINDOW_SOC:
            self._judge_window()

    @property
    def quiet_soc(self) -> float:
        """So much may flow before anything is judged, unless the current steps or changes its flow."""
        if self.offset_a:
            return 0.0
        return 0.999 * min(WINDOW_SOC - abs(self._window_soc), abs(MAX_RUN_SOC - abs(self._run_soc)))

    def pass_over(self, times_s: list[float], currents_a: list[float]) -> None:
        """As `observe`, within `quiet_soc`."""
        window_soc, run_soc, before_s = self._window_soc, self._run_soc, self._time_s
        capacity_as = self._expected.capacity_as
        for time_s, current_a in zip(times_s, currents_a, strict=True):
            moved_soc, before_s = (time_s - before_s) * current_a / capacity_as, time_s
            window_soc += moved_soc
            run_soc += moved_soc
        self._window_soc, self._time_s = window_soc, before_s
        self._read_v, self._read_a = self._voltages.last_v, currents_a[-1]
        self._current_a = self._read_a
        if abs(self._current_a) > self._expected.offset_a:
            self._run_soc, self._flowed_s = run_soc, before_s
        if self._even:
            self._even = not any(is_step(self._anchor_a, end(currents_a), 0.0) for end in (min, max))

    def _follow_run(self, moved_soc: float) -> None:
        before, rested_s, self._flowed_s = self._run_soc, self._time_s - self._flowed_s, self._time_s
        # A long rest ends a run too: a monitor on the charger's side never sees the discharge.
        unbroken = before * moved_soc >= 0 and rested_s < RUN_BREAK_S
        self._run_soc = before + moved_soc if unbroken else moved_soc
        if abs(before) <= MAX_RUN_SOC < abs(self._run_soc):
            self._board.see("current_scale")
        elif not unbroken and 0.2 < abs(before) <= MAX_RUN_SOC:
            self._board.clear("current_scale")  # a whole run of a believable size

    def _judge_step(self) -> None:
        step_v = (self._current_a - self._read_a) * self._expected.resistance_ohm
        # Only a step out of a steady current: under a changing load the two may be read at different times.
        if self._time_s - self._steady_since_s > max(STEADY_S, 4 * self._voltages.period_s):
            response_v = _typical_change(self._voltages.last_v, self._read_v)
            if abs(step_v) > MIN_RESPONSE_V and abs(response_v) > 0.3 * abs(step_v):
                self._vote(against=response_v * step_v < 0)
        self._steady_since_s = self._time_s
        self._note_end_of(self._read_a)

    def _note_end_of(self, current_a: float) -> None:
        if abs(current_a) >= abs(self._heavy_a) or self._time_s - self._heavy_s > RECOVERY_S:
            self._heavy_a, self._heavy_s = current_a, self._time_s

    @property
    def _recovering(self) -> bool:
        eased = self._heavy_a * self._current_a > 0 and abs(self._heavy_a) > abs(self._current_a)
        recent = self._time_s - self._heavy_s <= RECOVERY_S
        return eased and recent and is_step(self._heavy_a, self._current_a, 0.0)

    def _judge_window(self) -> None:
        moved_soc, slope_v = self._window_soc, self._expected.least_slope_v
        rise_v = _typical_change(self._voltages.last_v, self._anchor_v) * math.copysign(1.0, moved_soc)
        tapering = abs(self._current_a) < 0.98 * abs(self._anchor_a)  # as at constant voltage
        if abs(self._current_a) <= self._expected.offset_a:
            if self._even and not tapering and slope_v > SLOPING_V:
                self._judge_offset(followed=not rise_v < 0.25 * slope_v * abs(moved_soc))
        else:
            if self._even and not tapering and abs(rise_v) > CLEAR_TREND_V and not self._recovering:
                self._vote(against=rise_v < 0)
            self._find_frozen(0.0 if tapering else moved_soc)
        self._open_window()

    def _find_frozen(self, moved_soc: float) -> None:
        cells, changed, self._voltages.changed = len(self._still_soc), self._voltages.changed, 0
        if changed.bit_count() == cells:
            self._still_soc.fill(0.0)
            return
        still = ~from_bits(changed, cells) & np.isfinite(self._voltages.last_v)
        self._still_soc = np.where(still, self._still_soc + moved_soc, 0.0)
        frozen = np.abs(self._still_soc) * self._expected.least_slope_v > max(
            FROZEN_V, 1.5 * self._voltages.visible_v
        )
        if np.count_nonzero(frozen):
            self._voltages.freeze(frozen)

    def _judge_offset(self, followed: bool) -> None:
        self._idle_windows = 0 if followed else self._idle_windows + 1
        if self._idle_windows >= OFFSET_WINDOWS and abs(self._current_a) > self._expected.zero_a:
            self.offset_a = self._current_a
            self._board.see("current_offset")
        elif followed and abs(self._current_a) <= abs(self.offset_a) * 1.1:
            self._drop_offset()

    def _drop_offset(self) -> None:
        self.offset_a, self._idle_windows = 0.0, 0
        self._board.clear("current_offset")

    def _vote(self, against: bool) -> None:
        self._votes = min(VOTES, self._votes + 1) if against else max(-VOTES // 2, self._votes - 1)
        if self._votes == VOTES:
            self._board.see("current_sign")
        elif self._votes <= 0:
            self._board.clear("current_sign")

    def _open_window(self) -> None:
        self._anchor_v, self._anchor_a = self._voltages.last_v, self._current_a
        self._window_soc, self._even = 0.0, True


def _typical_change(now_v: Floats, before_v: Floats) -> float:
    """The median over the cells that are known at both times."""
    change_v = now_v - before_v
    known_v = change_v[np.isfinite(change_v)]
    if not known_v.size:
        return math.nan
    return median(known_v)
