"""What a fit adds to the remembered readings, for the pictures that prove a finding."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused.cell_fit import CellFit
from relaxtrack.estimation.fused.model import Channel
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackSolution
from relaxtrack.estimation.types import Evidence, Floats

TELLING_SLOPE_V = 0.25


@dataclass(frozen=True, slots=True)
class FittedTrack:
    """By the fit's points. It holds no readings, as every pack of a fleet keeps one."""

    time_s: Floats
    soc: Floats  # of the median cell
    soh: float
    leads: NDArray[np.float16]  # (points, cells)

    @classmethod
    def of(cls, pack: PackSolution, cells: CellFit | None, count: int) -> "FittedTrack":
        time_s = pack.account.points.time_s.copy()
        leads = np.full((count, len(time_s)), np.nan) if cells is None else _leads(cells, count)
        return cls(time_s, pack.sketch.soc, pack.sketch.soh, leads.T.clip(-9, 9).astype(np.float16))

    def evidence(self, points: Points, now_s: float, capacity_ah: float) -> Evidence:
        """Of the points remembered now. Those since the fit are placed by counting, and have no lead."""
        time_s, charge = points.time_s, points.inputs[:, Col.CHARGE]
        rows = np.minimum(np.searchsorted(self.time_s, time_s), len(self.time_s) - 1)
        counted = (charge - np.interp(self.time_s[-1], time_s, charge)) * (time_s > self.time_s[-1])
        fitted = self.time_s[rows] == time_s
        return Evidence(
            time_s=time_s - now_s,
            current_a=points.inputs[:, Col.C_RATE] * capacity_ah,
            pack_soc=np.interp(time_s, self.time_s, self.soc) + counted / self.soh,
            voltages_v=points.voltages_v,
            lead_ah=np.where(fitted[:, None], self.leads[rows].astype(np.float64) * capacity_ah, np.nan),
        )


def _leads(fit: CellFit, count: int) -> Floats:
    """What each reading says by itself, where the curve is steep enough to say anything."""
    problem, mode = fit.posterior.problem, fit.posterior.mode
    channels = problem.model.channels(*mode.unknowns)
    held, slope_v = channels[:, Channel.SOH] - channels[:, Channel.DEPTH], -mode.at.partials[:, Channel.DEPTH]
    telling = (slope_v > TELLING_SLOPE_V) & (problem.readings.worth > 0)
    leads = (
        held
        - median_of_known(held[:count].T)
        + mode.errors_v / np.where(telling, slope_v * mode.warp_slope, np.nan)
    )
    for earlier, change in enumerate(fit.changes, count):
        leads[change.cell, : change.row] = leads[earlier, : change.row]
    return np.asarray(leads[:count])
