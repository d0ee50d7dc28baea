"""The measurements that findings are made from. SOC and SOH are fractions, and NaN is unknown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.findings.thresholds import STEP_SOH
from relaxtrack.estimation.types import Bools, Finding, Floats

REFUSALS = ("misfit", "current_too_high")  # no figure is given, and no pause or run can help
UNLIKE = "unlike"  # for `other_curve`: of the profile's chemistry, and yet not the profile's curve


class Measured(NamedTuple):
    value: Floats
    std: Floats

    def __neg__(self) -> "Measured":
        return Measured(-self.value, self.std)

    def above(self, level: Floats | float, stds: Floats | float) -> Bools:
        return self.value - stds * self.std > level

    def below(self, level: Floats | float, stds: Floats | float) -> Bools:
        return self.value + stds * self.std < level


@dataclass(frozen=True, slots=True)
class CellSymptoms:
    """Each cell against the median one."""

    days: Floats  # for which it has been watched
    soh_vs_pack: Measured
    capacity_chance: Floats  # that this is more than the pack's sound cells differ by
    before_change: Measured  # what that was before the cell changed, if it did
    leak_per_day: Measured
    leak_chance: Floats  # that it is more than a sound cell's, or than an unseen balancer would take
    # How much higher it sits, in SOC, when the pack is empty, full, and where that is best known.
    at_empty: Measured
    at_full: Measured
    best_known: Measured
    resistance: Measured  # as a ratio
    cold_ratio: Floats  # the part of that which its own temperature explains
    cabled: Bools  # its owner says that a cable is read with it
    usual_ohm: float
    fed_soc: Floats  # moved by a balancer that was not flagged; 0 unless that is nearly certain
    fed_a: Floats
    offset_v: Measured
    latest_v: Floats
    median_v: float
    empty: Bools  # resting at the very bottom of the curve, while the pack is not
    resting_v_per_day: Measured
    standing: tuple[Finding, ...]  # from the fit before

    @property
    def lost(self) -> Measured:
        """In its change."""
        before, now = self.before_change, self.soh_vs_pack
        return Measured(before.value - now.value, np.hypot(before.std, now.std))

    @property
    def changed(self) -> Bools:
        return np.abs(self.lost.value) > np.maximum(STEP_SOH, 2 * self.lost.std)


@dataclass(frozen=True, slots=True)
class PackSymptoms:
    capacity_ah: float  # as configured
    soh: float  # of the median cell, however vague
    soh_std: float
    counted_soh: float  # in the latest run between full and cut-off
    end_of_life_soh: float
    status: str  # of most cells
    dropped: float  # the SOH that the whole pack lost in a step; 0 if none
    other_curve: str  # what the voltages follow, if that is clearly not the profile
    mistaken: bool  # and that is not even of the family that was named
    lowest_v: float
    highest_v: float
    offset_a: Measured  # what the current sensor reads too high
    hidden_a: Measured  # what flows out while it reads zero
    hidden_h: float
    step_a: float
    rounding_share: float  # of the count, that such steps may be wrong by
    run_down_v: float
    run_up_v: float
    soh_std_after: Mapping[str, float]  # a run "down", "up" or "both", where new and needed
    cells_unseen: bool  # the pack has not been far enough to show a weak cell
    standing: tuple[Finding, ...]
