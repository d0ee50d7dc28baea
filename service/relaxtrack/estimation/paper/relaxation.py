"""Reading a rest: R1 from the step, then OCV, R2 and tau from three points of the sorted decay."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from relaxtrack.estimation.paper.constants import (
    MAX_STRETCH,
    MAX_TAU_S,
    MIN_TAU_S,
    PAPER_REST_S,
    POINT_WIDTH,
    SOLVED_RATE_ERROR,
    TAU_DRIFT,
    USUAL_NOISE_V,
    USUAL_RATE,
    USUAL_RATE_STD,
    X1_S,
)
from relaxtrack.estimation.types import Bools, Floats

_CELLS_AT_ONCE = 500  # so that their readings stay in the cache


@dataclass(frozen=True, slots=True)
class ThreePoints:
    """Arrays of (3, cells). With two readings the middle point has no weight."""

    time_s: Floats
    time_variance_s2: Floats  # of the readings averaged into each point
    voltage_v: Floats
    readings: Floats

    def decay(self, rate: Floats) -> Floats:
        """The mean of exp(-rate t) over each point's readings."""
        return np.exp(rate * (rate * self.time_variance_s2 / 2 - self.time_s))

    def line(self, rate: Floats) -> tuple[Floats, Floats, Floats]:
        """OCV, the RC voltage at time zero, and the OCV's variance per unit of noise, for a known 1/tau."""
        decay, total = self.decay(rate), np.maximum(self.readings.sum(axis=0), 1.0)
        mean_decay = (self.readings * decay).sum(axis=0) / total
        mean_v = (self.readings * self.voltage_v).sum(axis=0) / total
        weights = self.readings * (decay - mean_decay)
        spread = np.maximum((weights * (decay - mean_decay)).sum(axis=0), 1e-12)
        amplitude_v = np.maximum((weights * (self.voltage_v - mean_v)).sum(axis=0) / spread, 0.0)
        return mean_v - amplitude_v * mean_decay, amplitude_v, 1 / total + mean_decay**2 / spread


@dataclass(frozen=True, slots=True)
class Relaxation:
    """Arrays over cells. NaN for a cell with fewer than two readings after x1."""

    ocv_v: Floats
    ocv_std_v: Floats  # from the readings' noise alone
    r1_ohm: Floats
    r2_ohm: Floats  # if the RC pair had settled before the rest
    tau_s: Floats
    amplitude_v: Floats  # across the RC pair as the current stopped
    rate_std: Floats  # of 1/tau
    ocv_per_rate: Floats  # how the OCV would move with 1/tau
    level_std_v: Floats  # of the OCV, were tau known
    solved: Bools  # False where the bounded fallback was used
    points: ThreePoints

    def voltage_v(self, time_s: Floats) -> Floats:
        """The fitted decay, as (times, cells)."""
        return self.ocv_v + self.amplitude_v * np.exp(-time_s[:, None] / self.tau_s)


def fit_relaxation(
    time_s: Floats,
    voltages_v: Floats,
    before_v: ArrayLike,
    current_a: ArrayLike,
    *,
    rest_s: float = PAPER_REST_S,
    ages_s: Floats | None = None,
    noise_v: ArrayLike = USUAL_NOISE_V,
) -> Relaxation:
    """Fit the rest after a charge.

    time_s counts from when the current stopped, and voltages_v is (rows, cells), NaN where there is no
    reading. before_v and current_a are the last readings under charge. However long the rest, only its
    first rest_s are read, so that calibration and estimation mean the same by "OCV". Only a cell
    that is short of three readings by then is given longer.
    """
    rows = int(np.searchsorted(time_s, MAX_STRETCH * rest_s)) + 1
    times = time_s[:rows, None] if ages_s is None else time_s[:rows, None] - ages_s[:rows]
    volts = voltages_v[:rows]
    known = np.isfinite(volts)
    valid = (times >= 0) & (times <= MAX_STRETCH * rest_s) & (True if known.all() else known)
    in_time = np.arange(len(volts))[:, None] <= np.searchsorted(time_s, rest_s - 1e-6)
    if not in_time.all():
        valid &= in_time | ((valid & (times >= X1_S)).cumsum(axis=0) <= 3)
    noise = np.maximum(np.asarray(noise_v, dtype=np.float64), 1e-9)

    points = three_points(times, volts, valid & (times >= X1_S))
    rate, rate_std, solved = _bounded_rate(points, noise)
    ocv_v, amplitude_v, gain = points.line(rate)
    ocv_per_rate = (points.line(rate * 1.01)[0] - ocv_v) / (0.01 * rate)
    level_std_v = np.sqrt(gain) * noise
    usable = np.where(points.time_s[2] - points.time_s[0] > 1.0, 1.0, np.nan)

    # A slow logger's first reading already holds some relaxation, which is not R1's.
    first = np.broadcast_to(valid, volts.shape).argmax(axis=0), np.arange(volts.shape[1])
    relaxed_v = -amplitude_v * np.expm1(-rate * np.maximum(np.broadcast_to(times, volts.shape)[first], 0.0))
    step_v = np.maximum(np.asarray(before_v) - volts[first] - relaxed_v, 0.0)
    return Relaxation(
        ocv_v=ocv_v * usable,
        ocv_std_v=np.hypot(level_std_v, ocv_per_rate * rate_std) * usable,
        r1_ohm=step_v / np.asarray(current_a) * usable,
        r2_ohm=amplitude_v / np.asarray(current_a) * usable,
        tau_s=usable / rate,
        amplitude_v=amplitude_v * usable,
        rate_std=rate_std,
        ocv_per_rate=ocv_per_rate,
        level_std_v=level_std_v,
        solved=solved,
        points=points,
    )


def share_tau(first: Relaxation, second: Relaxation) -> tuple[Relaxation, Relaxation, Floats]:
    """Two rests refitted with as much of their difference in tau as stands out from the noise.

    Most of an OCV's noise comes through tau, so this steadies the difference between the two OCVs,
    whose standard deviation is returned with them.
    """
    gap, noise = 1 / second.tau_s - 1 / first.tau_s, first.rate_std**2 + second.rate_std**2
    expected = (TAU_DRIFT / first.tau_s) ** 2
    excess = gap * noise / (noise + expected)
    share = first.rate_std**2 / noise
    common_std = first.rate_std * second.rate_std / np.sqrt(noise)
    variance = (
        first.level_std_v**2
        + second.level_std_v**2
        + np.abs(first.ocv_per_rate * second.ocv_per_rate) * noise * expected / (noise + expected)
        + ((first.ocv_per_rate - second.ocv_per_rate) * common_std) ** 2
    )
    return _retuned(first, excess * share), _retuned(second, excess * (share - 1)), np.sqrt(variance)


def _retuned(fit: Relaxation, rate_change: Floats) -> Relaxation:
    """A cell that missed the other rest keeps its fit."""
    rate = 1 / fit.tau_s + np.nan_to_num(rate_change)
    ocv_v, amplitude_v, _ = fit.points.line(rate)
    r2_ohm = fit.r2_ohm * amplitude_v / np.maximum(fit.amplitude_v, 1e-12)
    return replace(fit, ocv_v=ocv_v, amplitude_v=amplitude_v, r2_ohm=r2_ohm, tau_s=1 / rate)


def sorting_filter(voltages_v: Floats, valid: Bools) -> Floats:
    """Each cell's valid readings in falling order, in the same rows as before. The others become 0."""
    if valid.shape[1] == 1:
        ordered, rows = np.zeros(voltages_v.shape), np.flatnonzero(valid)
        for start in range(0, voltages_v.shape[1], _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            by_cell = np.ascontiguousarray(voltages_v[rows, cells].T)
            by_cell.sort()
            ordered[rows[::-1], cells] = by_cell.T
        return ordered
    falling = -np.sort(np.where(valid, -voltages_v, np.inf), axis=0)
    return np.where(valid, np.take_along_axis(falling, np.maximum(valid.cumsum(axis=0) - 1, 0), axis=0), 0.0)


def three_points(times_s: Floats, voltages_v: Floats, valid: Bools) -> ThreePoints:
    """The first, middle and last readings, each with its neighbours.

    Equally wide means of an exponential fall by the same ratio as single readings do, so the closed
    form holds for them, with a fraction of the noise.
    """
    ordered = sorting_filter(voltages_v, valid)
    times = np.where(valid, times_s, 0.0)
    last = times.max(axis=0)
    first = np.where(valid, times, last).min(axis=0)
    width = (last - first) * POINT_WIDTH + 1e-6
    early, late = valid & (times <= first + width), valid & (times >= last - width)
    inner = valid & ~early & ~late
    off_centre = np.where(inner, np.abs(times - (first + last) / 2), np.inf)
    middle = inner & (off_centre <= np.maximum(width / 2, off_centre.min(axis=0) + 1e-6))
    masks = np.array([early, middle, late], dtype=np.float64)
    readings = masks.sum(axis=1)
    masks /= np.maximum(readings, 1.0)[:, None]
    time_s, squares, voltage_v = (np.einsum("krc,rc->kc", masks, x) for x in (times, times**2, ordered))
    return ThreePoints(*np.broadcast_arrays(time_s, squares - time_s**2, voltage_v, readings))


def _bounded_rate(points: ThreePoints, noise_v: Floats) -> tuple[Floats, Floats, Bools]:
    """1/tau and its spread. Where the points hardly fix it, it leans on a usual value within bounds."""
    y1, y2, y3 = points.voltage_v
    falls = (y1 > y2) & (y2 > y3) & (points.readings[1] > 0)
    early_v, late_v = (np.where(falls, np.maximum(drop, 1e-12), 1.0) for drop in (y1 - y2, y2 - y3))
    early_s, late_s = np.where(falls, np.maximum(np.diff(points.time_s, axis=0), 1e-3), 1.0)
    rate = _solve_rate(np.log(early_v / late_v), early_s, late_s, points)

    n1, n2, n3 = np.maximum(points.readings, 1.0)
    ratio_variance = 1 / (n1 * early_v**2) + (1 / early_v + 1 / late_v) ** 2 / n2 + 1 / (n3 * late_v**2)
    rate_std = noise_v * np.sqrt(ratio_variance) * 2 / (early_s + late_s)
    solved = falls & (rate > 1 / MAX_TAU_S) & (rate < 1 / MIN_TAU_S) & (rate_std < SOLVED_RATE_ERROR * rate)
    trust = np.where(solved, 1.0, falls * USUAL_RATE_STD**2 / (USUAL_RATE_STD**2 + rate_std**2))
    bounded = np.clip(USUAL_RATE + trust * (rate - USUAL_RATE), 1 / MAX_TAU_S, 1 / MIN_TAU_S)
    fallback_std = np.maximum(USUAL_RATE_STD * np.sqrt(1 - trust), SOLVED_RATE_ERROR * bounded)
    return bounded, np.where(solved, rate_std, fallback_std), solved


def _solve_rate(log_ratio: Floats, early_s: Floats, late_s: Floats, points: ThreePoints) -> Floats:
    """The paper's tau = x_d / ln((y1 - y2) / (y2 - y3)), then Newton steps if the spacing is uneven."""
    rate = (log_ratio - np.log(early_s / late_s)) * 2 / (early_s + late_s)
    for _ in range(3):
        rate = np.clip(rate, 0.5 / MAX_TAU_S, 1.5 / MIN_TAU_S)
        e1, e2, e3 = points.decay(rate)
        miss = log_ratio - np.log(np.maximum(e1 - e2, 1e-30) / np.maximum(e2 - e3, 1e-30))
        rate = rate + miss / (early_s / -np.expm1(-rate * early_s) - late_s / np.expm1(rate * late_s))
    return np.asarray(rate)
