"""What one block's voltage says by itself: the cell's resistance, and its SOC within bounds."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relaxtrack.estimation.arrays import clip, fill
from relaxtrack.estimation.fused import doubt
from relaxtrack.estimation.fused.blocks import Block, Col, forgotten_c
from relaxtrack.estimation.fused.model import SOC_GRID, SOH_GRID, CellModel, Lookup, ageing_warp, curve_at
from relaxtrack.estimation.types import Bools, Floats

PROBES = np.array([[0.0], [-1.0], [1.0]])
OVERPOTENTIAL_STD = 0.25  # relative, once a step has shown the resistance
SLOW_RELAXATION_STD = 0.1  # relative: what lingers after the current, beyond what the model has
UNSEEN_SHARE = 0.03  # of each response, beyond the model's
MIN_STEP_C = 0.04
STEP_PRIOR_V2 = 0.002**2  # the model's resistance counts as one step this large
STEP_MEMORY = 0.95
OUT_OF_RANGE_SOC = 0.09


@dataclass(frozen=True, slots=True)
class Comparison:
    """A block against the model at the believed SOC."""

    residual_v: Floats
    slope_v: Floats
    curve_std_v: Floats  # stays for as long as the SOC does
    load_std_v: Floats  # passes with the current
    resistive_v: Floats
    load: float
    unseen_c: float  # of load that may linger from before a gap


@lru_cache(maxsize=32)
def _error_tables(model: CellModel) -> tuple[Floats, Floats, Floats]:
    """The curve's doubt in volts and in SOC, and its change with SOH. Packs of one type share them."""
    error = doubt.curve_error(model)
    generic_v2 = error.fine_v**2 + error.broad_v**2 + doubt.SENSOR_OFFSET_V**2
    modes_v2 = model.mode_scale**2 @ model.ocv_modes_v**2
    ageing = doubt.LITHIUM_SHARE_STD * model.unseen_ageing * ageing_warp(SOC_GRID)
    shift_std = np.hypot(error.shift_soc * doubt.away_from_ends(SOC_GRID), ageing)
    return np.sqrt(generic_v2 + modes_v2), shift_std, np.abs(np.gradient(model.ocv_v, SOH_GRID, axis=0))


class Voltmeter:
    def __init__(self, model: CellModel, cells: int) -> None:
        self._model = model
        self._level_std_v, self._shift_std, self._ageing_v = _error_tables(model)
        # Least squares of the voltage's steps on the model's: the sums of x y and x x.
        self.steps = np.zeros((2, cells))
        self._previous: tuple[float, Floats, Floats] | None = None

    @property
    def resistance_scale(self) -> Floats:
        """Each cell's resistance over the model's. NaN until a step has shown it."""
        return clip(
            (self.steps[0] + STEP_PRIOR_V2)
            / np.where(self.steps[1] > 0, self.steps[1] + STEP_PRIOR_V2, np.nan),
            0.1,
            20.0,
        )

    def compare(self, block: Block, soc: Floats, soc_std: Floats, soh: Floats, soh_std: Floats) -> Comparison:
        model, drive = self._model, block.drive
        # The slope across the whole error bar, as a tangent misleads on a curve with plateaus.
        reach = clip(soc_std, 0.01, 0.1)
        forcing = model.forcing(drive)
        middle_v, low_v, high_v = model.voltage_v(soc + PROBES * reach, soh, drive, forcing)
        here = Lookup(soc, soh)
        slope_v = np.maximum((high_v - low_v) / (2 * reach), 1e-3)
        resistance_v = here(model.resistance_v)
        _, load, lag = map(float, forcing)
        scale = self.resistance_scale
        unknown = np.isnan(scale)
        scale[unknown] = 1.0
        seen_c = here.along_soc(model.seen_c_rate)
        hysteresis = abs(drive[Col.HYSTERESIS] - model.seen_hysteresis) + drive[Col.HYSTERESIS_DOUBT]
        curve_v2 = (
            here(self._level_std_v) ** 2
            + (doubt.RESISTANCE_STD * unknown * resistance_v * load) ** 2
            + (here(self._ageing_v) * soh_std) ** 2
            + (doubt.hysteresis_std_v(soc) * hysteresis) ** 2
            + (model.resistance_doubt * resistance_v * (seen_c - min(max(load, 0.0), 1.0) * (seen_c > 0.5)))
            ** 2
        )
        slowest_c = float(np.abs(drive[-3:]).max())
        unseen_c = float(forgotten_c(drive) @ (model.load_weights[1:] + UNSEEN_SHARE))
        relative = OVERPOTENTIAL_STD * abs(load) + SLOW_RELAXATION_STD * slowest_c + unseen_c
        load_v2 = (relative * scale * resistance_v) ** 2 + (min(model.lag_doubt, 1.0) * lag * slope_v) ** 2
        resistive_v = resistance_v * load
        residual_v = block.voltages_v - middle_v - (scale - 1) * resistive_v
        return Comparison(
            residual_v, slope_v, np.sqrt(curve_v2), np.sqrt(load_v2), resistive_v, load, unseen_c
        )

    def shift_std(self, soc: Floats) -> Floats:
        """How far along SOC this cell's curve may lie from the model's."""
        return np.interp(soc, SOC_GRID, self._shift_std)

    def read_soc(self, seen: Comparison, soc: Floats, soh: Floats) -> tuple[Floats, Floats]:
        """The middle and spread of all the SOCs that the voltage allows. NaN if the curve has none."""
        curve_v = curve_at(self._model.ocv_v, float(soh.sum()) / len(soh))
        ocv_v = np.interp(soc, SOC_GRID, curve_v) + seen.residual_v
        std_v = np.hypot(seen.curve_std_v, seen.load_std_v)
        middle, low, high = np.interp(ocv_v + 2 * PROBES * std_v, curve_v, SOC_GRID)
        possible = (high > -OUT_OF_RANGE_SOC) & (low < 1 + OUT_OF_RANGE_SOC)
        reading = clip((2 * middle + low + high) / 4, 0.0, 1.0)
        spread = np.hypot(np.maximum(high - reading, reading - low) / 2, self.shift_std(reading))
        return np.where(possible, reading, np.nan), clip(spread, 0.003, 0.3)

    def learn_resistance(self, seen: Comparison, fresh: Bools) -> None:
        """`fresh` cells have just had their SOC set, which would pass for a step."""
        scale, load = fill(self.resistance_scale, 1.0), seen.load
        measured_v = seen.residual_v + scale * seen.resistive_v
        if self._previous is not None and abs(load - self._previous[0]) > MIN_STEP_C + 5 * seen.unseen_c:
            expected, found = seen.resistive_v - self._previous[1], measured_v - self._previous[2]
            step = np.array([expected * found, expected**2])
            self.steps = np.where(np.isnan(found), self.steps, STEP_MEMORY * self.steps + step)
        self._previous = (load, seen.resistive_v, np.where(fresh, np.nan, measured_v))

    def follow(self, moved_v: Floats) -> None:
        """The believed SOC was corrected, by this much in volts: that is no step either."""
        if self._previous is not None:
            self._previous[2][:] -= moved_v
