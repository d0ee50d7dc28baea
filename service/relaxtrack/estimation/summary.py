"""What an owner acts on, from what is known of the cells."""

import math
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.types import Belief, Floats

NAN = float("nan")
MAD_TO_STD = 1.4826
OUTLIER_SPREADS = 3.0
# Smaller differences are ordinary between cells, however alike the rest are.
MIN_HEALTH_GAP = 0.04
MIN_RESISTANCE_GAP = 0.25


@dataclass(frozen=True, slots=True)
class PackSummary:
    """NaN or None where unknown. Cells are numbered from 1."""

    soc: float = NAN  # of the usable capacity
    soh: float = NAN  # usable capacity over a new cell's
    usable_capacity_ah: float = NAN  # from the first cell empty to the first cell full
    balancing_gain_ah: float = NAN
    imbalance_soc: float = NAN  # highest SOC less lowest
    limiting_cell: int | None = None  # the first to run empty
    weakest_cell: int | None = None
    soh_min: float = NAN
    soh_mean: float = NAN
    health_outliers: tuple[int, ...] = ()
    resistance_outliers: tuple[int, ...] = ()
    changed_cells: tuple[int, ...] = ()  # replaced, or suddenly failing


def summarize(belief: Belief, capacity_ah: float) -> PackSummary:
    soc, soh = belief.soc, belief.soh
    imbalance = float(soc.max() - soc.min())
    known_soh = soh[np.isfinite(soh)]
    # A cell too far gone to be given a figure is the weakest all the same.
    collapsed = _having(belief.status, "below_range")
    if not known_soh.size:
        return PackSummary(
            imbalance_soc=imbalance, weakest_cell=next(iter(collapsed), None), health_outliers=collapsed
        )
    # A cell that alone does not fit the profile has no figure, but is no ordinary cell.
    odd = _having(belief.status, "misfit")
    # One unknown cell could be the limit, so it makes the string's capacity unknown too.
    held_ah = soc * soh * capacity_ah
    least_held_ah, least_soh = float(held_ah.min()), float(known_soh.min())
    usable_ah = least_held_ah + float((soh * capacity_ah - held_ah).min())
    return PackSummary(
        soc=least_held_ah / usable_ah if usable_ah > 0 else NAN,
        soh=usable_ah / capacity_ah,
        usable_capacity_ah=usable_ah,
        balancing_gain_ah=float(np.maximum(least_soh * capacity_ah - usable_ah, 0.0)),
        imbalance_soc=imbalance,
        limiting_cell=int(held_ah.argmin()) + 1 if math.isfinite(usable_ah) else None,
        changed_cells=belief.changed_cells,
        weakest_cell=collapsed[0] if collapsed else int((soh == least_soh).argmax()) + 1,
        soh_min=NAN if collapsed else least_soh,
        soh_mean=float(known_soh.sum()) / known_soh.size,
        health_outliers=tuple(sorted({*collapsed, *odd, *_high_outliers(-soh, MIN_HEALTH_GAP)})),
        resistance_outliers=_high_outliers(
            np.log(np.maximum(belief.resistance_ohm, 1e-9)), math.log1p(MIN_RESISTANCE_GAP)
        ),
    )


def _having(statuses: tuple[str, ...], wanted: str) -> tuple[int, ...]:
    return tuple(n for n, status in enumerate(statuses, 1) if status == wanted) if wanted in statuses else ()


def _high_outliers(values: Floats, min_gap: float) -> tuple[int, ...]:
    known = values[np.isfinite(values)]
    if known.size < 3:
        return ()
    middle = _median(known)
    gap = max(min_gap, OUTLIER_SPREADS * MAD_TO_STD * _median(np.abs(known - middle)))
    return tuple(((values > middle + gap).nonzero()[0] + 1).tolist())


def _median(values: Floats) -> float:
    """Several times quicker than np.median on a pack's worth of values."""
    ordered = np.sort(values)
    return float(ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2
