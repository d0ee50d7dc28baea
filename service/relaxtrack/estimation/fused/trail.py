"""What a fit adds to the remembered readings, for the pictures that prove a finding."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from relaxtrack.estimation.fused.drives import Col
from relaxtrack.estimation.fused.fit import StringFit
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.types import Evidence, Floats

TELLING_SLOPE_V = 0.25


@dataclass(frozen=True, slots=True)
class Trail:
    """By the fit's points. It holds no readings, as every pack of a fleet keeps one."""

    time_s: Floats
    soc: Floats  # of the median cell
    soh: float
    leads: NDArray[np.float16]  # (points, cells)

    @classmethod
    def of(cls, found: StringFit) -> "Trail":
        placed, differences, charge = found.placement, found.differences, found.learned.charge
        leads = np.full(found.apart_v.shape, np.nan, np.float16)
        if differences is not None:
            # What each reading says by itself, where the curve is steep enough to say anything.
            own = differences.leads + differences.residuals_v / differences.slopes_v * np.float32(placed.soh)
            np.copyto(leads, own, "same_kind", where=differences.slopes_v > TELLING_SLOPE_V)
        soc = placed.soc + (charge - charge[-1]) / placed.soh
        return cls(found.learned.count.time_s, soc, placed.soh, leads.T)

    def evidence(self, points: Points, now_s: float, capacity_ah: float) -> Evidence:
        """Of the points remembered now. Those since the fit are placed by counting, and have no lead."""
        time_s, charge = points.time_s, points.drives[:, Col.CHARGE]
        rows = np.minimum(np.searchsorted(self.time_s, time_s), len(self.time_s) - 1)
        counted = (charge - np.interp(self.time_s[-1], time_s, charge)) * (time_s > self.time_s[-1])
        fitted = self.time_s[rows] == time_s
        return Evidence(
            time_s=time_s - now_s,
            current_a=points.drives[:, Col.C_RATE] * capacity_ah,
            pack_soc=np.interp(time_s, self.time_s, self.soc) + counted / self.soh,
            voltages_v=points.voltages_v,
            lead_ah=np.where(fitted[:, None], self.leads[rows].astype(np.float64) * capacity_ah, np.nan),
        )
