"""Learns the voltage sensor's noise and step from the stream."""

import itertools
import math

import numpy as np

from relaxtrack.estimation.types import Floats

RUN = 12  # readings of one cell before the next has its turn
MEMORY = 20  # runs


class VoltageNoise:
    def __init__(self) -> None:
        self.std_v = 0.001  # a common monitor, until the stream says otherwise
        self._step_v = math.inf
        self._runs = 0
        self._cell = 0
        self._misses = 0
        self._readings: list[tuple[float, float]] = []

    @property
    def step_v(self) -> float:
        """The smallest change seen. A quick ramp can hide finer ones, but not their noise."""
        return min(self._step_v, 4 * self.std_v + 0.001)

    def observe(self, c_rate: float, voltages_v: Floats) -> None:
        voltage_v = voltages_v.item(self._cell)
        if math.isnan(voltage_v):
            self._misses += 1
        else:
            self._readings.append((c_rate, voltage_v))
        if len(self._readings) == RUN:
            self._learn()
        elif self._misses < 100 * RUN:
            return
        self._readings, self._misses = [], 0
        self._cell = (self._cell + 1) % len(voltages_v)

    def _learn(self) -> None:
        rates, volts = zip(*self._readings, strict=True)
        changes = [after - before for before, after in itertools.pairwise(volts)]
        self._step_v = min([self._step_v, *(abs(change) for change in changes if abs(change) > 1e-7)])
        if max(rates) - min(rates) > 0.01 + 0.02 * abs(rates[0]):
            return  # the voltage is following the current
        bends = np.diff(changes)
        self._runs = min(self._runs + 1, MEMORY)
        std_v = min(math.sqrt(bends @ bends / (6 * len(bends))), 5 * self.std_v + 0.001)
        self.std_v += (std_v - self.std_v) / self._runs
