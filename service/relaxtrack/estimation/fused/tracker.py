"""Every cell's SOC between estimates: counted charge, kept honest by the voltage in a Kalman filter.

Besides SOC each cell has three states. The curve's error is one, so that a day of readings at one SOC
counts as one reading. The others make the count wrong: an offset in the current (the sensor's, or the
cell's own leak) and an error in the capacity.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import clip, fill
from relaxtrack.estimation.fused.blocks import RESPONSE_COLS, Block, Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.fused.model import USUAL_SOH, CellModel
from relaxtrack.estimation.fused.voltmeter import Comparison, Voltmeter
from relaxtrack.estimation.types import Bools, Floats, from_json, to_json

SOC, CURVE, OFFSET, CAPACITY = range(4)  # CURVE is in standard deviations of the curve's error
STATES = 4
USUAL_SOH_STD = 0.1
LOST_STD = 0.3
ANCHORED_STD = 0.08  # a vaguer SOC came from single readings, which a whole charge always betters
OFFSET_STD_C, OFFSET_DRIFT_C = 0.003, 0.0002  # the drift is per root of days
MAX_OFFSET_C = 0.1
COUNT_STD = 0.003  # per root of capacities moved
BALANCING_C = 0.02  # a usual bleed
CURVE_MEMORY_SOC, CURVE_MEMORY_S = 0.15, 3 * 86400.0
LOAD_MEMORY_S = 600.0  # blocks closer than this share their overpotential error
LIGHT_LOAD_C = 0.2
WHITE_V = 0.0005
CONTRADICTION_STDS = 3.5


class Tracker:
    def __init__(self, model: CellModel, cells: int) -> None:
        self._meter = Voltmeter(model, cells)
        self._state = np.zeros((STATES, cells))
        self._covariance = np.zeros((STATES, STATES, cells))
        self._known = np.zeros(cells, dtype=bool)
        # Until a cell is measured it is taken to be like those that were calibrated on.
        self._guessed_soh = min(max(sum(model.soh_range) / 2, 0.85), 1.0)
        self._soh, self._soh_std = np.full(cells, self._guessed_soh), np.full(cells, USUAL_SOH_STD)
        self._drive: Floats | None = None
        self.offset_c = 0.0  # what the cells' offsets have in common, and so the sensor's
        self.forget(~self._known)

    @property
    def offset_std_c(self) -> float:
        return math.sqrt(self._covariance[OFFSET, OFFSET].min())

    @property
    def resistance_scale(self) -> Floats:
        return self._meter.resistance_scale

    def soc(self, charge: float, charge_var: float) -> tuple[Floats, Floats]:
        """SOC and its spread when the count stands at `charge`. NaN until a cell's voltage has been seen."""
        moved, gap_var = (0.0, 0.0)
        if self._drive is not None:
            moved, gap_var = charge - self._drive[Col.CHARGE], charge_var - self._drive[Col.CHARGE_VAR]
        hide = np.where(self._known, 1.0, np.nan)
        soc = clip(self._state[SOC] + moved / self._soh, 0.0, 1.0)
        spread = np.sqrt(self._covariance[SOC, SOC] + max(gap_var, 0.0) / self._soh**2)
        return soc * hide, np.minimum(spread, LOST_STD) * hide

    def update(self, block: Block) -> tuple[Floats, Floats]:
        """Returns the SOC, and its spread, that this block's voltage gives by itself."""
        elapsed_s = self._predict(block)
        seen = self._compare(block)
        reading, spread = self._meter.read_soc(seen, self._state[SOC], self._soh)
        soc_std = np.sqrt(self._covariance[SOC, SOC])
        # The filter only takes small steps. When it is lost or contradicted, start again from the voltage.
        contradicted = np.abs(reading - self._state[SOC]) > CONTRADICTION_STDS * np.hypot(soc_std, spread)
        bettered = (soc_std > np.maximum(2 * spread, 0.03)) & (spread < ANCHORED_STD)
        fresh = ~np.isnan(reading) & (~self._known | contradicted | bettered)
        for _ in range(2 * fresh.any()):  # twice, as the overpotential depends on the SOC
            self._restart(fresh & ~np.isnan(reading), reading, 1.2 * spread)
            seen = self._compare(block)
            reading, spread = self._meter.read_soc(seen, self._state[SOC], self._soh)
        self._meter.learn_resistance(seen, fresh | ~self._known)
        # Under a steady current an unknown resistance passes for SOC, however long it is watched.
        telling = (self._meter.steps[1] > 0) | (abs(seen.load) < LIGHT_LOAD_C)
        self._correct(seen, elapsed_s, self._known & telling & ~np.isnan(reading))
        return reading, spread

    def set_health(self, soh: Floats, soh_std: Floats) -> None:
        soh, soh_std = fill(soh, self._guessed_soh), fill(soh_std, USUAL_SOH_STD)
        changed = (soh != self._soh) | (soh_std != self._soh_std)
        self._soh, self._soh_std = soh, soh_std
        self._reset(CAPACITY, changed, 0.0, soh_std / soh)

    def set_offset(self, offset_c: float, std_c: float) -> None:
        self.offset_c = offset_c
        self._reset(OFFSET, np.ones_like(self._known), 0.0, std_c)

    def adopt(self, soc: Floats, soc_std: Floats, trusted: Bools) -> None:
        """Take a fit of the whole charge, as of the latest block. It has seen the same readings as the
        filter, so one of the two is kept rather than both combined."""
        own_std = np.sqrt(self._covariance[SOC, SOC])
        apart = np.abs(soc - self._state[SOC]) > 2 * np.hypot(soc_std, own_std)
        adrift = ~np.isnan(soc) & (own_std > ANCHORED_STD)
        better = adrift | (soc_std < own_std) | (trusted & (apart | (soc_std < 2 * own_std)))
        self._meter.follow(np.where(better, np.nan, 0.0))
        self._restart(better, soc, soc_std)

    def forget(self, cells: Bools) -> None:
        self._known &= ~cells
        self._meter.steps[:, cells] = 0.0
        starts = ((0.5, LOST_STD), (0.0, 1.0), (0.0, OFFSET_STD_C), (0.0, USUAL_SOH_STD / USUAL_SOH))
        for index, (value, std) in enumerate(starts):
            self._reset(index, cells, value, std)

    def _compare(self, block: Block) -> Comparison:
        soc_std = np.sqrt(self._covariance[SOC, SOC])
        return self._meter.compare(block, self._state[SOC], soc_std, self._soh, self._soh_std)

    def _restart(self, cells: Bools, soc: Floats, soc_std: Floats) -> None:
        self._reset(SOC, cells, soc, soc_std)
        self._reset(CURVE, cells, 0.0, 1.0)
        self._known |= cells

    def _reset(self, index: int, cells: Bools, value: Floats | float, std: Floats | float) -> None:
        variance = np.where(cells, np.square(std), self._covariance[index, index])
        self._state[index] = np.where(cells, value, self._state[index])
        self._covariance[index] *= ~cells
        self._covariance[:, index] *= ~cells
        self._covariance[index, index] = variance

    def _predict(self, block: Block) -> float:
        previous, self._drive = self._drive, block.drive
        if previous is None:
            return LOAD_MEMORY_S
        elapsed_s, charge, gap_var = (block.drive - previous)[: Col.CHARGE_VAR + 1].tolist()
        state, covariance = self._state, self._covariance
        per_offset, moved = -min(elapsed_s, 86400.0) / SECONDS_PER_HOUR / self._soh, charge / self._soh
        state[SOC] += moved + per_offset * state[OFFSET] + moved * state[CAPACITY]
        kept = math.exp(
            -abs(charge) / CURVE_MEMORY_SOC - elapsed_s / CURVE_MEMORY_S - math.sqrt(max(gap_var, 0))
        )
        state[CURVE] *= kept
        for side in (covariance, covariance.transpose(1, 0, 2)):
            side[SOC] += per_offset * side[OFFSET] + moved * side[CAPACITY]
            side[CURVE] *= kept
        covariance[SOC, SOC] += (max(gap_var, 0.0) + COUNT_STD**2 * abs(charge)) / self._soh**2
        covariance[CURVE, CURVE] += 1 - kept**2
        covariance[OFFSET, OFFSET] += OFFSET_DRIFT_C**2 * min(elapsed_s / 86400.0, 100.0)
        if block.balancing is not None:  # an unknown current, which stays the same for an hour or so
            covariance[SOC, SOC] += block.balancing * BALANCING_C**2 * -per_offset
        state[SOC] = clip(state[SOC], -0.03, 1.03)
        lost = covariance[SOC, SOC] > 1.0
        if lost.any():
            self._reset(SOC, lost, state[SOC], 2 * LOST_STD)
        return max(float(elapsed_s), 1e-3)

    def _correct(self, seen: Comparison, elapsed_s: float, cells: Bools) -> None:
        state, covariance = self._state, self._covariance
        curve_v = np.hypot(seen.curve_std_v, seen.slope_v * self._meter.shift_std(state[SOC]))
        shared = covariance[:, SOC] * seen.slope_v + covariance[:, CURVE] * curve_v
        noise_v2 = (seen.load_std_v**2 + WHITE_V**2) * max(LOAD_MEMORY_S / elapsed_s, 1.0)
        variance = shared[SOC] * seen.slope_v + shared[CURVE] * curve_v + noise_v2
        innovation_v = np.where(cells, seen.residual_v - state[CURVE] * curve_v, 0.0)
        # A surprise counts for less, in case it is the reading that is wrong.
        gain = shared * (cells / np.maximum(variance, innovation_v**2 / 9))
        state += gain * innovation_v
        covariance -= gain[:, None] * shared
        self._meter.follow(gain[SOC] * innovation_v * seen.slope_v)
        state[CAPACITY] = clip(state[CAPACITY], -0.4, 1.0)
        common = float(np.sort(state[OFFSET])[len(cells) // 2])
        common = min(max(self.offset_c + common, -MAX_OFFSET_C), MAX_OFFSET_C) - self.offset_c
        self.offset_c += common
        state[OFFSET] -= common

    def snapshot(self, charge: float, charge_var: float) -> dict[str, Any]:
        soc, soc_std = self.soc(charge, charge_var)
        offset_std = np.sqrt(self._covariance[OFFSET, OFFSET])
        arrays = {"soc": soc, "soc_std": soc_std, "leak_c": self._state[OFFSET], "leak_std_c": offset_std}
        arrays["steps"] = self._meter.steps
        return {"offset_c": self.offset_c, **{name: to_json(values) for name, values in arrays.items()}}

    def restore(self, stored: Mapping[str, Any], time_s: float) -> None:
        shape = self._known.shape
        soc, soc_std, leak_c, leak_std_c = (
            from_json(stored[name], shape) for name in ("soc", "soc_std", "leak_c", "leak_std_c")
        )
        self._restart(np.isfinite(soc + soc_std), soc, soc_std)
        self._reset(OFFSET, np.isfinite(leak_c + leak_std_c), leak_c, leak_std_c)
        self._meter.steps = np.nan_to_num(from_json(stored["steps"], (2, *shape)))
        self.offset_c = float(stored["offset_c"])
        if not math.isnan(time_s):
            self._drive = np.zeros(RESPONSE_COLS.stop)
            self._drive[Col.TIME_S] = time_s
