"""Follows the current into inputs: sample by sample, or a run at once with the same result."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from relaxtrack.estimation.arrays import fading_sums
from relaxtrack.estimation.dynamics import HYSTERESIS_CHARGE, SECONDS_PER_HOUR, TAUS_S
from relaxtrack.estimation.fused.observations.inputs import (
    CURRENT_STEPS_A,
    RESPONSE_COLS,
    REST_C,
    TOTALS,
    Col,
    Meter,
)
from relaxtrack.estimation.types import Bools, Floats, Samples

FIRST_BLOCK_S = 4.0  # blocks start short after a step, to resolve the transient
SLOW_LOGGER_S = 12.0
USUAL_PAST_CHARGE = 0.25
GAP_MEMORY_S = 3600.0  # the currents around a gap say little about one that is longer than this
GAP_WANDER = 0.25  # of those currents: how far even a short gap's mean may be from them
GAP_UNSEEN_C = 0.15  # the least that a long gap may have hidden
RESTLESS_MEMORY_S = 900.0
RIPPLE_KEPT = 0.7  # from sample to sample: amid a restless current, two readings that agree do so by chance
# With this, the trapezoid rule's variance is right within a factor of two for an Ornstein-Uhlenbeck current,
# from one that is read often to white noise.
RIPPLE_SHARE = 0.3
SLOW_HYSTERESIS_CHARGE = 0.12  # LFP takes a tenth or two of its capacity to cross from branch to branch
# Cyclers log the last moment of each step, so within this a new current holds from the previous row on.
CYCLER_STEP_S = 120.0
STEP_ROUNDING_A = 1e-4
LEAST_ARRAY_ROWS = 100  # fewer are quicker one by one

_pack_inputs = struct.Struct(
    f"{RESPONSE_COLS.stop}d"
).pack  # several times quicker into an array than a tuple
_SLOW_TAU_S = float(TAUS_S[2])
_HYSTERESES, _FILTERS = slice(Col.HYSTERESIS, Col.SINCE_START_S), slice(Col.C_RATE + 1, RESPONSE_COLS.stop)
_CROSSING_CHARGES = np.array([[HYSTERESIS_CHARGE], [SLOW_HYSTERESIS_CHARGE], [HYSTERESIS_CHARGE]])


class InputRun(NamedTuple):
    inputs: Floats  # (rows, Col), with no temperature
    opens: list[int]  # the rows that begin a block
    sensor_a: Floats  # (rows, 2): the meter's least_a and step_a after each


class InputTracker:
    """Follows the current from sample to sample, and says where blocks begin."""

    def __init__(self, capacity_ah: float, longest_s: float, meter: Meter) -> None:
        self.meter = meter
        self.opened_s = 0.0  # the time of the latest sample that began a block
        self._capacity_ah = float(capacity_ah)
        self._longest_s = longest_s
        self._following = False  # whether the responses are known up to the latest sample
        self._quick = self._slow = self._doubt = 0.5  # of the hysteresis
        self._filtered = (0.0,) * len(TAUS_S)
        self._start_s = self._start_doubt_c = 0.0
        self._interval_s = math.nan
        self._ripple_c2 = 0.0
        self._gains: list[float] = []
        self._direction = 0
        self._change_c = 0.0
        self._turned_s = 0.0
        self._length_s = FIRST_BLOCK_S

    def follow(self, time_s: float, current_a: float, resting: bool, after_gap: bool) -> bytes:
        """Returns the sample's inputs, with no temperature."""
        meter, c_rate = self.meter, current_a / self._capacity_ah
        direction = 0 if resting or not c_rate else 1 if c_rate > 0 else -1
        unseen = turned = after_gap or not self._following
        if unseen:
            self._bridge(time_s, c_rate, direction)
        else:
            self._count(time_s - meter.time_s, c_rate, direction)
        if unseen or direction != self._direction:
            # A drive cycle turns every few seconds: only a turn after a steady spell starts a block.
            turned = unseen or time_s - self._turned_s > self._longest_s
            self._direction, self._turned_s = direction, time_s
        if turned and not unseen and time_s - meter.time_s > SLOW_LOGGER_S:
            self._start_s = time_s
            self._start_doubt_c = float(_untimed_step_c(time_s - meter.time_s, c_rate - meter.c_rate))
        if turned or time_s - self.opened_s >= self._length_s:
            self._open_block(time_s, turned)
        if change_c := c_rate - meter.c_rate:
            self._note_reading(abs(current_a))
        meter.time_s, meter.c_rate = time_s, c_rate
        f1, f2, f3, f4, f5, f6 = self._filtered
        # fmt: off
        return _pack_inputs(
            time_s, meter.charge, meter.charge_var, meter.throughput,
            meter.zero_s, meter.held_in_s, meter.held_out_s,
            self._quick, self._slow, self._doubt, time_s - self._start_s, self._start_doubt_c,
            0.0, max(0.0 if turned else change_c * change_c, self._ripple_c2), c_rate, f1, f2, f3, f4, f5, f6,
        )
        # fmt: on

    def follow_run(self, samples: Samples) -> InputRun:
        """As `follow` for each. Only the sums that fade are rounded differently."""
        if len(samples) < LEAST_ARRAY_ROWS or not self._following:
            return self._follow_each(samples)
        meter, time_s, current_a = self.meter, np.array(samples.time_s), np.array(samples.current_a)
        inputs = np.zeros((RESPONSE_COLS.stop, len(samples)))
        inputs[Col.TIME_S] = time_s
        inputs[Col.C_RATE] = c_rate = current_a / self._capacity_ah
        interval_s, before_c = time_s - _before(meter.time_s, time_s), _before(meter.c_rate, c_rate)
        direction, change_c = np.where(samples.resting, 0.0, np.sign(c_rate)), c_rate - before_c
        turns = direction != _before(self._direction, direction)
        mean_c = np.where(turns & (interval_s < CYCLER_STEP_S), c_rate, (c_rate + before_c) / 2)
        ripple_c2 = self._count_run(inputs, interval_s, change_c, mean_c)

        turned_s = _latest(turns, time_s, self._turned_s)
        turned = turns & (time_s - _before(self._turned_s, turned_s) > self._longest_s)
        untimed = turned & (interval_s > SLOW_LOGGER_S)
        start_s = _latest(untimed, time_s, self._start_s)
        inputs[Col.SINCE_START_S] = time_s - start_s
        inputs[Col.START_DOUBT_C] = _latest(
            untimed, _untimed_step_c(interval_s, change_c), self._start_doubt_c
        )
        inputs[Col.JITTER_C2] = np.maximum(np.where(turned, 0.0, change_c * change_c), ripple_c2)
        opens = []
        for row, (row_s, turn) in enumerate(zip(samples.time_s, turned.tolist(), strict=True)):
            if turn or row_s - self.opened_s >= self._length_s:
                self._open_block(row_s, turn)
                opens.append(row)

        self._direction = int(direction[-1])
        self._turned_s, self._start_s = turned_s.item(-1), start_s.item(-1)
        last = inputs[:, -1].tolist()
        meter.totals, meter.c_rate = tuple(last[:TOTALS]), last[Col.C_RATE]
        self._quick, self._slow, self._doubt = last[_HYSTERESES]
        self._filtered, self._start_doubt_c = tuple(last[_FILTERS]), last[Col.START_DOUBT_C]
        return InputRun(inputs.T.copy(), opens, self._note_readings(np.abs(current_a) * (change_c != 0)))

    def _follow_each(self, samples: Samples) -> InputRun:
        inputs, opens, sensor_a = [], [], []
        for row, sample in enumerate(zip(samples.time_s, samples.current_a, samples.resting, strict=True)):
            inputs.append(self.follow(*sample, False))
            sensor_a.append((self.meter.least_a, self.meter.step_a))
            if self.opened_s == sample[0]:
                opens.append(row)
        return InputRun(as_table(inputs), opens, np.array(sensor_a))

    def _open_block(self, time_s: float, turned: bool) -> None:
        self.opened_s = time_s
        self._length_s = FIRST_BLOCK_S if turned else min(2 * self._length_s, self._longest_s)

    def _note_reading(self, size_a: float) -> None:
        meter = self.meter
        if 0 < size_a < meter.least_a:
            meter.least_a = size_a
        while meter.step_a and _is_between_steps(size_a, meter.step_a):
            meter.step_a = next(step_a for step_a in CURRENT_STEPS_A if step_a < meter.step_a)

    def _note_readings(self, sizes_a: Floats) -> Floats:
        meter, sensor_a = self.meter, np.empty((len(sizes_a), 2))
        sensor_a[:, 0] = np.minimum.accumulate(
            np.where(sizes_a > 0, sizes_a.clip(max=meter.least_a), meter.least_a)
        )
        sensor_a[:, 1] = meter.step_a
        row = 0
        while meter.step_a and (finer := np.flatnonzero(_is_between_steps(sizes_a[row:], meter.step_a))).size:
            row += finer.item(0)
            self._note_reading(sizes_a.item(row))
            sensor_a[row:, 1] = meter.step_a
        meter.least_a = sensor_a.item(-1, 0)
        return sensor_a

    def _count_run(self, inputs: Floats, interval_s: Floats, change_c: Floats, mean_c: Floats) -> Floats:
        """As `_count`, into `inputs`, which has a row for each Col. Returns the ripple."""
        c_rate, held, hours = inputs[Col.C_RATE], change_c == 0, interval_s / SECONDS_PER_HOUR
        before_c = _before(self._change_c, change_c)
        ripple_c2 = np.concatenate(([self._ripple_c2], np.minimum(change_c**2, before_c**2)))
        for rows in 2 ** np.arange(8):  # after 256 rows nothing is left
            ripple_c2[rows:] = np.maximum(ripple_c2[rows:], RIPPLE_KEPT**rows * ripple_c2[:-rows])
        ripple_c2 = ripple_c2[1:]
        self._ripple_c2, self._change_c = ripple_c2.item(-1), change_c.item(-1)

        inputs[Col.CHARGE] = moved = mean_c * interval_s / SECONDS_PER_HOUR
        inputs[Col.THROUGHPUT] = throughput = np.abs(moved)
        inputs[Col.CHARGE_VAR] = (
            change_c * change_c / 12 + RIPPLE_SHARE * np.maximum(-change_c * before_c, 0.0)
        ) * (hours * hours)
        inputs[Col.ZERO_S : TOTALS] = (held & np.array([c_rate == 0, c_rate > 0, c_rate < 0])) * interval_s
        totals = inputs[Col.CHARGE : TOTALS]
        totals[:, 0] += self.meter.totals[Col.CHARGE :]
        np.cumsum(totals, axis=1, out=totals)

        gains = -np.expm1(-interval_s / TAUS_S[:, None])
        inputs[_FILTERS] = filtered = fading_sums(self._filtered, 1 - gains, gains * mean_c)
        kept = np.exp(-throughput * (np.abs(mean_c) > REST_C / 4) / _CROSSING_CHARGES)
        added = (1 - kept) * (moved < 0)
        added[-1] = 0.0  # the doubt only fades
        inputs[_HYSTERESES] = fading_sums((self._quick, self._slow, self._doubt), kept, added)
        shares = np.minimum(interval_s / RESTLESS_MEMORY_S, 1.0)[None]
        restless_c2 = fading_sums(
            (self.meter.restless_c2,), 1 - shares, shares * (filtered[1] - filtered[3]) ** 2
        )
        self.meter.restless_c2 = restless_c2.item(-1)
        return ripple_c2

    def _count(self, interval_s: float, c_rate: float, direction: int) -> None:
        meter = self.meter
        change_c = c_rate - meter.c_rate
        self._ripple_c2 *= RIPPLE_KEPT
        if change_c:
            # A step came at some time in the interval. A reversal shows a ripple that the samples miss.
            hours, reversed_c2 = interval_s / SECONDS_PER_HOUR, max(-change_c * self._change_c, 0.0)
            self._ripple_c2 = max(self._ripple_c2, min(change_c * change_c, self._change_c * self._change_c))
            meter.charge_var += (change_c * change_c / 12 + RIPPLE_SHARE * reversed_c2) * (hours * hours)
        elif c_rate > 0:
            meter.held_in_s += interval_s
        elif c_rate < 0:
            meter.held_out_s += interval_s
        else:
            meter.zero_s += interval_s
        self._change_c = change_c
        instant = direction != self._direction and interval_s < CYCLER_STEP_S
        self._advance(interval_s, c_rate if instant else (c_rate + meter.c_rate) / 2)
        apart_c = self._filtered[1] - self._filtered[3]
        share = interval_s / RESTLESS_MEMORY_S if interval_s < RESTLESS_MEMORY_S else 1.0
        meter.restless_c2 += (apart_c * apart_c - meter.restless_c2) * share

    def _advance(self, interval_s: float, mean_c: float) -> None:
        if interval_s != self._interval_s:
            self._interval_s = interval_s
            self._gains = (-np.expm1(-interval_s / TAUS_S)).tolist()
        # Written out, as a loop takes four times as long.
        f1, f2, f3, f4, f5, f6 = self._filtered
        g1, g2, g3, g4, g5, g6 = self._gains
        self._filtered = (
            f1 + g1 * (mean_c - f1),
            f2 + g2 * (mean_c - f2),
            f3 + g3 * (mean_c - f3),
            f4 + g4 * (mean_c - f4),
            f5 + g5 * (mean_c - f5),
            f6 + g6 * (mean_c - f6),
        )
        moved = mean_c * interval_s / SECONDS_PER_HOUR
        throughput = abs(moved)
        self.meter.charge += moved
        self.meter.throughput += throughput
        if abs(mean_c) > REST_C / 4:
            kept, down = math.exp(-throughput / HYSTERESIS_CHARGE), 1.0 if moved < 0 else 0.0
            self._quick = down + (self._quick - down) * kept
            self._slow = down + (self._slow - down) * math.exp(-throughput / SLOW_HYSTERESIS_CHARGE)
            self._doubt *= kept

    def _bridge(self, time_s: float, c_rate: float, direction: int) -> None:
        """Guess from the currents on either side what happened unseen, and record how wrong that may be."""
        meter, following = self.meter, self._following
        self._following = True
        if math.isnan(meter.time_s):
            self._guess_past(time_s, c_rate, direction)
            return
        gap_s = time_s - meter.time_s
        related = math.exp(-gap_s / GAP_MEMORY_S)
        sides_c = max(abs(c_rate), abs(meter.c_rate))
        doubt_c = math.hypot(
            (c_rate - meter.c_rate) / 2,
            GAP_WANDER * sides_c,
            math.sqrt(meter.restless_c2),
            (1 - related) * max(sides_c, meter.strongest_c / 2, GAP_UNSEEN_C),
        )
        doubt = min(doubt_c * gap_s / SECONDS_PER_HOUR, 0.5)
        meter.charge_var += doubt**2
        self._advance(gap_s, (c_rate + meter.c_rate) / 2 * min(2 * related, 1.0))
        if doubt > 2 * HYSTERESIS_CHARGE or not following:
            self._guess_past(time_s, c_rate, direction)
        else:
            self._start_s, self._start_doubt_c = time_s, doubt_c * min(gap_s / _SLOW_TAU_S, 1.0)

    def _guess_past(self, time_s: float, c_rate: float, direction: int) -> None:
        """A current met in full flow has probably flowed for a while."""
        flowed_s = USUAL_PAST_CHARGE * SECONDS_PER_HOUR / max(abs(c_rate), REST_C)
        self._filtered = tuple((-c_rate * np.expm1(-flowed_s / TAUS_S)).tolist())
        self._start_s, self._start_doubt_c = time_s, max(0.5 * abs(c_rate), 0.05)
        down = float(direction < 0)
        self._quick, self._slow, self._doubt = (down, down, 0.15) if direction else (0.5, 0.5, 0.5)


def as_table(inputs: list[bytes]) -> Floats:
    return np.frombuffer(b"".join(inputs)).reshape(-1, RESPONSE_COLS.stop)


def _untimed_step_c(interval_s: Floats | float, change_c: Floats | float) -> Floats:
    """How wrong the responses may be, when a slow logger does not say when the current stepped."""
    return np.asarray(0.5 * np.abs(change_c) * np.minimum(interval_s / _SLOW_TAU_S, 1.0))


def _is_between_steps(size_a: Any, step_a: float) -> Any:
    """For numbers or arrays."""
    return (size_a + STEP_ROUNDING_A) % step_a > 2 * STEP_ROUNDING_A


def _before(first: float, values: Floats) -> Floats:
    """For each row, the value of the one before it."""
    return np.concatenate(([first], values[:-1]))


def _latest(chosen: Bools, values: Floats, first: float) -> Floats:
    """For each row, the value of the latest that was chosen."""
    return np.concatenate(([first], values[chosen]))[np.cumsum(chosen)]
