"""The recent past of a string, averaged into a fixed number of bins whatever the logging rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxtrack.estimation.paper.constants import FILTER_TAUS_S, REST_BINS, SETTLING_S, SPAN_BINS, SPAN_SOC
from relaxtrack.estimation.types import Bools, Floats, Sample


@dataclass(frozen=True, slots=True)
class Rows:
    """Bin means, oldest first."""

    time_s: Floats
    charge_ah: Floats
    current_a: Floats
    filtered_a: Floats  # (rows, FILTER_TAUS_S)
    readings: Floats
    voltages_v: Floats  # (rows, cells), NaN where a cell had no reading
    ages_s: Floats | None  # how long before time_s each cell's readings lie; None if all at time_s

    def take(self, keep: Bools) -> "Rows":
        shared = (self.time_s, self.charge_ah, self.current_a, self.filtered_a, self.readings)
        time_s, charge_ah, current_a, filtered_a, readings = (x[keep] for x in shared)
        ages_s = None if self.ages_s is None else self.ages_s[keep].astype(np.float64)
        voltages_v = self.voltages_v[keep].astype(np.float64)
        return Rows(time_s, charge_ah, current_a, filtered_a, readings, voltages_v, ages_s)


class Bins:
    """A ring of the latest bins, and the one being filled."""

    def __init__(self, rows: int, cells: int) -> None:
        self._shared = np.zeros((rows, 4 + FILTER_TAUS_S.size))
        self._volts, self._ages_s = np.zeros((2, rows, cells), dtype=np.float32)
        self._sum_v, self._missed, self._sum_s = np.zeros((3, cells))
        self._sum_shared = np.zeros(self._shared.shape[1])
        self._closed = 0
        self._ragged = False

    def add(self, shared: Floats, volts: Floats, known: Bools | None, ages_s: Floats | None) -> None:
        """shared is 1, time, charge, current and the filtered currents; known is None if all are."""
        self._sum_shared += shared
        self._sum_v += volts
        if known is not None:
            # Kept as the departure from a full set of fresh readings, so that those cost nothing.
            self._missed += ~known
            self._sum_s += np.where(known, 0.0 if ages_s is None else ages_s, shared[1])
            self._ragged = True

    def close(self) -> None:
        count, total_s = self._sum_shared[:2].tolist()
        if not count:
            return
        row = self._closed % len(self._shared)
        self._closed += 1
        self._shared[row] = self._sum_shared / count
        self._shared[row, 0] = count
        if self._ragged:
            readings = np.where(self._missed < count, count - self._missed, np.nan)
            self._volts[row] = self._sum_v / readings
            self._ages_s[row] = np.nan_to_num(total_s / count - (total_s - self._sum_s) / readings)
            self._missed[:] = self._sum_s[:] = 0.0
        else:
            self._volts[row], self._ages_s[row] = self._sum_v / count, 0.0
        self._sum_v[:] = self._sum_shared[:] = 0.0
        self._ragged = False

    def clear(self) -> None:
        self.close()
        self._closed = 0

    def forget(self, cells: Bools) -> None:
        self.close()
        self._volts[:, cells] = np.nan

    def rows(self) -> Rows:
        """In single precision, until the few that are wanted are taken."""
        self.close()
        order = np.arange(max(self._closed - len(self._shared), 0), self._closed) % len(self._shared)
        shared, ages_s = self._shared[order], self._ages_s[order]
        readings, time_s, charge_ah, current_a = shared[:, :4].T
        by_cell: tuple[Any, Any] = self._volts[order], ages_s if ages_s.any() else None
        return Rows(time_s, charge_ah, current_a, shared[:, 4:], readings, *by_cell)


class RecentHistory:
    """Bins by time, which hold a rest, and bins by charge, which hold the rise before it."""

    def __init__(self, cells: int, capacity_ah: float, rest_s: float) -> None:
        self.by_time, self.by_charge = Bins(2 * REST_BINS, cells), Bins(SPAN_BINS + 6, cells)
        self.charge_ah = self.current_a = 0.0
        self.time_s = self.dt_s = math.nan
        self.step_v = self.noise_v = math.nan  # the monitor's
        self.loaded_s = -math.inf  # when current last flowed in a break
        self._capacity_ah, self._bin_s = capacity_ah, rest_s / REST_BINS
        self._shared = np.ones(4 + FILTER_TAUS_S.size)
        self._filtered_a = self._shared[4:]
        self._kept = np.zeros(FILTER_TAUS_S.size)
        self._close_at_s = self._close_at_ah = self._settled_at_s = -math.inf
        self._span_from_ah = self.span_from_s = math.inf
        self._interrupted = False

    @property
    def span_soc(self) -> float:
        """How much unbroken charge there is to measure a slope on."""
        return max(self.charge_ah - self._span_from_ah, 0.0) / self._capacity_ah

    def restart_span(self) -> None:
        self.by_charge.clear()
        self._span_from_ah = math.inf

    def add(self, sample: Sample) -> None:
        time_s, self.step_v, self.noise_v = sample.time_s, sample.resolution_v, sample.noise_v
        stopped, self._interrupted = sample.interrupted and not self._interrupted, sample.interrupted
        if sample.interrupted and not sample.resting:
            self.loaded_s = time_s
        self._advance(sample)
        volts, known = sample.voltages_v, None
        if sample.ages_s is not None or math.isnan(volts.sum()):
            known = np.isfinite(volts)
            volts = np.where(known, volts, 0.0)
        if stopped or time_s >= self._close_at_s:
            self.by_time.close()
            # The first reading of a rest stays on its own: R1 is read from it.
            self._close_at_s = time_s if stopped else time_s + self._bin_s - 1e-6
        self.by_time.add(self._shared, volts, known, sample.ages_s)
        if stopped or self.charge_ah >= self._close_at_ah:
            self.by_charge.close()
            self._close_at_ah = self.charge_ah + self._capacity_ah * SPAN_SOC / SPAN_BINS
        if (
            sample.current_a > 0
            and not (sample.resting or sample.interrupted)
            and time_s >= self._settled_at_s
        ):
            if self._span_from_ah == math.inf:
                self._span_from_ah, self.span_from_s = self.charge_ah, time_s
                self._close_at_ah = self.charge_ah + self._capacity_ah * SPAN_SOC / SPAN_BINS
            self.by_charge.add(self._shared, volts, known, sample.ages_s)

    def _advance(self, sample: Sample) -> None:
        dt_s, current_a = sample.time_s - self.time_s, sample.current_a
        if sample.after_gap or not dt_s > 0:
            self.by_time.clear()
            self.restart_span()
            self._filtered_a[:], self.current_a = 0.0, 0.0
        else:
            if dt_s != self.dt_s:
                self.dt_s, self._kept = dt_s, np.exp(-dt_s / FILTER_TAUS_S)
            self._filtered_a[:] = current_a + (self._filtered_a - current_a) * self._kept
            self.charge_ah += current_a * dt_s / 3600
        if current_a > 2 * self.current_a and current_a > 2 * self._filtered_a[0]:
            self._settled_at_s = sample.time_s + SETTLING_S
        discharging = self._filtered_a[0] < 0 and current_a < 0 and not (sample.resting or sample.interrupted)
        if discharging and self._span_from_ah < math.inf:
            self.restart_span()
        self.time_s, self.current_a = sample.time_s, current_a
        self._shared[1:4] = sample.time_s, self.charge_ah, current_a
