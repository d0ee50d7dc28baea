"""A cell type's voltage, and how far a cell of that type may stray from it.

    V = OCV(SOC + lag, SOH) + R(SOC, SOH) * load - hysteresis

`load` and `lag` are weighted sums of the responses in dynamics.py.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from relaxtrack.estimation.arrays import clip, fill
from relaxtrack.estimation.dynamics import RESPONSES, diffusion_weights, resistance_factor
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, Col
from relaxtrack.estimation.types import Floats, from_json

SOC_GRID = np.linspace(-0.1, 1.15, 251)  # past both ends, as the surface of a particle goes there
SOH_GRID = np.linspace(0.3, 1.3, 41)
SOC_STEP = float(SOC_GRID[1] - SOC_GRID[0])
SOH_STEP = float(SOH_GRID[1] - SOH_GRID[0])
CORNERS = np.array([0, 1, len(SOC_GRID), len(SOC_GRID) + 1])  # of a square of the grid, in a flat table
HYSTERESIS_V = 0.008  # how far the OCV after a discharge lies below that after a charge
LAG_SMOOTHING_SOC = 0.04
SLOPE_REACH = 0.04  # of SOC, either side
USUAL_SOH = 0.9
FLAT_V = 0.12  # a curve that rises less than this from 30 to 80 % is LFP's
FLAT_HYSTERESIS_V = 0.025  # LFP's branches lie 20 to 40 mV apart
THERMAL_V = 0.0514  # 2RT/F

Forcing: TypeAlias = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class CellModel:
    ocv_v: Floats  # (SOH, SOC), after charging
    resistance_v: Floats  # (SOH, SOC), per C
    lagging_ocv_v: Floats  # (SOH, SOC): the part of the OCV that diffusion lag shifts
    ocv_v_per_k: Floats  # (SOC,)
    load_weights: Floats  # sum to 1
    measured_at_c: float  # the current at which the resistance holds
    lag_s: float
    temperature_c: float

    # What calibration saw of the differences between cells: each pair of rows is one standard deviation.
    ocv_modes_v: Floats  # (modes, SOC)
    resistance_modes_v: Floats  # (modes, SOC)
    mode_scale: Floats  # (SOH, modes)

    # What calibration could not see.
    unseen_ageing: float  # how much ageing, in SOH, the curves of usual cells are guessed across
    unseen_cells: float  # 1 when calibrated on one cell, falling towards 0 with many
    unseen_type: float  # 1 for a generic curve of the chemistry, 0 for the cell's own type
    seen_c_rate: Floats  # (SOC,): the current at which the curve was read; 0 where rests gave the OCV
    seen_hysteresis: float  # 1 if only discharges were seen
    resistance_doubt: float  # relative
    lag_doubt: float  # relative
    soc_spread: float = 1.0  # held-out errors over the error bars that the above give
    soh_spread: float = 1.0
    soh_range: tuple[float, float] = (1.0, 1.0)  # calibrated

    @cached_property
    def lag_weights(self) -> Floats:
        return diffusion_weights(self.lag_s)

    @cached_property
    def transfer_v(self) -> Floats:
        return transfer_part(self.resistance_v, self.load_weights)

    @cached_property
    def usual_resistance_v(self) -> float:
        return float(np.median(self.resistance_v))

    @cached_property
    def flat(self) -> bool:
        low_v, high_v = np.interp([0.3, 0.8], SOC_GRID, curve_at(self.ocv_v, USUAL_SOH))
        return bool(high_v - low_v < FLAT_V)

    @property
    def newest_soh(self) -> float:
        """A cell that seems larger than this has a new cell's curve, and a wrong capacity_ah."""
        return max(self.soh_range[1], 1.0) + 0.05

    @property
    def hysteresis_v(self) -> float:
        return FLAT_HYSTERESIS_V if self.flat and self.unseen_type else HYSTERESIS_V

    @cached_property
    def digest(self) -> str:
        """Of the OCV, to the precision at which it is stored."""
        return hashlib.sha256(np.rint(self.ocv_v * 1e6).astype("<i8").tobytes()).hexdigest()

    def forcing(self, inputs: Floats) -> Forcing:
        """The current, the load and the lag (in new-cell capacities), each scaled for temperature."""
        responses = warmed_responses(inputs, self.temperature_c)
        return responses[..., 0], responses @ self.load_weights, responses @ self.lag_weights

    def voltage_v(self, soc: Floats, soh: Floats, inputs: Floats, forcing: Forcing | None = None) -> Floats:
        """Inputs broadcast along the last axis of soc. A caller that has their forcing may pass it."""
        rate, load, lag = forcing or self.forcing(inputs)
        age = np.minimum(soh, self.newest_soh)
        here, ahead = Lookup(soc, age), Lookup(soc + lag / soh, age)
        warmth_k = fill(inputs[..., Col.TEMPERATURE_C] - self.temperature_c)
        voltage_v: Floats = (
            here(self._standing_ocv_v)
            + ahead(self.lagging_ocv_v)
            + here(self.resistance_v) * load
            - kinetic_saving_v(here(self.transfer_v), rate, self.measured_at_c)
            + here.along_soc(self.ocv_v_per_k) * warmth_k
            - self.hysteresis_v * inputs[..., Col.HYSTERESIS]
        )
        return voltage_v

    def slope_v(self, soc: Floats | float, soh: float) -> Floats:
        return broad_slope_v(curve_at(self.ocv_v, soh), soc)

    @cached_property
    def _standing_ocv_v(self) -> Floats:
        return self.ocv_v - self.lagging_ocv_v

    def to_dict(self) -> dict[str, Any]:
        return {f.name: np.round(getattr(self, f.name), 6).tolist() for f in fields(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "CellModel":
        table, socs = (len(SOH_GRID), len(SOC_GRID)), SOC_GRID.shape
        modes = (len(stored["ocv_modes_v"]), len(SOC_GRID))
        shapes = {
            "ocv_v": table,
            "resistance_v": table,
            "lagging_ocv_v": table,
            "ocv_v_per_k": socs,
            "load_weights": (RESPONSES,),
            "ocv_modes_v": modes,
            "resistance_modes_v": modes,
            "mode_scale": (len(SOH_GRID), modes[0]),
            "seen_c_rate": socs,
            "soh_range": (2,),
        }
        values: dict[str, Any] = {}
        for field in fields(cls):
            value = from_json(stored[field.name], shapes.get(field.name, ()))
            if not np.isfinite(value).all():
                raise ValueError(f"{field.name} holds a value that is not a number")
            values[field.name] = value if value.ndim else float(value)
        if (
            min(values["lag_s"], values["soc_spread"], values["soh_spread"]) <= 0
            or (np.diff(values["ocv_v"]) <= 0).any()
        ):
            raise ValueError("lag_s and the spreads must be positive, and ocv_v must rise with SOC")
        return cls(**{**values, "soh_range": tuple(values["soh_range"].tolist())})


class Lookup:
    """Bilinear interpolation at fixed points, for any number of tables. Linear beyond the SOC grid."""

    def __init__(self, soc: Floats, soh: Floats) -> None:
        column = (soc - SOC_GRID[0]) / SOC_STEP
        row = clip((soh - SOH_GRID[0]) / SOH_STEP, 0.0, len(SOH_GRID) - 1.001)
        self._column = clip(column, 0.0, len(SOC_GRID) - 2.0).astype(np.intp)
        self._row = row.astype(np.intp)
        self._right, self._up = right, up = column - self._column, row - self._row
        self._corners = np.add.outer(CORNERS, self._row * len(SOC_GRID) + self._column)
        self._weights = weights = np.empty(self._corners.shape)
        both = np.multiply(right, up, out=weights[3, ...])
        np.subtract(up, both, out=weights[2, ...])
        np.subtract(1 - up, np.subtract(right, both, out=weights[1, ...]), out=weights[0, ...])

    def __call__(self, table: Floats) -> Floats:
        parts = table.take(self._corners)
        parts *= self._weights
        value: Floats = np.add.reduce(parts)
        return value

    def along_soc(self, curves: Floats) -> Floats:
        """The nearest row of curves, whose first axis is SOC and which are smooth enough for that."""
        return np.asarray(curves.take(self._column + (self._right > 0.5), axis=0))


def curve_at(table: Floats, soh: float) -> Floats:
    """A table's whole row at one SOH, as a Lookup over SOC_GRID would give it."""
    row, up = divmod(min(max((soh - SOH_GRID[0]) / SOH_STEP, 0.0), len(SOH_GRID) - 1.001), 1.0)
    curve: Floats = (1 - up) * table[int(row)] + up * table[int(row) + 1]
    return curve


def broad_slope_v(ocv_v: Floats, soc: Floats | float) -> Floats:
    """dOCV/dSOC of a curve over SOC_GRID, across the few points of SOC by which cells differ."""
    low_v, high_v = np.interp([soc - SLOPE_REACH, soc + SLOPE_REACH], SOC_GRID, ocv_v)
    return np.asarray((high_v - low_v) / (2 * SLOPE_REACH))


def warmed_responses(inputs: Floats, reference_c: float) -> Floats:
    factor = resistance_factor(inputs[..., Col.TEMPERATURE_C], reference_c)
    return np.asarray(inputs[..., RESPONSE_COLS] * factor[..., None])


def transfer_part(resistance_v: Floats, load_weights: Floats) -> Floats:
    """The charge-transfer resistance, taken as half of the instant one and all of its change with SOC."""
    return np.asarray(load_weights[0] * np.maximum(resistance_v - ohmic_part(resistance_v), 0.0))


def ohmic_part(resistance_v: Floats) -> Floats:
    return np.asarray(np.median(resistance_v, axis=-1, keepdims=True) / 2)


def kinetic_saving_v(transfer_v: Floats, c_rate: Floats, measured_at_c: float) -> Floats:
    """How far the Butler-Volmer overpotential falls short of a straight line through the measured point."""
    measured = np.maximum(transfer_v * measured_at_c / THERMAL_V, 1e-6)
    linear = transfer_v * c_rate / THERMAL_V
    return THERMAL_V * (linear * np.arcsinh(measured) / measured - np.arcsinh(linear))


def smooth_along_soc(curves: Floats, width_soc: float) -> Floats:
    """Gaussian smoothing along the last axis that leaves straight lines as they are."""
    reach = round(3 * width_soc / SOC_STEP)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * SOC_STEP / width_soc) ** 2)
    padding = [(0, 0)] * (curves.ndim - 1) + [(reach, reach)]
    padded = np.pad(curves, padding, mode="reflect", reflect_type="odd")
    smooth: Floats = np.lib.stride_tricks.sliding_window_view(padded, len(kernel), axis=-1) @ kernel
    return np.asarray(smooth / kernel.sum())


def lagging_part(ocv_v: Floats) -> Floats:
    """The part of the OCV that a diffusion lag shifts.

    Each fine feature belongs to one electrode, and only the slower electrode's move. Not knowing which,
    half of each does. The knee near empty is the anode's, seldom the slower one, and stays.
    """
    slope = np.diff(ocv_v, axis=-1)
    middle = (SOC_GRID[1:] > 0.2) & (SOC_GRID[1:] < 0.9)
    limit = 2 * slope[..., middle].mean(axis=-1, keepdims=True)
    slope = np.where(SOC_GRID[1:] < 0.2, np.minimum(slope, limit), slope)
    kneeless = np.concatenate([np.zeros_like(limit), np.cumsum(slope, axis=-1)], axis=-1)
    return np.asarray((kneeless + smooth_along_soc(kneeless, LAG_SMOOTHING_SOC)) / 2)


def ageing_warp(soc: Floats) -> Floats:
    """How far along the new cell's curve a cell that only loses lithium reads, per unit of SOH lost.

    The top of its curve is the same cathode, counted from full; the knee near empty stays where it is.
    """
    return np.asarray(np.maximum(1 - soc, 0.0) * clip(soc / 0.25, 0.0, 1.0))
