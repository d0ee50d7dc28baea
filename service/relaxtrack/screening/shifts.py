"""Follows each jump of a reading that nothing explains, until it is undone or has to be accepted."""

from typing import TypeVar

import numpy as np

from relaxtrack.estimation.arrays import clip
from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.arrays import PEERS, median
from relaxtrack.screening.changes import Change
from relaxtrack.screening.expectation import Expectation
from relaxtrack.screening.frames import Sightings
from relaxtrack.screening.noise import ReadingNoise
from relaxtrack.screening.stimulus import FAST_S, Since
from relaxtrack.screening.streaks import LASTING_READINGS, Streaks

MIN_JUMP_V = 0.010
JUMP_STDS = 8.0  # of one reading: 5.7 of the difference between two
RESISTANCE_MARGIN = 4.0  # cold and aged cells against the profile
JOINT_MARGIN = 10.0  # and a bad joint, or a group that has lost most of its cells
PLATEAU_SLOPE_V, KNEE_SLOPE_V = 2.5, 40.0  # the most that a voltage moves per unit of SOC
RACING_SLOPE_V = 150.0  # and with the current at the very end: LFP's last 0.2 V take about 0.2 %
SMALL_SHIFT_V = 0.05
GROSS_SHIFT_V = 0.3  # against the other cells, this is false unless the current explains it
WRECK_V = 1.0  # and this, even if most of the string does the same
SHIFT_HOLD_S = (300.0, 1800.0)  # after this a small or a large shift is taken as the new level

Volts = TypeVar("Volts", float, Floats)

_max = np.maximum.reduce
_any = np.count_nonzero  # several times quicker than ndarray.any


def _alone_v(least_v: float, stepped_v: Volts, relaxed_v: Volts, own_v: Volts) -> Volts:
    """How far a cell may move."""
    return least_v + RESISTANCE_MARGIN * (stepped_v + relaxed_v) + own_v


def _apart_v(least_v: float, stepped_v: Volts, relaxed_v: Volts, own_v: Volts) -> Volts:
    """How far it may move against the others."""
    return least_v + 2 * stepped_v + 0.5 * relaxed_v + own_v


class ShiftTracker:
    def __init__(self, cells: int, expected: Expectation, noise: ReadingNoise, board: Sightings) -> None:
        self.shift_v: Floats = np.zeros(cells)  # 0 for a cell that is not in doubt
        self._expected, self._noise, self._board = expected, noise, board
        self._peak_v: Floats = np.zeros(cells)
        self._hold_until_s: Floats = np.zeros(cells)
        self._gained_ohm: Floats = np.zeros(cells)  # in the latest jump that was taken for resistance
        self._lasting = Streaks(cells, LASTING_READINGS)

    @property
    def jump_v(self) -> float:
        """The largest change that this sensor's noise explains."""
        return max(MIN_JUMP_V, JUMP_STDS * self._noise.noise_v, 2.5 * self._noise.resolution_v)

    def surely_explains(self, change: Change, stepped_v: float, relaxed_v: float, moved_soc: float) -> bool:
        """Whether `update` would find no jump in cells read together, by the least that it allows."""
        _, low_v, high_v, least_v, most_v, _ = change
        jump_v, size_v = self.jump_v, max(-least_v, most_v)
        if size_v <= jump_v:
            return True
        on_knee = (
            low_v - most_v > self._expected.plateau_v[1] or high_v - least_v < self._expected.plateau_v[0]
        )
        own_v = moved_soc * (KNEE_SLOPE_V if on_knee else PLATEAU_SLOPE_V)
        common_v = max(least_v, -most_v, 0.0)
        return size_v <= _alone_v(jump_v, stepped_v, relaxed_v, own_v) and most_v - least_v <= _apart_v(
            jump_v + common_v, stepped_v, relaxed_v, own_v
        )

    def rejoin(
        self, cells: Bools, voltages_v: Floats, believed_v: Floats, time_s: float, current_a: float
    ) -> None:
        """Cells whose last reading is no guide are judged only by their place among the others."""
        wrecked = np.abs(self.shift_v) > GROSS_SHIFT_V
        self.shift_v[cells] = 0.0
        change_v = voltages_v - believed_v
        known = np.isfinite(change_v)
        if _any(known) < PEERS:
            return
        odd_v = change_v - median(change_v[known])
        gross = cells & (np.abs(odd_v) > np.where(wrecked, SMALL_SHIFT_V, GROSS_SHIFT_V))
        gross &= wrecked | ~self._may_have_moved(voltages_v, median(voltages_v[known]), current_a)
        self.shift_v[gross], self._peak_v[gross] = odd_v[gross], np.abs(odd_v[gross])
        self._hold_until_s[gross] = time_s + SHIFT_HOLD_S[1]

    def _may_have_moved(self, voltages_v: Floats, middle_v: float, current_a: float) -> Bools:
        """Unseen, a cell may come back to the others, or be the first to reach the end that they near."""
        expected, away_v = self._expected, voltages_v - middle_v
        emptying = current_a < -expected.zero_a or middle_v < expected.plateau_v[0]
        filling = current_a > expected.zero_a or middle_v > expected.plateau_v[1]
        ahead = np.where(away_v < 0, emptying, filling)
        in_range = (voltages_v > expected.min_v) & (voltages_v < expected.max_v)
        return (np.abs(away_v) < GROSS_SHIFT_V / 2) | (ahead & in_range)

    def update(
        self,
        before_v: Floats,
        change_v: Floats,
        since: Since,
        time_s: float,
        current_a: float,
        together: bool,
    ) -> None:
        """`change_v` is NaN for cells not to be judged; `together` says that all are read at one time."""
        compared = np.isfinite(change_v)
        if not _any(compared):
            return
        jump_v, held = self.jump_v, self.shift_v != 0
        if not _any(held) and _max(np.abs(change_v), where=compared, initial=0.0) <= jump_v:
            self._lasting.note(held, compared)
            return
        odd_v, allowed_v, certain = self._unexplained(before_v, change_v, compared, since, together)
        size_v = np.abs(odd_v)
        jumped = (size_v > allowed_v) & ~held
        self._follow(held & compared, compared, odd_v, jump_v, time_s)
        if _any(jumped):
            certain &= ~self._is_resistance(jumped, odd_v, current_a)
            self.shift_v[jumped] = odd_v[jumped]
            self._peak_v[jumped] = size_v[jumped]
            hold_s = np.where(size_v < SMALL_SHIFT_V, *SHIFT_HOLD_S) * certain
            self._hold_until_s[jumped] = time_s + hold_s[jumped]

    def _is_resistance(self, jumped: Bools, odd_v: Floats, current_a: float) -> Bools:
        """A fuse that blows or a joint that loosens moves one cell with the current, and may move it back.

        A bleeding resistor or a bad wire moves a neighbour the other way.
        """
        if abs(current_a) <= self._expected.zero_a:
            return np.zeros_like(jumped)
        ohm = np.where(jumped, odd_v / current_a, 0.0)
        opposed = ohm[:-1] * ohm[1:] < 0
        alone = jumped & ~np.append(opposed, False) & ~np.insert(opposed, 0, False)
        most_ohm = min(JOINT_MARGIN * self._expected.resistance_ohm, GROSS_SHIFT_V / abs(current_a))
        real: Bools = alone & (ohm < most_ohm) & (ohm > -1.5 * self._gained_ohm)
        self._gained_ohm[real] = np.maximum(ohm[real], 0.0)
        return real

    def _unexplained(
        self, before_v: Floats, change_v: Floats, compared: Bools, since: Since, together: bool
    ) -> tuple[Floats, Floats, Bools]:
        """Each cell's own part of its change, the most that it may be, and where more is surely false."""
        jump_v = self.jump_v
        own_v, on_knee = self._own_movement_v(before_v, change_v, since)
        alone_v = _alone_v(jump_v, since.stepped_v, since.relaxed_v, own_v)
        if together and np.count_nonzero(compared) >= PEERS:
            common_v = median(change_v[compared])
            if abs(common_v) <= _max(alone_v, where=compared, initial=0.0):
                odd_v = np.where(compared, change_v - common_v, 0.0)
                allowed_v = _apart_v(jump_v + abs(common_v), since.stepped_v, since.relaxed_v, own_v)
                allowed_v += self._joint_v(odd_v, since)
                certain = (since.stepped_v < jump_v) & ~(on_knee & (since.moved_soc > 0))
                return odd_v, allowed_v, certain | (np.abs(odd_v) > GROSS_SHIFT_V + own_v)
        # A lone cell may have been swapped for another.
        wrecked = (np.abs(change_v) > WRECK_V) & (change_v.size >= PEERS)
        return np.where(compared, change_v, 0.0), alone_v + self._joint_v(change_v, since), wrecked

    def _joint_v(self, change_v: Floats, since: Since) -> Floats:
        """What a high resistance adds to a move that goes the way the current stepped."""
        step_v = since.current_a * self._expected.resistance_ohm
        return np.where(change_v * step_v > 0, np.minimum(JOINT_MARGIN * np.abs(step_v), GROSS_SHIFT_V), 0.0)

    def _own_movement_v(self, before_v: Floats, change_v: Floats, since: Since) -> tuple[Floats, Bools]:
        """How far the charge and its own relaxation may move each cell, and which are on a knee."""
        low_v, high_v = self._expected.plateau_v
        after_v = before_v + change_v
        beyond_v = before_v - clip(before_v, low_v, high_v)
        racing = (since.net_soc > 0) & (change_v > 0) & (after_v > high_v)
        racing |= (since.net_soc < 0) & (change_v < 0) & (after_v < low_v)
        # From the plateau it takes some charge to reach the steepest part.
        beyond = beyond_v != 0
        slope_v = np.where(racing | beyond, KNEE_SLOPE_V, PLATEAU_SLOPE_V)
        racing &= beyond
        slope_v[racing] = RACING_SLOPE_V
        falling_back_v = np.where(beyond_v * change_v < 0, np.abs(beyond_v), 0.0)
        own_v = since.moved_soc * slope_v - falling_back_v * np.expm1(-since.time_s / FAST_S)
        return own_v, (before_v <= low_v) | racing

    def _follow(self, held: Bools, compared: Bools, odd_v: Floats, jump_v: float, time_s: float) -> None:
        if not _any(held):
            self._lasting.note(held, compared)
            return
        self.shift_v[held] += odd_v[held]
        back_v = np.maximum(0.6 * jump_v, np.minimum(0.25 * self._peak_v, SMALL_SHIFT_V))
        undone = held & (np.abs(self.shift_v) < back_v)
        shifted = held & ~undone & (time_s < self._hold_until_s)
        self.shift_v[held & ~shifted] = 0.0
        self._gained_ohm[undone] = 0.0
        self._board.see("voltage_spike", undone & (self._peak_v > 2 * jump_v))
        if (lasting := self._lasting.note(shifted, compared & ~shifted)) is not None:
            self._board.see("voltage_shifted", lasting)
