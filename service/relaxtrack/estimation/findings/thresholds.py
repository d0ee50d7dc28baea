"""How large and how sure a symptom must be for a finding. Sizes come in pairs, for `watch` and for `act`."""

from collections.abc import Iterable

import numpy as np

from relaxtrack.estimation.types import Finding, Floats, Kind, Level

# Of each size and of the evidence, for a finding that stands: one on the edge must not come and go.
EASE = 0.8
SURE_STDS = 3.0
LIKELY_STDS = 1.5  # enough where the posterior itself gives the fault a high chance

LOW_CAPACITY = (0.05, 0.10)  # sound cells of one age lie within about 4 points of their median
CAPACITY_CHANCE = 0.85
STEP_SOH = 0.06
LEAK_PER_DAY, LEAK_DAYS = (0.0015, 0.003), (1.5, 4.0)  # a sound cell loses 1 to 3 points a month
LEAK_CHANCE = 0.9
DRAINING_V_PER_DAY = 0.002
RESISTANCE = (1.35, 1.6)
RESISTANCE_PER_WEAR = 2.5  # a cell's resistance may grow as its capacity to minus this power
IMBALANCE, IMBALANCE_DAYS = (0.035, 0.15), 0.02
OFFSET_V = 0.015
FED_SOC = (0.015, 0.04)  # for `info` and `watch`
OUTLIER_SPREADS = 2.5  # of the pack's own scatter, which is wide among second-hand cells

OFFSET_C = (0.002, 0.005)  # for `info` and `watch`: 5 and 12 points of SOC a day
HIDDEN_SOC = 0.04
ROUNDING_SHARE = 0.03
WORN_OUT_SHARE = 0.75  # of end_of_life_soh, for `act`
WORN_EASE = 0.02  # of SOH, by which a worn pack must recover


def ease(standing: Iterable[Finding], cells: int, kind: Kind, level: Level | None = None) -> Floats:
    """For each cell: EASE if a finding of this kind, and level if given, stands on it or on the pack."""
    shares = np.ones(cells)
    for finding in standing:
        if finding.kind == kind and level in (None, finding.level):
            shares[np.array(finding.cells, dtype=np.intp) - 1 if finding.cells else slice(None)] = EASE
    return shares
