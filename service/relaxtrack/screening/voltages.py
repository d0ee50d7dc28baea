"""Decides which cell voltages to believe, by comparing each with its past and with its neighbours."""

import math
import operator
from functools import reduce

import numpy as np

from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.screening.arrays import PEERS, median
from relaxtrack.screening.changes import PLAUSIBLE_V, Change, Channels, RowChanges, as_bits, plausible
from relaxtrack.screening.clock import steps_from
from relaxtrack.screening.expectation import Expectation
from relaxtrack.screening.frames import Sightings
from relaxtrack.screening.noise import ReadingNoise
from relaxtrack.screening.shifts import (
    KNEE_SLOPE_V,
    MIN_JUMP_V,
    PLATEAU_SLOPE_V,
    RESISTANCE_MARGIN,
    WRECK_V,
    ShiftTracker,
)
from relaxtrack.screening.stimulus import Since, Stimulus
from relaxtrack.screening.streaks import DEAD_READINGS, LASTING_READINGS, Streaks

WRONG_SCALES = (1e3, 1e2, 1e1, 1e-3)
MIN_RESPONSE_V = 0.010  # a step in current worth this much must show in the voltage
FROZEN_STEPS = 3.0
WIRE_SHIFT_V, WIRE_LEVEL_V = 0.1, 0.25
SCAN_S = 70.0  # the longest that a working monitor repeats an old reading
MISSING_S = 200.0
RESPONSE_RATE = 0.3  # a few steps show whether the voltages follow the reported current

_max = np.maximum.reduce
_any = np.count_nonzero  # several times quicker than ndarray.any


class VoltageScreen:
    def __init__(self, cells: int, expected: Expectation, board: Sightings) -> None:
        self.last_v: Floats = np.full(cells, np.nan)  # the latest plausible reading, believed or not
        self._believed_v: Floats = np.full(cells, np.nan)  # as of the latest frame that was examined
        self._passed = False  # frames have taken the fast path since then
        self.changed = 0  # the cells, as_bits. Cleared by whoever watches for frozen values
        self.fresh = False  # whether the latest frame had a plausible reading
        self.period_s = 0.0  # between readings of one cell
        self.scanning = False  # the monitor reads a few cells at a time and repeats the rest
        self.noise = ReadingNoise()
        self._cells, self._expected, self._board = cells, expected, board
        self._low_v = max(PLAUSIBLE_V[0], expected.min_v)
        self._high_v = min(PLAUSIBLE_V[1], expected.max_v)
        self._stimulus = Stimulus(cells, expected)
        self._shifts = ShiftTracker(cells, expected, self.noise, board)
        self._invalid, self._miswired = Streaks(cells, DEAD_READINGS), Streaks(cells, LASTING_READINGS)
        self._response = 1.0  # the share of the profile's resistance that steps in current have shown
        self._ahead_until_s = -math.inf  # the voltages have stepped, and the current may yet follow
        self.settled: Channels | None = None  # if none is in doubt, and each is either read or long dead
        self._settled_until_s = math.inf  # or has never been read, and cannot be called dead before this
        self._every = Channels(self.last_v, np.ones(cells, dtype=np.bool_))
        self._dead: list[tuple[str, Bools]] = []  # the faults of those
        self._silent = np.zeros(cells, dtype=np.bool_)
        self._frozen = np.zeros(cells, dtype=np.bool_)
        self._excused = np.zeros(cells, dtype=np.bool_)  # the next reading is not compared with the last
        self._stale_since_s: Floats = np.full(cells, np.inf)
        self._stale_a: Floats = np.zeros(cells)  # the current at which a stale value was read
        self._follow_noise()

    @property
    def believed_v(self) -> Floats:
        """Each cell's latest believed reading. NaN for a channel that is dead or has fallen silent."""
        lost = self._board.lost
        believed_v = self.last_v if self._passed else self._believed_v
        return np.where(self._silent if lost is None else lost | self._silent, np.nan, believed_v)

    @property
    def response_ohm(self) -> float:
        """What a step in the reported current does to a voltage: little, if it is ripple or comes late."""
        return self._response * self._expected.resistance_ohm

    def _follow_noise(self) -> None:
        self._jump_v = self._shifts.jump_v
        self.visible_v = max(
            MIN_RESPONSE_V, 2 * self.noise.resolution_v
        )  # such a move must show in a reading

    def restart(self, time_s: float, current_a: float) -> None:
        """After a gap nothing is known of how the voltages should have moved."""
        self._stimulus.restart(time_s, current_a)
        self._stale_since_s[:] = np.inf
        self._excused[:] = True
        self.settled = None

    def forget(self, cells: Bools) -> None:
        self._excused |= cells
        self._frozen &= ~cells
        self.settled = None

    def freeze(self, cells: Bools) -> None:
        self._frozen |= cells
        self.settled = None

    def response_v(self, voltages_v: Floats) -> float:
        """How far these readings are from the previous ones, taken together; NaN if there are none."""
        change_v = voltages_v - self.last_v
        change_v = change_v[np.abs(change_v) < PLAUSIBLE_V[1]]
        return median(change_v) if change_v.size else math.nan

    def leap_v(self, voltages_v: Floats, time_s: float, current_a: float) -> float:
        """How far the readings have moved together, if the current does not explain it; or 0."""
        allowed_v, (first, last) = self._jump_v, self.settled.ends if self.settled else (0, -1)
        step_v = RESISTANCE_MARGIN * abs(current_a - self._stimulus.current_a) * self._expected.resistance_ohm
        if (
            abs(voltages_v.item(first) - self.last_v.item(first)) <= allowed_v + step_v
            and abs(voltages_v.item(last) - self.last_v.item(last)) <= allowed_v + step_v
        ):  # spares the hot path a median
            return 0.0
        common_v = self.response_v(voltages_v)
        if not abs(common_v) > allowed_v + step_v:
            return 0.0
        low_v, high_v = self._expected.plateau_v
        on_plateau = low_v < median(self.last_v[np.isfinite(self.last_v)]) < high_v
        driven_v, moved_soc = self._stimulus.foresee(time_s, current_a)
        allowed_v += RESISTANCE_MARGIN * driven_v + moved_soc * (
            PLATEAU_SLOPE_V if on_plateau else KNEE_SLOPE_V
        )
        return common_v if allowed_v < abs(common_v) < WRECK_V else 0.0

    def accept_leap(self, leap_v: float, time_s: float) -> None:
        """The next readings show a current that was not reported."""
        self._stimulus.add_unseen(leap_v)
        self._ahead_until_s = time_s + SCAN_S

    def screen(
        self,
        time_s: float,
        current_a: float,
        voltages_v: Floats,
        balancing: Bools | None,
        change: Change | None = None,
    ) -> Floats:
        """The readings, with NaN for those not believed. `change` is measured here unless it is known."""
        stimulus, channels = self._stimulus, self.settled
        step_a = current_a - stimulus.current_a
        stimulus.advance(time_s, current_a)
        if channels is None or balancing is not None or time_s > self._settled_until_s:
            return self._examine(voltages_v, balancing)
        change = change or channels.measure(voltages_v, self.last_v)
        if not self._all_well(change, step_a, channels.count):
            return self._examine(voltages_v, None)
        self.last_v, self._passed = change[0], True
        self.changed |= change[5]
        stimulus.mark(channels.read)
        if self.noise.wants():
            self._learn_noise(self.last_v)
        for reason, cells in self._dead:
            self._board.see(reason, cells)
        return self.last_v

    @property
    def all_settled(self) -> bool:
        """Whether every cell was read in the latest frame, and none is in doubt."""
        return self.settled is self._every

    def find_calm(self, changes: RowChanges, steps_a: Floats) -> Bools:
        """The rows that are `_all_well` on any sensor, and teach nothing of its response."""
        low_v, high_v = changes.low_v, changes.high_v
        ordinary = (self._low_v < low_v) & (high_v < self._high_v) & (high_v - low_v < 2 * WIRE_LEVEL_V)
        still = np.abs(steps_a * self._expected.resistance_ohm) < MIN_RESPONSE_V / 2
        return ordinary & still & (changes.size_v <= MIN_JUMP_V)

    def pass_over(
        self, times_s: list[float], currents_a: list[float], changes: RowChanges, start: int
    ) -> tuple[list[float], list[float]]:
        """As `screen` for calm rows, while `all_settled`. Returns the noise and the resolution after each."""
        stimulus, noise, rows = self._stimulus, self.noise, len(times_s)
        for step_s in steps_from(stimulus.time_s, times_s):
            if step_s != self.period_s:
                self._learn_period(step_s)
        stimulus.pass_over(times_s[:-1], currents_a[:-1])
        stimulus.advance(times_s[-1], currents_a[-1])
        stimulus.mark(True)
        self.changed = reduce(operator.or_, changes.moved[start : start + rows], self.changed)
        self.last_v, self._passed = changes.voltages_v[start + rows - 1], True
        noises_v: list[float] = []
        resolutions_v: list[float] = []
        while (row := len(noises_v)) < rows:
            skipped = noise.skip(rows - row)
            if not skipped and noise.wants():
                noise.observe(changes.voltages_v[start + row], steady=True)
            taken = skipped or 1
            noises_v += [noise.noise_v] * taken
            resolutions_v += [noise.resolution_v] * taken
        self._follow_noise()
        return noises_v, resolutions_v

    def _learn_noise(self, voltages_v: Floats) -> None:
        stimulus = self._stimulus
        steady = stimulus.step_v * self._response < MIN_RESPONSE_V / 2 and stimulus.step_s > 0
        self.noise.observe(voltages_v, steady and not self.scanning)
        self._follow_noise()

    def _learn_period(self, step_s: float) -> None:
        self.period_s += (step_s - self.period_s) * (0.3 if self.period_s else 1.0)

    def _all_well(self, change: Change, step_a: float, count: int) -> bool:
        """The fast path: every cell is in range and has barely moved, or all have moved alike with a step."""
        _, low_v, high_v, least_v, most_v, _ = change
        if not (self._low_v < low_v and high_v < self._high_v):
            return False
        size_v, step_v = most_v if most_v > -least_v else -least_v, step_a * self._expected.resistance_ohm
        if high_v - low_v >= 2 * WIRE_LEVEL_V:
            return not self._may_be_miswired(change) and self._needs_no_examining(change, count)
        if abs(step_v) < MIN_RESPONSE_V / 2:
            if size_v > self._jump_v:
                return self._needs_no_examining(change, count)
        elif (
            least_v * most_v > 0
            and most_v - least_v <= self._jump_v
            and size_v <= RESISTANCE_MARGIN * abs(step_v)
        ):
            if abs(step_v) > self.visible_v:
                self._response = self._response_after((least_v + most_v) / 2 / step_v)
        else:
            return self._needs_no_examining(change, count)
        self._learn_period(self._stimulus.step_s)
        return True

    def _may_be_miswired(self, change: Change) -> bool:
        voltages_v, low_v, high_v, *_ = change
        middle_v = median(voltages_v[voltages_v >= low_v])
        return min(high_v - middle_v, middle_v - low_v) > WIRE_LEVEL_V

    def _needs_no_examining(self, change: Change, count: int) -> bool:
        """Whether `_examine` would surely believe every reading. If so, this learns what it would."""
        stepped_v, relaxed_v, moved_soc, interval_s, step_a, _ = self._stimulus.since_mark()
        repeated = count - change[5].bit_count()
        if self._shows_scanning(repeated / count) or not self._shifts.surely_explains(
            change, stepped_v, relaxed_v, moved_soc
        ):
            return False
        response, step_v = self._response, step_a * self._expected.resistance_ohm
        if abs(step_v) > self.visible_v and repeated < count:
            change_v = change[0] - self.last_v
            response = self._response_after(median(change_v[np.abs(change_v) > 0] / step_v))
        if repeated and abs(step_a) > self._large_step_a(response):
            return False
        self._response = response
        if interval_s < MISSING_S:
            self._learn_period(interval_s)
        return True

    def _examine(self, reported_v: Floats, balancing: Bools | None) -> Floats:
        if self._passed:
            self._believed_v = np.where(np.isnan(self.last_v), self._believed_v, self.last_v)
        self._passed, self.settled, read = False, None, plausible(reported_v)
        count = int(np.count_nonzero(read))
        self.fresh = count > 0
        since = self._stimulus.since()
        self._silent &= ~read
        if count < self._cells or self._invalid.running:
            self._report_unread(reported_v, read, since.time_s)
            if not count:
                return np.full(self._cells, np.nan)
        voltages_v = np.where(read, reported_v, np.nan)
        change_v = voltages_v - self.last_v
        repeated = change_v == 0
        if self._stimulus.step_s:  # not the first frame after a gap
            self._judge_scanning(np.count_nonzero(repeated) / count)
        self._learn_response(change_v, since)
        stuck = self._find_stuck(change_v, repeated, since)
        time_s, current_a = self._stimulus.time_s, self._stimulus.current_a
        if _any(excused := self._excused & read):
            self._shifts.rejoin(excused, voltages_v, self._believed_v, time_s, current_a)
        held = repeated & self.scanning  # probably no new reading
        change_v[self._excused | stuck | held] = np.nan
        self._shifts.update(self.last_v, change_v, since, time_s, current_a, together=not self.scanning)
        miswired = self._find_miswired(voltages_v, read)
        self._check_limits(voltages_v, miswired)
        if balancing is not None:
            self._board.see("balancing", balancing)
            stuck |= balancing
        doubted = stuck | miswired | (self._shifts.shift_v != 0)
        self._remember(voltages_v, read, held, since)
        np.copyto(self._excused, stuck, where=read & (stuck | ~held))
        voltages_v[doubted] = np.nan
        if self.noise.wants():
            self._learn_noise(voltages_v)
        self._believed_v = np.where(read & ~doubted, voltages_v, self._believed_v)
        if not (self.scanning or _any(doubted & read) or _any(stuck)):
            self._settle(reported_v, read, count, since.time_s)
        return voltages_v

    def _settle(self, reported_v: Floats, read: Bools, count: int, absent_s: Floats) -> None:
        """Opens the fast path, unless a channel that used to be read may yet prove to be dead."""
        self._dead, self._settled_until_s = [], math.inf
        if count < self._cells:
            blank = np.isnan(reported_v)
            invalid, awaited = ~(read | blank), blank & ~self._silent & np.isnan(self.last_v)
            if not (read | self._silent | awaited).all() or _any(invalid & self._invalid.brief):
                return
            if _any(awaited):
                self._settled_until_s = self._stimulus.time_s + MISSING_S - float(_max(absent_s[awaited]))
            faults = ("voltage_invalid", invalid), ("cell_missing", blank & ~awaited)
            self._dead = [(reason, cells) for reason, cells in faults if _any(cells)]
            self.last_v = np.where(read, self.last_v, np.nan)
        self.settled = self._every if count == self._cells else Channels(reported_v, read)

    def _remember(self, voltages_v: Floats, read: Bools, held: Bools, since: Since) -> None:
        self.last_v = np.where(read, voltages_v, self.last_v)
        if self.scanning:
            self._stimulus.mark(read & ~(held & (since.time_s < SCAN_S)))
            return
        self._stimulus.mark(read)
        if interval_s := float(_max(since.time_s, where=read & (since.time_s < MISSING_S), initial=0.0)):
            self._learn_period(interval_s)

    def _report_unread(self, voltages_v: Floats, read: Bools, absent_s: Floats) -> None:
        invalid = ~(read | np.isnan(voltages_v))
        self._board.see("voltage_spike", read & self._invalid.brief)
        dead = self._invalid.note(invalid, read)
        if _any(invalid) and not self.fresh:
            typical_v = abs(median(voltages_v[invalid]))
            if any(2.0 * scale < typical_v < 4.5 * scale for scale in WRONG_SCALES):
                if dead is not None or np.isnan(self.last_v).all():
                    self._board.see("voltage_units")
                return
        if dead is not None:
            self._board.see("voltage_invalid", dead)
        missing = (absent_s > max(MISSING_S, 3 * self.period_s)) & ~read
        self._silent |= missing
        if missing.all() and not self._invalid.brief.any():
            self._board.see("no_cell_data")
        elif _any(missing):
            self._board.see("cell_missing", missing & ~invalid)
            self._excused |= missing

    def _shows_scanning(self, repeated_share: float) -> bool:
        return repeated_share >= 0.75 and self._stimulus.step_v * self._response >= self.visible_v / 2

    def _judge_scanning(self, repeated_share: float) -> None:
        if self._shows_scanning(repeated_share):
            self.scanning = True
        elif repeated_share <= 0.25:
            self.scanning = False

    def _learn_response(self, change_v: Floats, since: Since) -> None:
        step_v = since.current_a * self._expected.resistance_ohm
        telling = (np.abs(change_v) > 0) & (np.abs(step_v) > self.visible_v)
        if _any(telling):
            self._response = self._response_after(median(change_v[telling] / step_v[telling]))

    def _response_after(self, share: float) -> float:
        return self._response + RESPONSE_RATE * (min(max(abs(share), 0.01), 1.0) - self._response)

    def _large_step_a(self, response: float) -> float:
        """A reading that is repeated across a larger step is stale."""
        response_ohm = response * self._expected.resistance_ohm
        return max(self.visible_v / response_ohm, 0.5 * abs(self._stimulus.current_a))

    def _find_stuck(self, change_v: Floats, repeated: Bools, since: Since) -> Bools:
        """A value repeated across a step in current was measured before that step."""
        changed = np.abs(change_v) > 0
        self.changed |= as_bits(changed)
        self._frozen &= ~changed
        time_s, current_a = self._stimulus.time_s, self._stimulus.current_a
        large_a = self._large_step_a(self._response)
        self._stale_since_s[changed | (np.abs(self._stale_a - current_a) <= large_a)] = np.inf
        stale = repeated & (np.abs(since.current_a) > large_a) & (self._stale_since_s > time_s)
        if _any(stale) and time_s > self._ahead_until_s and self._step_is_real(change_v[changed]):
            before_a = current_a - since.current_a
            # At constant voltage and slow logging, the current does fall in steps that move nothing.
            stale &= ~((0.25 * before_a < current_a) & (current_a < before_a))
            self._stale_since_s[stale], self._stale_a[stale] = time_s, before_a[stale]
        if _any(overdue := self._stale_since_s < time_s - SCAN_S):
            # A smaller step may just have been lost in a coarse sensor's last digit.
            step_v = np.abs(self._stale_a - current_a) * self.response_ohm
            self._frozen |= overdue & (step_v > FROZEN_STEPS * self.visible_v)
            self._stale_since_s[overdue] = np.inf
        self._board.see("voltage_frozen", self._frozen)
        stuck: Bools = self._frozen | (self._stale_since_s <= time_s)
        return stuck

    def _step_is_real(self, moves_v: Floats) -> bool:
        """Unless the cells that did change say that there was no step to speak of."""
        if self.scanning:
            return self._stimulus.step_v * self._response >= self.visible_v
        return not moves_v.size or abs(median(moves_v)) > self.visible_v / 2

    def _find_miswired(self, voltages_v: Floats, read: Bools) -> Bools:
        """A bad wire moves voltage from one neighbour to the other, and leaves their sum."""
        miswired = np.zeros(self._cells, dtype=np.bool_)
        if self._cells < PEERS:
            return miswired
        known_v = np.where(read, voltages_v, self.last_v)
        middle_v = median(voltages_v[read])
        # Near empty, sound cells lie this far to either side of the middle.
        level_v = WIRE_LEVEL_V if middle_v > self._expected.plateau_v[0] - WIRE_SHIFT_V else 3 * WIRE_LEVEL_V
        for away_v, least_v in ((known_v - middle_v, level_v), (self._shifts.shift_v, WIRE_SHIFT_V)):
            far = np.abs(away_v) > least_v
            if _any(far):
                left_v, right_v = away_v[:-1], away_v[1:]
                pair = far[:-1] & far[1:] & (np.abs(left_v + right_v) < 0.15 * np.abs(left_v - right_v))
                miswired[:-1] |= pair
                miswired[1:] |= pair
        if (lasting := self._miswired.note(miswired & read, read & ~miswired)) is not None:
            self._board.see("sense_wire", lasting)
        return miswired

    def _check_limits(self, voltages_v: Floats, miswired: Bools) -> None:
        """Doubted readings count too, short of a plain wiring fault: a cell running away looks doubtful."""
        # Twice running, so that spikes alone raise no alarm.
        over = np.minimum(voltages_v, self.last_v) > self._expected.max_v
        under = np.maximum(voltages_v, self.last_v) < self._expected.min_v
        if _any(over | under):
            self._board.see("cell_overvoltage", over & ~miswired)
            self._board.see("cell_undervoltage", under & ~miswired)
