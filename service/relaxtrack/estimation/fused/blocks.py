"""Averages samples into blocks, so that the work per sample is small and the same at any logging rate."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from relaxtrack.estimation.fused.dynamics import HYSTERESIS_CHARGE, RESPONSES, SECONDS_PER_HOUR, TAUS_S
from relaxtrack.estimation.types import Bools, Floats, Sample

REST_C = 0.015  # below this a current may be only the sensor's offset
FIRST_BLOCK_S = 4.0  # blocks start short after a step, to resolve the transient
SLOW_LOGGER_S = 12.0
GAP_DOUBT_C = 0.3  # the current that may have flowed unseen
TYPICAL_V_PER_C = 0.1
USUAL_PAST_CHARGE = 0.25


class Col(IntEnum):
    """The columns of a block's drive: all that the string's cells have in common."""

    TIME_S = 0
    CHARGE = 1  # counted since the stream began
    CHARGE_VAR = 2  # of that count, from gaps
    HYSTERESIS = 3  # 0 after charging, 1 after discharging
    HYSTERESIS_DOUBT = 4
    SINCE_START_S = 5  # since the responses were last guessed rather than followed
    START_DOUBT_C = 6  # how wrong that guess may have been
    TEMPERATURE_C = 7
    JITTER_C2 = 8  # the squared change in current from one sample to the next
    C_RATE = 9  # the first of the responses


RESPONSE_COLS = slice(Col.C_RATE, Col.C_RATE + RESPONSES)


@dataclass(frozen=True, slots=True)
class Block:
    drive: Floats  # the mean of each Col
    voltages_v: Floats  # NaN where a cell had no reading
    readings: float  # per cell
    balancing: Bools | None


class BlockBuilder:
    def __init__(self, capacity_ah: float, longest_s: float = 30.0) -> None:
        self._capacity_ah = capacity_ah
        self._longest_s = longest_s
        self.offset_c = 0.0  # taken off the measured current
        self.time_s = math.nan
        self.c_rate = 0.0
        self.charge = 0.0
        self.charge_var = 0.0
        self._hysteresis = (0.5, 0.5)  # and its doubt
        self._filtered = [0.0] * len(TAUS_S)
        self._start = (0.0, 0.0)  # time, doubt
        self._interval_s = math.nan
        self._gains: list[float] = []
        self._direction = 0
        self._strongest_c = 0.0  # that has flowed for a block
        self._turned_s = 0.0
        self._opened_s = 0.0
        self._length_s = FIRST_BLOCK_S
        self._rows: list[tuple[float, ...]] = []
        self._samples: list[Sample] = []

    def add(self, sample: Sample) -> Block | None:
        """Returns the block that this sample came after, if it closes one."""
        time_s = sample.time_s
        c_rate = float(sample.current_a / self._capacity_ah - self.offset_c)
        direction = (c_rate > REST_C) - (c_rate < -REST_C)
        unseen = sample.after_gap or math.isnan(self.time_s)
        # A drive cycle turns every few seconds: only a turn after a steady spell starts a block.
        turned = unseen or (direction != self._direction and time_s - self._turned_s > self._longest_s)
        block = None
        if turned or time_s - self._opened_s >= self._length_s:
            block = self.flush()
            self._opened_s = time_s
            self._length_s = FIRST_BLOCK_S if turned else min(2 * self._length_s, self._longest_s)
        if unseen:
            self._bridge(time_s, c_rate, direction)
        else:
            self._advance(time_s - self.time_s, c_rate, direction)
            if turned and time_s - self.time_s > SLOW_LOGGER_S:
                self._doubt_step(time_s, abs(c_rate - self.c_rate))
        if unseen or direction != self._direction:
            self._direction, self._turned_s = direction, time_s
        jitter = 0.0 if turned else (c_rate - self.c_rate) ** 2
        self.time_s, self.c_rate = time_s, c_rate
        since_start_s, doubt_c = time_s - self._start[0], self._start[1]
        counted = (time_s, self.charge, self.charge_var)
        self._rows.append(
            (*counted, *self._hysteresis, since_start_s, doubt_c, 0, jitter, c_rate, *self._filtered)
        )
        self._samples.append(sample)
        return block

    def recount(self, extra_offset_c: float) -> None:
        self.offset_c += extra_offset_c
        self.c_rate -= extra_offset_c
        self._filtered = [response - extra_offset_c for response in self._filtered]

    def resume_after(self, time_s: float) -> None:
        """The stream was last seen at time_s, by another process."""
        self.time_s = time_s

    def flush(self) -> Block | None:
        rows, samples = self._rows, self._samples
        if not rows:
            return None
        self._rows, self._samples = [], []
        drive, voltages_v, readings = _average(np.array(rows), np.array([s.voltages_v for s in samples]))
        self._strongest_c = max(self._strongest_c, abs(drive.item(Col.C_RATE)))
        drive[Col.TEMPERATURE_C] = _mean_temperature_c(samples[-1].temperatures_c)
        flags = [s.balancing for s in samples if s.balancing is not None]
        return Block(drive, voltages_v, readings, np.any(flags, axis=0) if flags else None)

    def _advance(self, interval_s: float, c_rate: float, direction: int) -> None:
        if interval_s != self._interval_s:
            self._interval_s = interval_s
            self._gains = (-np.expm1(-interval_s / TAUS_S)).tolist()
        # Cyclers log the last moment of each step, so a new current holds from the previous row on.
        mean_c = (c_rate + self.c_rate) / 2 if direction == self._direction else c_rate
        self._filtered = [
            x + gain * (mean_c - x) for x, gain in zip(self._filtered, self._gains, strict=True)
        ]
        moved = mean_c * interval_s / SECONDS_PER_HOUR
        self.charge += moved
        if direction:
            kept = math.exp(-abs(moved) / HYSTERESIS_CHARGE)
            state, doubt = self._hysteresis
            self._hysteresis = (state * kept + (moved < 0) * (1 - kept), doubt * kept)

    def _doubt_step(self, time_s: float, step_c: float) -> None:
        """A slow logger does not say when in its interval the current stepped."""
        interval_s = time_s - self.time_s
        self.charge_var += (step_c * interval_s / SECONDS_PER_HOUR) ** 2 / 12
        self._start = (time_s, 0.5 * step_c * min(interval_s / TAUS_S[2], 1.0))

    def _bridge(self, time_s: float, c_rate: float, direction: int) -> None:
        """Guess what happened unseen, and record how wrong that may be."""
        if math.isnan(self.time_s):
            self._guess_past(time_s, c_rate, direction)
            return
        gap_s = time_s - self.time_s
        doubt_c = max(abs(c_rate), abs(self.c_rate), self._strongest_c / 2, GAP_DOUBT_C)
        if direction != self._direction:  # something happened in between, and it may have been anything
            doubt_c *= 2
        doubt = min(doubt_c * gap_s / SECONDS_PER_HOUR, 1.0)
        self.charge_var += doubt**2
        if doubt < HYSTERESIS_CHARGE:
            self._advance(gap_s, c_rate, direction)
        else:
            self._guess_past(time_s, c_rate, direction)
        self._start = (time_s, doubt_c * min(gap_s / TAUS_S[2], 1.0))

    def _guess_past(self, time_s: float, c_rate: float, direction: int) -> None:
        """A current met in full flow has probably flowed for a while."""
        flowed_s = USUAL_PAST_CHARGE * SECONDS_PER_HOUR / max(abs(c_rate), REST_C)
        self._filtered = (-c_rate * np.expm1(-flowed_s / TAUS_S)).tolist()
        self._start = (time_s, max(0.2 * abs(c_rate), 0.05))
        self._hysteresis = (float(direction < 0), 0.15) if direction else (0.5, 0.5)


def forgotten_c(drives: Floats) -> Floats:
    """How wrong each filter may still be, from having been guessed at the start or after a gap."""
    return np.asarray(
        np.exp(-drives[..., Col.SINCE_START_S, None] / TAUS_S) * drives[..., Col.START_DOUBT_C, None]
    )


def _average(drives: Floats, voltages_v: Floats) -> tuple[Floats, Floats, float]:
    mean_v = voltages_v.sum(axis=0) / len(drives)
    if not math.isnan(mean_v.sum()):
        return drives.sum(axis=0) / len(drives), mean_v, float(len(drives))
    seen = ~np.isnan(voltages_v)
    counts, weights = seen.sum(axis=0), seen.sum(axis=1)
    if not weights.any():
        return drives.mean(axis=0), mean_v, 0.0
    drive = weights @ drives / weights.sum()
    # Cells read in turn may have met other currents than the block's mean.
    level_v = voltages_v - TYPICAL_V_PER_C * (drives[:, Col.C_RATE] - drive[Col.C_RATE])[:, None]
    total_v = np.where(seen, level_v, 0.0).sum(axis=0)
    return drive, total_v / np.where(counts, counts, np.nan), float(counts[counts > 0].mean())


def _mean_temperature_c(temperatures_c: Floats | None) -> float:
    known = () if temperatures_c is None else temperatures_c[np.isfinite(temperatures_c)]
    return float(np.sum(known) / len(known)) if len(known) else math.nan
