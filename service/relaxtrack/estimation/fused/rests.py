"""The latest rest, read as the paper reads one, for the circuit values that go out with an estimate."""

from collections import deque
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.fused.observations.blocks import Block
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.paper.relaxation import fit_relaxation
from relaxtrack.estimation.types import Floats, RestCurve, Sample, Samples


class _Row(NamedTuple):
    time_s: float
    current_a: float
    voltages_v: Floats


class RestReader:
    def __init__(self, cells: int, rest_s: float) -> None:
        self._cells, self._rest_s = cells, rest_s
        self._blocks: deque[Block] = deque(maxlen=16)
        self._latest: Sample | _Row | None = None
        self._before_drop: Sample | _Row | None = None
        self.clear()

    def clear(self) -> None:
        self.circuit: Floats = np.full((4, self._cells), np.nan)  # OCV, R1, R2, tau
        self.curve: RestCurve | None = None
        self.c_rate = 0.0  # what the sensor read during the rest

    def observe(self, sample: Sample, closed: Block | None) -> None:
        latest, self._latest = self._latest, sample
        if latest is not None and self._is_drop(latest.time_s, latest.current_a, sample.current_a):
            self._before_drop = latest
        self.add(closed)

    def observe_run(self, samples: Samples, start: int, stop: int) -> None:
        """The blocks are left to `add`."""
        times_s, currents_a, voltages_v = samples.time_s, samples.current_a, samples.voltages_v
        if (latest := self._latest) and self._is_drop(latest.time_s, latest.current_a, currents_a[start]):
            self._before_drop = latest
        for row in range(start, stop - 1):
            if currents_a[row] > currents_a[row + 1] and self._is_drop(
                times_s[row], currents_a[row], currents_a[row + 1]
            ):
                self._before_drop = _Row(times_s[row], currents_a[row], voltages_v[row])
        self._latest = _Row(times_s[stop - 1], currents_a[stop - 1], voltages_v[stop - 1])

    def _is_drop(self, time_s: float, from_a: float, to_a: float) -> bool:
        before = self._before_drop
        # A ramp drops several times, and the sensor's noise at rest drops all the time.
        return 0 < from_a > 2 * to_a and (
            before is None or from_a > before.current_a / 2 or time_s > before.time_s + 300
        )

    def add(self, block: Block | None) -> None:
        if block is not None and block.readings:
            self._blocks.append(block)

    def read(self, start_s: float, noise_v: float, circuit: bool) -> None:
        resting = [block for block in self._blocks if block.input_row[Col.TIME_S] > start_s]
        before = self._before_drop
        if len(resting) < 2 or before is None or before.time_s < start_s - 300:
            return
        self.c_rate = float(resting[-1].input_row[Col.C_RATE])
        if not circuit:
            return
        charging = [block for block in self._blocks if block.input_row[Col.TIME_S] <= start_s]
        before_v = before.voltages_v
        for block in reversed(charging[-3:]):
            before_v = np.where(np.isnan(before_v), block.voltages_v, before_v)
        time_s = np.array([block.input_row[Col.TIME_S] for block in resting]) - start_s
        voltages_v = np.array([block.voltages_v for block in resting])
        noise_v /= np.sqrt(resting[-2].readings)
        fit = fit_relaxation(
            time_s, voltages_v, before_v, before.current_a, rest_s=self._rest_s, noise_v=noise_v
        )
        self.circuit = np.array([fit.ocv_v, fit.r1_ohm, fit.r2_ohm, fit.tau_s])
        self.curve = RestCurve(time_s, voltages_v, fit.voltage_v(time_s))
