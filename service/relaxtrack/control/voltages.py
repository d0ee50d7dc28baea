"""Decides which cell voltages to believe, by comparing each with its past and with its neighbours."""

import math

import numpy as np

from relaxtrack.control.expectation import Expectation
from relaxtrack.control.faults import FaultBoard
from relaxtrack.estimation.types import Bools, Floats

PLAUSIBLE_V = (0.5, 4.9)
WRONG_SCALES = (1e3, 1e2, 1e1, 1e-3)
MIN_JUMP_V = 0.010
MIN_RESPONSE_V = 0.010  # a step in current worth this much must show in the voltage
RESISTANCE_MARGIN = 4.0  # cold and aged cells against the profile
PLATEAU_SLOPE_V, KNEE_SLOPE_V = 2.5, 40.0  # the most that a voltage moves per unit of SOC
LAGS_S = (20.0, 400.0)
PEERS = 3  # the fewest cells that have a telling median
SMALL_SHIFT_V = 0.05
SHIFT_HOLD_S = (300.0, 1800.0)  # after this a small or a large shift is taken as the new level
WIRE_SHIFT_V, WIRE_LEVEL_V = 0.1, 0.25
STALE_S = 70.0
MISSING_S = 200.0

_min, _max = np.minimum.reduce, np.maximum.reduce


def median(values: Floats) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2])


class VoltageScreen:
    def __init__(self, cells: int, expected: Expectation, board: FaultBoard) -> None:
        self.last_v: Floats = np.full(cells, np.nan)  # the latest plausible reading, believed or not
        self.believed_v: Floats = np.full(cells, np.nan)
        self.changed = np.zeros(cells, dtype=np.bool_)  # cleared by whoever watches for frozen values
        self.frozen = np.zeros(cells, dtype=np.bool_)  # and set by them
        self.fresh = False  # whether the latest frame had a plausible reading
        self.settled = False  # every cell was read in the latest frame, and none is in doubt
        self.period_s = 0.0  # between readings of one cell
        self._cells, self._expected, self._board = cells, expected, board
        self._low_v = max(PLAUSIBLE_V[0], expected.min_v)
        self._high_v = min(PLAUSIBLE_V[1], expected.max_v)
        self._wobble_v, self._wobbles = 0.005, 3.5 if cells > PEERS else 6.0
        self._lags_a = (0.0, 0.0)
        # Running totals of what may move a voltage, and their values at each cell's latest reading.
        self._stepped_v = self._relaxed_v = self._moved_soc = self._time_s = self._current_a = 0.0
        self._marks: Floats = np.zeros((5, cells))
        self._settled_marks = self._totals()
        self._shift_v: Floats = np.zeros(cells)
        self._peak_v: Floats = np.zeros(cells)
        self._hold_until_s: Floats = np.zeros(cells)
        self._stale_since_s: Floats = np.full(cells, np.inf)
        self._excused = np.zeros(cells, dtype=np.bool_)

    def _totals(self) -> tuple[float, ...]:
        return self._stepped_v, self._relaxed_v, self._moved_soc, self._time_s, self._current_a

    def restart(self, time_s: float, current_a: float) -> None:
        """After a gap nothing is known of how the voltages should have moved."""
        self._time_s, self._current_a, self._lags_a = time_s, current_a, (current_a, current_a)
        self._relaxed_v += 1.0
        self._marks[3] = time_s
        self._marks[4] = current_a
        self._shift_v[:] = 0.0
        self._stale_since_s[:] = np.inf
        self._excused[:] = True
        self.settled = False

    def forget(self, cells: Bools) -> None:
        self._unsettle()
        self._excused |= cells
        self.frozen &= ~cells

    def freeze(self, cells: Bools) -> None:
        self._unsettle()
        self.frozen |= cells

    def response_v(self, voltages_v: Floats) -> float:
        """How far these readings are from the previous ones, taken together; NaN if there are none."""
        change_v = voltages_v - self.last_v
        change_v = change_v[np.abs(change_v) < PLAUSIBLE_V[1]]
        return median(change_v) if change_v.size else math.nan

    def screen(self, time_s: float, current_a: float, voltages_v: Floats, balancing: Bools | None) -> Floats:
        """The readings, with NaN for those not believed."""
        step_s, step_v = self._advance(time_s, current_a)
        if self.settled and balancing is None and step_v < MIN_RESPONSE_V and self._all_well(voltages_v):
            self._settled_marks = self._totals()
            self._learn_period(step_s)
            return voltages_v
        self._unsettle()
        return self._examine(voltages_v, balancing)

    def _advance(self, time_s: float, current_a: float) -> tuple[float, float]:
        step_s, ohm = time_s - self._time_s, self._expected.resistance_ohm
        step_v = abs(current_a - self._current_a) * ohm
        fast_a, slow_a = self._lags_a
        fast_step_a = (fast_a - current_a) * math.expm1(-step_s / LAGS_S[0])
        slow_step_a = (slow_a - current_a) * math.expm1(-step_s / LAGS_S[1])
        self._lags_a = fast_a + fast_step_a, slow_a + slow_step_a
        self._stepped_v += step_v
        self._relaxed_v += (abs(fast_step_a) + abs(slow_step_a)) * ohm
        self._moved_soc += max(abs(current_a), abs(self._current_a)) * step_s / self._expected.capacity_as
        self._time_s, self._current_a = time_s, current_a
        return step_s, step_v

    def _learn_period(self, step_s: float) -> None:
        self.period_s += (step_s - self.period_s) * (0.3 if self.period_s else 1.0)

    def _all_well(self, voltages_v: Floats) -> bool:
        """The fast path: every cell is in range and has barely moved."""
        alone = self._cells == 1
        low_v = voltages_v.item() if alone else _min(voltages_v)
        high_v = low_v if alone else _max(voltages_v)
        if not (self._low_v < low_v and high_v < self._high_v and high_v - low_v < 2 * WIRE_LEVEL_V):
            return False
        change_v = np.abs(voltages_v - self.last_v)
        most_v = change_v.item() if alone else float(_max(change_v))
        if most_v > max(MIN_JUMP_V, self._wobbles * self._wobble_v):
            return False
        self._wobble_v += 0.1 * (most_v - self._wobble_v)
        np.logical_or(self.changed, change_v, out=self.changed)
        self.last_v = self.believed_v = voltages_v
        return True

    def _unsettle(self) -> None:
        if self.settled:
            self._marks.T[:] = self._settled_marks
            self.settled = False

    def _examine(self, voltages_v: Floats, balancing: Bools | None) -> Floats:
        read = (voltages_v > PLAUSIBLE_V[0]) & (voltages_v < PLAUSIBLE_V[1])
        count = int(np.count_nonzero(read))
        self.fresh = count > 0
        totals = np.array(self._totals())[:, None]
        since = totals - self._marks
        if count < self._cells:
            self._report_unread(voltages_v, read, since[3])
            if not count:
                return np.full(self._cells, np.nan)
        voltages_v = np.where(read, voltages_v, np.nan)
        change_v = voltages_v - self.last_v
        stuck = self._find_stuck(change_v, since[4])
        doubted = stuck | self._find_shifted(voltages_v, change_v, since, stuck)
        miswired = self._find_miswired(voltages_v, read)
        self._check_limits(voltages_v, miswired)
        doubted |= miswired
        excused = stuck
        if balancing is not None:
            self._board.see("balancing", balancing)
            doubted, excused = doubted | balancing, stuck | balancing
        if (interval_s := float(_max(since[3], where=read & (since[3] < MISSING_S), initial=0.0))) > 0:
            self._learn_period(interval_s)
        np.copyto(self._excused, excused, where=read)
        np.copyto(self._marks, totals, where=read)
        self.last_v = np.where(read, voltages_v, self.last_v)
        voltages_v[doubted] = np.nan
        self.believed_v = np.where(read & ~doubted, voltages_v, self.believed_v)
        self.settled = count == self._cells and not doubted.any()
        self._settled_marks = self._totals()
        return voltages_v

    def _report_unread(self, voltages_v: Floats, read: Bools, absent_s: Floats) -> None:
        invalid = ~(read | np.isnan(voltages_v))
        if invalid.any():
            typical_v = abs(median(voltages_v[invalid]))
            if not self.fresh and any(2.0 < typical_v / scale < 4.5 for scale in WRONG_SCALES):
                self._board.see("voltage_units")
                return
            self._board.see("voltage_invalid", invalid)
        missing = (absent_s > max(MISSING_S, 3 * self.period_s)) & ~read
        if missing.all():
            self._board.see("no_cell_data")
        elif missing.any():
            self._board.see("cell_missing", missing & ~invalid)
        self._excused |= missing

    def _find_stuck(self, change_v: Floats, step_a: Floats) -> Bools:
        """A value repeated across a step in current was measured before that step."""
        changed = np.abs(change_v) > 0
        self.changed |= changed
        self.frozen &= ~changed
        step_a = np.abs(step_a)
        large_a = max(MIN_RESPONSE_V / self._expected.resistance_ohm, 0.5 * abs(self._current_a))
        self._stale_since_s[changed] = np.inf
        unmoved = (change_v == 0) & (step_a > large_a)
        np.minimum(self._stale_since_s, self._time_s, out=self._stale_since_s, where=unmoved)
        stuck: Bools = self.frozen | (self._stale_since_s <= self._time_s)
        if stuck.any():
            self._board.see("voltage_frozen", self.frozen | (self._stale_since_s < self._time_s - STALE_S))
        return stuck

    def _find_shifted(self, voltages_v: Floats, change_v: Floats, since: Floats, stuck: Bools) -> Bools:
        """Follows each jump that nothing explains, until it is undone or has to be accepted."""
        compared = np.isfinite(change_v) & ~(self._excused | stuck)
        self._shift_v[self._excused] = 0.0
        if not compared.any():
            return self._shift_v.astype(np.bool_)
        noise_v = max(MIN_JUMP_V, self._wobbles * self._wobble_v)
        odd_v, allowed_v, calm = self._unexplained(voltages_v, change_v, compared, since, noise_v)
        size_v = np.abs(odd_v)
        held = self._shift_v != 0
        jumped = (size_v > allowed_v) & ~held
        usual_v = float(_max(size_v, where=(size_v <= noise_v), initial=0.0))
        if not usual_v and jumped.all():  # a sensor noisier than was thought
            usual_v = noise_v / 2
        self._wobble_v += 0.1 * (usual_v - self._wobble_v)
        if held.any():
            self._follow_shifts(held & compared, odd_v, noise_v)
        if jumped.any():
            self._shift_v[jumped] = odd_v[jumped]
            self._peak_v[jumped] = size_v[jumped]
            hold_s = np.where(size_v < SMALL_SHIFT_V, *SHIFT_HOLD_S)
            self._hold_until_s[jumped] = self._time_s + (hold_s * calm)[jumped]
        return self._shift_v.astype(np.bool_)

    def _unexplained(
        self, voltages_v: Floats, change_v: Floats, compared: Bools, since: Floats, noise_v: float
    ) -> tuple[Floats, Floats, Bools]:
        """Each cell's own part of its change, the most that it may be, and where excess is beyond doubt."""
        low_v, high_v = self._expected.plateau_v
        on_plateau = (np.minimum(voltages_v, self.last_v) > low_v) & (self.last_v < high_v)
        charge_v = since[2] * np.where(on_plateau, PLATEAU_SLOPE_V, KNEE_SLOPE_V)
        alone_v = noise_v + RESISTANCE_MARGIN * (since[0] + since[1]) + charge_v
        if np.count_nonzero(compared) >= PEERS:
            common_v = median(change_v[compared])
            if abs(common_v) <= _max(alone_v, where=compared, initial=0.0):
                allowed_v = noise_v + abs(common_v) + 2 * since[0] + 0.5 * since[1] + charge_v
                calm = (since[0] < noise_v) & ((voltages_v > low_v) | (self.last_v > low_v))
                return np.where(compared, change_v - common_v, 0.0), allowed_v, calm
        return np.where(compared, change_v, 0.0), alone_v, np.zeros_like(compared)

    def _follow_shifts(self, held: Bools, odd_v: Floats, noise_v: float) -> None:
        self._shift_v[held] += odd_v[held]
        undone = held & (np.abs(self._shift_v) < np.maximum(0.6 * noise_v, 0.25 * self._peak_v))
        lasting = held & ~undone & (self._time_s < self._hold_until_s)
        self._shift_v[held & ~lasting] = 0.0
        self._board.see("voltage_spike", undone & (self._peak_v > 2 * noise_v))
        self._board.see("voltage_shifted", lasting)

    def _find_miswired(self, voltages_v: Floats, read: Bools) -> Bools:
        """A bad wire moves voltage from one neighbour to the other, and leaves their sum."""
        miswired = np.zeros(self._cells, dtype=np.bool_)
        if self._cells < 2:
            return miswired
        known_v = np.where(read, voltages_v, self.last_v)
        middle_v = median(voltages_v[read]) if self._cells >= PEERS else known_v.mean()
        for away_v, least_v in ((known_v - middle_v, WIRE_LEVEL_V), (self._shift_v, WIRE_SHIFT_V)):
            far = np.abs(away_v) > least_v
            if far.any():
                left_v, right_v = away_v[:-1], away_v[1:]
                pair = far[:-1] & far[1:] & (np.abs(left_v + right_v) < 0.15 * np.abs(left_v - right_v))
                miswired[:-1] |= pair
                miswired[1:] |= pair
        self._board.see("sense_wire", miswired & read)
        return miswired

    def _check_limits(self, voltages_v: Floats, miswired: Bools) -> None:
        """Doubted readings count too, short of a plain wiring fault: a cell running away looks doubtful."""
        over, under = voltages_v > self._expected.max_v, voltages_v < self._expected.min_v
        if (over | under).any():
            self._board.see("cell_overvoltage", over & ~miswired)
            self._board.see("cell_undervoltage", under & ~miswired)
