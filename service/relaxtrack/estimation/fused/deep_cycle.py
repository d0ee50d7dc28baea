"""Capacity measured outright: the charge counted between a cell seen nearly empty and nearly full."""

import numpy as np

from relaxtrack.estimation.fused.blocks import Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.types import Bools, Floats

LOW_SOC, HIGH_SOC = 0.15, 0.88
MAX_ANCHOR_STD = 0.04
MAX_SOH_STD = 0.05
FLOOR_STD = 0.006  # capacity itself depends this much on how it is measured
SOC, SPREAD, TIME_S, CHARGE, CHARGE_VAR = range(5)


class DeepCycle:
    def __init__(self, cells: int) -> None:
        self._anchors = np.full((2, 5, cells), np.nan)  # the best recent reading at each end

    def observe(self, drive: Floats, soc: Floats, soc_std: Floats, offset_std_c: float) -> None:
        counted = drive[[Col.TIME_S, Col.CHARGE, Col.CHARGE_VAR], None]
        for anchor, near in zip(self._anchors, (soc < LOW_SOC, soc > HIGH_SOC), strict=True):
            if near.any():
                stale_var = _count_var(counted - anchor[TIME_S:], offset_std_c)
                better = near & (soc_std < MAX_ANCHOR_STD) & ~(soc_std**2 > anchor[SPREAD] ** 2 + stale_var)
                anchor[SOC, better], anchor[SPREAD, better] = soc[better], soc_std[better]
                anchor[TIME_S:, better] = counted

    @property
    def ready(self) -> bool:
        return not np.isnan(self._anchors[0, SOC] + self._anchors[1, SOC]).all()

    def take(self, offset_std_c: float) -> tuple[Floats, Floats]:
        """SOH and its spread, NaN for cells that were not seen at both ends. Each cycle counts once."""
        low, high = self._anchors
        apart = high - low
        soh = apart[CHARGE] / apart[SOC]
        ends_var = soh**2 * (low[SPREAD] ** 2 + high[SPREAD] ** 2)
        soh_std = np.hypot(
            np.sqrt(ends_var + _count_var(apart[TIME_S:], offset_std_c)) / apart[SOC], FLOOR_STD
        )
        low[:, apart[TIME_S] > 0] = high[:, apart[TIME_S] <= 0] = np.nan
        hide = np.where((soh_std < MAX_SOH_STD) & (soh > 0.1) & (soh < 1.3), 1.0, np.nan)
        return soh * hide, soh_std * hide

    def forget(self, cells: Bools) -> None:
        self._anchors[:, :, cells] = np.nan


def _count_var(apart: Floats, offset_std_c: float) -> Floats:
    """From differences in time, charge and the variance due to gaps."""
    return np.asarray(
        np.abs(apart[2]) + (offset_std_c * apart[0] / SECONDS_PER_HOUR) ** 2 + (0.003 * apart[1]) ** 2
    )
