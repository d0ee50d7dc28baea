"""Fits a trace, and decides for each cell whether the answer may be believed."""

import math
from dataclasses import dataclass, fields

import numpy as np

from relaxtrack.estimation.fused.blocks import Col
from relaxtrack.estimation.fused.doubt import Sensors, allow_for_late_start, away_from_ends, stepped
from relaxtrack.estimation.fused.model import CellModel
from relaxtrack.estimation.fused.posterior import Posterior, solve
from relaxtrack.estimation.types import OK, Bools, Floats, Ints

MIN_POINTS = 4
MIN_CHARGE = 0.02
MAX_C_RATE = 4.0
MAX_MISFIT, MAX_MISFIT_UNCALIBRATED = 1.6, 0.9  # at an age that calibration saw, and at any other
COLLAPSED_MISFIT = 25.0  # a collapsed cell has lost its shape as well, so it need not fit to be named
MISFIT_SHARE, MIN_MISFITS = 0.25, 3
MAX_SOH_STD = 0.12  # nearly what is known with no data at all
LOWEST_SOH, HIGHEST_SOH = 0.6, 1.15
SOH_FLOOR_STD = 0.003
SHORT_SPAN_STD = 0.0006  # over the span squared: under a tenth of SOC, any small bend passes for a feature
EXTRAPOLATION_STD = 0.2  # per unit of SOH beyond the calibrated ages
# However well a guessed curve seems to fit, it may be this far out: for its type, and per unit of ageing.
GUESSED_SOC = (0.05, 0.3)
GUESSED_V = (0.012, 0.05)
UNSTEPPED_SOH = (0.0, 0.45)
INTERPOLATED_AGEING = 0.01  # this much is no guess, only the space between calibrated ages


@dataclass(frozen=True, slots=True)
class Verdict:
    """NaN unless the status is OK, though an uninformative trace still gives SOC, as of its last point."""

    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    status: tuple[str, ...]

    @property
    def ok(self) -> Bools:
        return ~np.isnan(self.soh)

    def with_cells(self, cells: Ints, other: "Verdict", chosen: Bools) -> "Verdict":
        """These cells take the other verdict's chosen ones."""
        figures = np.array([self.soc, self.soc_std, self.soh, self.soh_std])
        figures[:, cells] = np.array([other.soc, other.soc_std, other.soh, other.soh_std])[:, chosen]
        status = list(self.status)
        for cell, taken in zip(cells, np.flatnonzero(chosen), strict=True):
            status[cell] = other.status[taken]
        soc, soc_std, soh, soh_std = figures
        return Verdict(soc, soc_std, soh, soh_std, tuple(status))

    def still_refusing(self, earlier: "Verdict") -> "Verdict":
        """More of the same charge dilutes a misfit of the whole string, but does not undo it."""
        if len(earlier.status) < MIN_MISFITS or set(earlier.status) - {"misfit", "no_data"}:
            return self
        return earlier if "misfit" in earlier.status else self

    @classmethod
    def refusal(cls, cells: int, status: str) -> "Verdict":
        soc, soc_std, soh, soh_std = np.full((4, cells), np.nan)
        return cls(soc, soc_std, soh, soh_std, (status,) * cells)


def judge(
    model: CellModel, drives: Floats, voltages_v: Floats, readings: Floats, sensors: Sensors
) -> Verdict:
    drives = allow_for_late_start(drives, voltages_v)
    verdict = _judge_once(model, drives, voltages_v, readings, sensors)
    misfits = np.array(verdict.status) == "misfit"
    if not misfits.any() or verdict.ok.sum() <= misfits.sum():
        return verdict
    # The other cells vouch for the profile. These may just be more worn than any that calibration saw.
    again = _judge_once(model.for_worn_cells, drives, voltages_v[:, misfits], readings, sensors)
    worn = (again.soh < model.soh_range[0] + again.soh_std) | (np.array(again.status) == "below_range")
    return verdict.with_cells(np.flatnonzero(misfits)[worn], again, worn)


def _judge_once(
    model: CellModel, drives: Floats, voltages_v: Floats, readings: Floats, sensors: Sensors
) -> Verdict:
    cells = voltages_v.shape[1]
    charge = float(np.ptp(drives[:, Col.CHARGE]))
    if len(drives) < MIN_POINTS or charge < MIN_CHARGE:
        return Verdict.refusal(cells, "too_little_charge")
    if np.abs(drives[:, Col.C_RATE]).max() > MAX_C_RATE:
        return Verdict.refusal(cells, "current_too_high")
    seen = (~np.isnan(voltages_v)).sum(axis=0) >= max(MIN_POINTS, len(drives) // 3)
    if not seen.any():
        return Verdict.refusal(cells, "no_data")
    found = solve(model, drives, voltages_v[:, seen], readings, sensors)
    values = np.full((len(fields(Posterior)), cells), 0.5)
    values[:, seen] = [getattr(found, field.name) for field in fields(Posterior)]
    soc, soc_std, soh, soh_std, misfit = values

    low, high = model.soh_range
    beyond = np.maximum(np.maximum(low - soh, soh - high), 0.0)
    fitted_std = np.maximum(model.soh_spread * soh_std, guessed_soh_std(model, soc - charge / soh, soc, soh))
    soh_std = np.sqrt(fitted_std**2 + (EXTRAPOLATION_STD * beyond) ** 2 + SOH_FLOOR_STD**2)
    if not stepped(drives):  # then a resistance that grew with age passes for a fuller, healthier cell
        soh_std = np.hypot(soh_std, _guessed(model, UNSTEPPED_SOH))
    soc_std = np.hypot(model.soc_spread * soc_std, _guessed(model, GUESSED_SOC) * away_from_ends(soc))
    soc_std = np.hypot(soc_std, EXTRAPOLATION_STD * beyond * np.minimum(1 - soc, 0.5))

    # A poor fit at an age that calibration never saw is more likely the wrong profile than that age.
    informative = fitted_std < MAX_SOH_STD
    misfits = misfit > np.where(informative & (beyond > 0.04), MAX_MISFIT_UNCALIBRATED, MAX_MISFIT)
    misfits |= np.abs(soc - 0.5) > 0.56 + 2 * soc_std
    # The cells of a string are of one type: when many do not fit, those that seem to are lucky.
    wrong_profile = misfits.sum() >= max(MISFIT_SHARE * seen.sum(), MIN_MISFITS)
    outside = range_causes(soh, model.soh_range)
    causes = {
        "no_data": ~seen,
        "below_range": outside["below_range"] & informative & (misfit < COLLAPSED_MISFIT) & ~wrong_profile,
        "misfit": misfits | wrong_profile,
        "uninformative": ~informative,
        "above_range": outside["above_range"],
    }
    status = np.select(list(causes.values()), list(causes), OK)
    hide = np.where(status == OK, 1.0, np.nan)
    hide_soc = np.where(status == "uninformative", 1.0, hide)
    soc = np.clip(soc, 0.0, 1.0) * hide_soc
    return Verdict(soc, soc_std * hide_soc, soh * hide, soh_std * hide, tuple(status.tolist()))


def guessed_soh_std(model: CellModel, start_soc: Floats, end_soc: Floats, soh: Floats) -> Floats:
    """The least error of a guessed curve, which can match a short or flat stretch of a cell's by chance.

    Capacity is charge over the change in SOC, so this is the doubt in the SOC at either end.
    """
    slopes_v = model.slope_v(np.clip([start_soc, end_soc], 0.02, 0.98), soh)
    ends_var = (_guessed(model, GUESSED_SOC) / 2) ** 2 + ((_guessed(model, GUESSED_V) / slopes_v) ** 2).sum(
        axis=0
    )
    span = end_soc - start_soc
    return np.asarray(np.hypot(np.sqrt(ends_var) / span, SHORT_SPAN_STD / span**2))


def range_causes(soh: Floats, calibrated: tuple[float, float]) -> dict[str, Bools]:
    """Where a figure would rest on too long an extrapolation of the profile."""
    return {
        "below_range": soh < min(LOWEST_SOH, calibrated[0] - 0.1),
        "above_range": soh > max(HIGHEST_SOH, calibrated[1] + 0.05),
    }


def _guessed(model: CellModel, sizes: tuple[float, float]) -> float:
    return math.hypot(
        sizes[0] * model.unseen_type, sizes[1] * max(model.unseen_ageing - INTERPOLATED_AGEING, 0.0)
    )
