"""Fits a trace, and decides for each cell whether the answer may be believed."""

import math
from dataclasses import dataclass, fields

import numpy as np

from relaxtrack.estimation.fused.blocks import Col
from relaxtrack.estimation.fused.doubt import Sensors, away_from_ends
from relaxtrack.estimation.fused.model import CellModel
from relaxtrack.estimation.fused.posterior import Posterior, solve
from relaxtrack.estimation.types import OK, Bools, Floats

MIN_POINTS = 4
MIN_CHARGE = 0.02
MAX_C_RATE = 4.0
MAX_MISFIT = 2.5
MISFIT_SHARE = 0.25
MAX_SOH_STD = 0.12  # nearly what is known with no data at all
LOWEST_SOH, HIGHEST_SOH = 0.6, 1.15
SOH_FLOOR_STD = 0.003
GUESSED_TYPE_SOC_STD = 0.05
GUESSED_AGEING_SOC_STD = 0.2  # per unit of SOH
EXTRAPOLATION_STD = 0.2  # per unit of SOH beyond the calibrated ages


@dataclass(frozen=True, slots=True)
class Verdict:
    """NaN unless the status is OK. SOC is that at the trace's last point."""

    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    status: tuple[str, ...]

    @property
    def ok(self) -> Bools:
        return ~np.isnan(self.soh)

    @classmethod
    def refusal(cls, cells: int, status: str) -> "Verdict":
        soc, soc_std, soh, soh_std = np.full((4, cells), np.nan)
        return cls(soc, soc_std, soh, soh_std, (status,) * cells)


def guessed_soc_std(model: CellModel) -> float:
    """How far a feature of a curve that calibration did not see may be from where the model has it."""
    return math.hypot(GUESSED_TYPE_SOC_STD * model.unseen_type, GUESSED_AGEING_SOC_STD * model.unseen_ageing)


def soh_floor_std(model: CellModel, soc_span: Floats | float) -> Floats:
    """A guessed curve can match a short stretch of a cell's by chance, so the ends of any are in doubt."""
    return guessed_soc_std(model) / 2 / np.asarray(soc_span, dtype=np.float64)


def range_causes(soh: Floats, calibrated: tuple[float, float]) -> dict[str, Bools]:
    """Where a figure would rest on too long an extrapolation of the profile."""
    return {
        "below_range": soh < min(LOWEST_SOH, calibrated[0] - 0.1),
        "above_range": soh > max(HIGHEST_SOH, calibrated[1] + 0.05),
    }


def judge(
    model: CellModel, drives: Floats, voltages_v: Floats, readings: Floats, sensors: Sensors
) -> Verdict:
    cells = voltages_v.shape[1]
    if len(drives) < MIN_POINTS or np.ptp(drives[:, Col.CHARGE]) < MIN_CHARGE:
        return Verdict.refusal(cells, "too_little_charge")
    if np.abs(drives[:, Col.C_RATE]).max() > MAX_C_RATE:
        return Verdict.refusal(cells, "current_too_high")
    seen = (~np.isnan(voltages_v)).sum(axis=0) >= max(MIN_POINTS, len(drives) // 3)
    if not seen.any():
        return Verdict.refusal(cells, "no_data")
    found = solve(model, drives, voltages_v[:, seen], readings, sensors)
    values = np.full((len(fields(Posterior)), cells), np.nan)
    values[:, seen] = [getattr(found, field.name) for field in fields(Posterior)]
    soc, soc_std, soh, soh_std, misfit = values

    low, high = model.soh_range
    beyond = EXTRAPOLATION_STD * np.maximum(np.maximum(low - soh, soh - high), 0.0)
    soc_span = np.ptp(drives[:, Col.CHARGE]) / soh
    fitted_std = np.maximum(model.spread * soh_std, soh_floor_std(model, soc_span))
    soh_std = np.sqrt(fitted_std**2 + beyond**2 + SOH_FLOOR_STD**2)
    soc_std = np.hypot(model.spread * soc_std, guessed_soc_std(model) * away_from_ends(soc))
    soc_std = np.hypot(soc_std, beyond * np.minimum(1 - soc, 0.5))
    # The cells of a string are of one type: when many do not fit, those that seem to are lucky.
    misfits = (misfit > MAX_MISFIT) | (np.abs(soc - 0.5) > 0.56 + 2 * soc_std)
    wrong_profile = misfits.sum() >= max(MISFIT_SHARE * seen.sum(), 3)
    outside = range_causes(soh, model.soh_range)
    # A collapsed cell has lost its shape as well, so it need not fit to be named.
    collapsed = outside["below_range"] & (misfit < 10 * MAX_MISFIT) & ~wrong_profile
    causes = {
        "no_data": ~seen,
        "below_range": collapsed & (fitted_std < MAX_SOH_STD),
        "misfit": misfits | wrong_profile,
        "uninformative": (fitted_std > MAX_SOH_STD) | collapsed,
        "above_range": outside["above_range"],
    }
    status = np.select(list(causes.values()), list(causes), OK)
    hide = np.where(status == OK, 1.0, np.nan)
    return Verdict(
        np.clip(soc, 0.0, 1.0) * hide, soc_std * hide, soh * hide, soh_std * hide, tuple(status.tolist())
    )
