"""The paper's fixed-point iteration between SOC and SOH."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.paper.constants import MAX_ITERATIONS, ROUGH_TOLERANCE, SOH_BOUNDS, SOH_TOLERANCE
from relaxtrack.estimation.paper.surface import OcvSurface
from relaxtrack.estimation.types import Bools, Floats


@dataclass(frozen=True, slots=True)
class Solution:
    """The last iterate, which means nothing where it has not converged."""

    soc: Floats
    soh: Floats
    converged: Bools


def iterate(
    surface: OcvSurface, ocv_v: Floats, rise_v: Floats, temperatures_c: Floats | None = None
) -> Solution:
    """From SOH = 1, in turn: SOC from the OCV, then SOH = (dOCV/dSOC) / rise_v.

    rise_v is dOCV/dt x Q0 / I: the OCV's rise per new cell's capacity of charge. Where the steps swing
    from side to side (L < 0) they are shortened, which reaches the same answer and does so for L < -1 too.
    """
    soc, soh = np.full(ocv_v.shape, np.nan), np.full(ocv_v.shape, np.nan)
    converged = np.zeros(ocv_v.shape, dtype=np.bool_)
    active = np.flatnonzero(np.isfinite(ocv_v) & (rise_v > 0))
    grid = np.linspace(*surface.soc_range, 101)
    soc[active], soh[active] = np.interp(ocv_v[active], surface.ocv_v(grid, 1.0), grid), 1.0
    last_miss, last_step = np.zeros((2, ocv_v.size))
    for _ in range(MAX_ITERATIONS):
        if not active.size:
            break
        curves = surface.at(soh[active], None if temperatures_c is None else temperatures_c[active])
        soc[active] = found = curves.invert(ocv_v[active], *surface.soc_range, soc[active], ROUGH_TOLERANCE)
        miss = np.clip(curves.derivative().value(found) / rise_v[active], *SOH_BOUNDS) - soh[active]
        swung = miss * last_miss[active] < 0
        step = miss * np.divide(
            last_step[active], last_miss[active] - miss, out=np.ones_like(miss), where=swung
        )
        soh[active] += step
        last_miss[active], last_step[active] = miss, step
        converged[active] = settled = np.abs(miss) < SOH_TOLERANCE
        active = active[~settled]
    return Solution(soc, soh, converged)
