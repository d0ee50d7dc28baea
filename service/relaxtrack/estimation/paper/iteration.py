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
    # These are of the active cells alone.
    ocv_v, rise_v = ocv_v[active], rise_v[active]
    celsius = None if temperatures_c is None else temperatures_c[active]
    found, age = surface.rough_soc(ocv_v), np.ones(active.size)
    last_miss, last_step = np.zeros((2, active.size))
    for _ in range(MAX_ITERATIONS):
        if not active.size:
            break
        curves = surface.at(age, celsius)
        found = curves.invert(ocv_v, *surface.soc_range, found, ROUGH_TOLERANCE)
        miss = (curves.derivative().value(found) / rise_v).clip(*SOH_BOUNDS) - age
        step, swung = miss.copy(), np.flatnonzero(miss * last_miss < 0)
        step[swung] *= last_step[swung] / (last_miss[swung] - miss[swung])
        age, last_miss, last_step = age + step, miss, step
        if (settled := np.abs(miss) < SOH_TOLERANCE).any():
            soc[active], soh[active], converged[active] = found, age, settled
            left = np.flatnonzero(~settled)
            active, celsius = active[left], None if celsius is None else celsius[left]
            ocv_v, rise_v, found, age, last_miss, last_step = (
                values[left] for values in (ocv_v, rise_v, found, age, miss, step)
            )
    soc[active], soh[active] = found, age
    return Solution(soc, soh, converged)
