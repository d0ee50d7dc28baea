"""Averages samples into blocks, so that the work per sample is small and the same at any logging rate."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from relaxtrack.estimation.arrays import fill
from relaxtrack.estimation.fused.observations.inputs import TOTALS, Col, Meter
from relaxtrack.estimation.fused.observations.tracker import InputTracker, as_table
from relaxtrack.estimation.types import Bools, Floats, Sample, Samples

TYPICAL_V_PER_C = 0.1


_C_RATE, _TEMPERATURE_C = int(Col.C_RATE), int(Col.TEMPERATURE_C)
_FIRST = np.zeros(1, dtype=np.intp)


@dataclass(slots=True)  # not frozen, like Sample
class Block:
    input_row: Floats  # the mean of each Col
    voltages_v: Floats  # NaN where a cell had no reading
    readings: float  # per cell
    balancing: Bools | None
    temperatures_c: Floats | None = None  # of each cell, at its end
    leap_v: float = math.inf  # no cell has moved further since the block before, nor come or gone
    values: Sequence[float] = field(init=False)  # of those inputs: quicker for sums on single numbers

    def __post_init__(self) -> None:
        self.values = array("d", self.input_row.tobytes())  # a quarter the size of a list


class BlockBuilder:
    def __init__(self, capacity_ah: float, longest_s: float = 30.0, meter: Meter | None = None) -> None:
        self._tracker = InputTracker(capacity_ah, longest_s, meter or Meter())
        self._inputs: list[bytes] = []  # of the open block, with its samples
        self._samples: list[Sample] = []
        self._run: _BlockedRun | None = None

    @property
    def meter(self) -> Meter:
        """As of the latest sample that was taken."""
        return self._tracker.meter if self._run is None else self._run.meter()

    def add(self, sample: Sample) -> Block | None:
        """Returns the block that this sample came after, if it closes one."""
        block = self.flush() if sample.after_gap else None  # first, as the gap is judged by it too
        input_row = self._tracker.follow(
            sample.time_s, float(sample.current_a), sample.resting, sample.after_gap
        )
        if self._tracker.opened_s == sample.time_s:
            block = block or self.flush()
        self._inputs.append(input_row)
        self._samples.append(sample)
        return block

    def add_run(self, samples: Samples, start: int, stop: int) -> Iterator[tuple[int, Block]]:
        """As `add` for these rows: each block, with the row that closed it. Rows are taken as it is read."""
        if start == 0:
            self._run = _BlockedRun(self._tracker, samples)
        run = self._run
        assert run is not None and run.taken == start, "a run must be taken in order"
        meter, opens = self._tracker.meter, run.opens
        for number in range(bisect_left(opens, start), bisect_left(opens, stop)):
            row = run.taken = opens[number]
            if number and run.kept == opens[number - 1] and not self._inputs:
                block: Block | None = run.block(number - 1)
            else:  # it began before the run, or was cut short
                block = self.flush()
                run.lose_track(number)
            run.kept, run.taken = row, row + 1
            if block is not None:
                if (size_c := abs(block.values[_C_RATE])) > meter.strongest_c:
                    meter.strongest_c = size_c
                yield row, block
        run.taken = stop

    def end_run(self) -> None:
        """Once every row has been taken."""
        self._keep_run()
        self._run = None

    def flush(self) -> Block | None:
        self._keep_run()
        inputs, samples = self._inputs, self._samples
        if not inputs:
            return None
        self._inputs, self._samples = [], []
        input_row, voltages_v, readings = _average_block(
            as_table(inputs), np.array([s.voltages_v for s in samples])
        )
        input_row[_TEMPERATURE_C] = _mean_temperature_c(samples[-1].temperatures_c)
        meter = self._tracker.meter
        meter.strongest_c = max(meter.strongest_c, abs(input_row.item(_C_RATE)))
        flags = [s.balancing for s in samples if s.balancing is not None]
        return Block(
            input_row,
            voltages_v,
            readings,
            np.any(flags, axis=0) if flags else None,
            samples[-1].temperatures_c,
        )

    def _keep_run(self) -> None:
        """Moves the run's part of the open block to where `add` would have put it."""
        if (run := self._run) is not None and run.kept < run.taken:
            self._inputs.append(run.inputs[run.kept : run.taken].tobytes())
            self._samples += map(run.samples.__getitem__, range(run.kept, run.taken))
            run.kept = run.taken


class _BlockedRun:
    """The inputs are followed to the end of a run at once, so that its blocks can be averaged together."""

    def __init__(self, tracker: InputTracker, samples: Samples) -> None:
        self.samples, self.taken = samples, 0
        self.kept = 0  # the rows before this one are in a block, closed or open
        self._meter = tracker.meter
        self.inputs, self.opens, self._sensor_a = tracker.follow_run(samples)
        self._leaps_v: list[float] = []
        if len(self.opens) > 1:
            self._average()

    def block(self, number: int) -> Block:
        """From this opening to the next. Thousands made beforehand would keep the garbage collector busy."""
        input_row, flags = self._means[number], self._flags.get(number)
        celsius = self.samples.temperatures_c
        last_c = None if celsius is None else celsius[self.opens[number + 1] - 1]
        return Block(
            input_row, self._means_v[number], self._readings[number], flags, last_c, self._leaps_v[number]
        )

    def meter(self) -> Meter:
        """Its restlessness is that of the run's end. Only a gap or a snapshot reads that."""
        input_row, ahead = self.inputs[self.taken - 1].tolist(), self._meter
        sensor = self._sensor_a[self.taken - 1].tolist()
        return Meter(
            *[*input_row[:TOTALS], input_row[_C_RATE], ahead.restless_c2, ahead.strongest_c, *sensor]
        )

    def lose_track(self, number: int) -> None:
        """This block does not come after the one that it was compared with."""
        if number < len(self._leaps_v):
            self._leaps_v[number] = math.inf

    def _average(self) -> None:
        samples, opens = self.samples, np.array(self.opens)
        firsts, end, counts = opens[:-1], self.opens[-1], np.diff(opens).astype(np.float64)
        voltages_v = samples.voltages_v[:end]
        inputs = np.add.reduceat(self.inputs[:end], firsts) / counts[:, None]
        means_v = np.add.reduceat(voltages_v, firsts) / counts[:, None]
        readings = counts.tolist()
        if (unread := np.isnan(means_v)).any():
            patchy = (unread & np.logical_or.reduceat(~np.isnan(voltages_v), firsts)).any(axis=1)
            for number in np.flatnonzero(patchy | unread.all(axis=1)).tolist():
                rows = slice(*self.opens[number : number + 2])
                inputs[number], means_v[number], readings[number] = _average_block(
                    self.inputs[rows], voltages_v[rows]
                )
        celsius = samples.temperatures_c
        inputs[:, _TEMPERATURE_C] = (
            np.nan if celsius is None else celsius[opens[1:] - 1].sum(axis=1) / celsius.shape[1]
        )
        self._means, self._means_v, self._readings = inputs, means_v, readings
        self._flags: dict[int, Bools] = {}
        if samples.balancing is not None:
            bled = np.logical_or.reduceat(samples.balancing[:end], firsts)
            self._flags = {number: bled[number] for number in np.flatnonzero(bled.any(axis=1)).tolist()}
        known_v = fill(means_v).T.copy()  # a cell that comes or goes leaps by its whole voltage
        self._leaps_v = [math.inf, *np.abs(known_v[:, 1:] - known_v[:, :-1]).max(axis=0).tolist()]


def _average_block(inputs: Floats, voltages_v: Floats) -> tuple[Floats, Floats, float]:
    """Summed by reduceat, which rounds one block just as it does many."""
    rows = float(len(inputs))
    mean_v = np.add.reduceat(voltages_v, _FIRST)[0] / rows
    if _is_patchy(voltages_v, mean_v):
        return _average_patchy(inputs, voltages_v, np.ones(len(inputs)))
    return np.add.reduceat(inputs, _FIRST)[0] / rows, mean_v, rows


def average(inputs: Floats, voltages_v: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """The mean inputs and voltages of some rows, and the weight behind each voltage."""
    total = math.fsum(weights.tolist())
    shares = weights / total
    mean_v = shares.dot(voltages_v)
    if _is_patchy(voltages_v, mean_v):
        return _average_patchy(inputs, voltages_v, weights)
    return shares.dot(inputs), mean_v, total


def _is_patchy(voltages_v: Floats, mean_v: Floats) -> bool:
    """Whether a cell was read in some of these rows and not in others, or none was read."""
    unread = np.count_nonzero(np.isnan(mean_v))
    return bool(
        unread
        and (unread == len(mean_v) or np.count_nonzero(np.isnan(voltages_v)) < unread * len(voltages_v))
    )


def _average_patchy(inputs: Floats, voltages_v: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    seen = ~np.isnan(voltages_v) * weights[:, None]
    by_cell, by_row = seen.sum(axis=0), seen.sum(axis=1)
    if not by_row.any():
        return inputs.mean(axis=0), np.full(len(by_cell), np.nan), 0.0
    input_row, known_v = by_row @ inputs / by_row.sum(), fill(voltages_v)
    # A cell read in only some rows is taken to have moved with the current, and then like the others.
    level_v = TYPICAL_V_PER_C * (inputs[:, Col.C_RATE] - input_row[Col.C_RATE])
    for _ in range(4):
        mean_v = (seen * (known_v - level_v[:, None])).sum(axis=0) / np.maximum(by_cell, 1e-12)
        level_v = (seen * (known_v - mean_v)).sum(axis=1) / np.maximum(by_row, 1e-12)
    return input_row, np.where(by_cell > 0, mean_v, np.nan), float(by_cell[by_cell > 0].mean())


def _mean_temperature_c(temperatures_c: Floats | None) -> float:
    if temperatures_c is None:
        return math.nan
    if not math.isnan(total_c := float(np.add.reduce(temperatures_c))):
        return total_c / len(temperatures_c)
    known_c = temperatures_c[np.isfinite(temperatures_c)]
    return float(np.add.reduce(known_c)) / len(known_c) if len(known_c) else math.nan
