"""The plain count of a run between full and cut-off, either way. No model enters it, so it can check one."""

import math
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.fused.observations.blocks import Block
from relaxtrack.estimation.fused.observations.inputs import REST_C, Col

# The highest cell at full and the lowest at cut-off: for LFP, and for the others. Chargers and protections
# stop a little beyond these, and the count runs on for as long as they do.
ENDS_V = {True: (3.45, 2.9), False: (4.15, 3.1)}
MOST_GAP_STD = 0.02  # of the count, from gaps and sparse readings
LONGEST_S = 3 * 86400.0  # the sensor's offset would spoil a longer run
LEAST_RUN = 0.1  # of charge: less is a sag or a bad reading
SETTLED_RATE = int(Col.C_RATE) + 4  # the current over some minutes, so that braking does not pass for full


@dataclass(slots=True)
class CapacityCount:
    """All plain numbers, which outlive a restart. Charge is in capacities of a new cell."""

    capacity: float = math.nan  # of the latest run
    ended_s: float = math.nan
    side: float = 0.0  # the end that was last reached: 1 for full, and -1 for cut-off
    # The time, the counted charge and its variance: when last at that end, and at the other before it.
    at: tuple[float, ...] = (math.nan,) * 3
    left: tuple[float, ...] = (math.nan,) * 3

    def observe(self, block: Block, flat: bool) -> None:
        (full_v, cut_off_v), row = ENDS_V[flat], block.values
        if np.fmax.reduce(block.voltages_v) >= full_v and min(row[Col.C_RATE], row[SETTLED_RATE]) > -REST_C:
            side = 1.0
        elif np.fmin.reduce(block.voltages_v) <= cut_off_v and row[Col.C_RATE] < REST_C:
            side = -1.0
        else:
            return
        if side != self.side:
            self.side, self.left = side, self.at
        self.at = row[Col.TIME_S], row[Col.CHARGE], row[Col.CHARGE_VAR]
        elapsed_s, counted, variance = (now - then for now, then in zip(self.at, self.left, strict=True))
        if not (elapsed_s < LONGEST_S and variance < MOST_GAP_STD**2 and side * counted > LEAST_RUN):
            return
        if not self.ended_s > self.left[0] or side * counted > self.capacity:
            self.capacity, self.ended_s = side * counted, self.at[0]
