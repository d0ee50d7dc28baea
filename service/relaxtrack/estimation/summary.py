"""What an owner acts on, from what is known of the cells."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.types import Belief, Floats, Kind

NAN = float("nan")
MOST_UNKNOWN = 0.34  # with more of its cells unknown, nothing is said of a pack
GUESSED_SOH = 0.9
PLAINLY_LOW_SOC = 0.1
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
    measured_capacity_ah: float | None = None  # the plain count of the latest run between full and cut-off
    measured_at_s: float | None = None  # when that ended, on the sender's clock


def summarize(belief: Belief, capacity_ah: float, time_s: float = NAN) -> PackSummary:
    soc, soh, vs_pack = belief.soc, belief.soh, belief.soh_vs_pack
    compared, measured = _mostly_known(vs_pack), _mostly_known(soh)
    # A cell too far gone to be given a figure is the weakest all the same.
    collapsed = _having(belief.status, "below_range")
    weakest = next(iter(collapsed), None)
    if (compared or measured) and not collapsed:
        weakest = int(fill(vs_pack if compared else soh, np.inf).argmin()) + 1
    least_soh = mean_soh = NAN
    if measured:
        known_soh = soh[np.isfinite(soh)]
        least_soh = NAN if collapsed else _least(known_soh)
        mean_soh = float(known_soh.sum()) / known_soh.size
    health, resistance = _outliers(belief, compared, measured)
    counted = not np.isnan(belief.measured_capacity_ah)
    return PackSummary(
        **_charge(belief, capacity_ah, compared, measured),
        imbalance_soc=soc.item(soc.argmax()) - _least(soc),
        weakest_cell=weakest,
        soh_min=least_soh,
        soh_mean=mean_soh,
        health_outliers=tuple(sorted({*collapsed, *health})),
        resistance_outliers=tuple(sorted(resistance)),
        changed_cells=belief.changed_cells,
        measured_capacity_ah=belief.measured_capacity_ah if counted else None,
        measured_at_s=time_s - belief.measured_age_s if counted else None,
    )


def _charge(belief: Belief, capacity_ah: float, compared: bool, measured: bool) -> dict[str, Any]:
    """One unknown cell could be the limit, so it makes the string's capacity unknown too."""
    soc, soh = belief.soc, belief.soh
    if math.isnan(_least(soc)):
        return {}
    if not measured:  # which cell empties first, and how full the string is, need no absolute capacity
        soh = GUESSED_SOH + fill(belief.soh_vs_pack)
    elif compared and math.isnan(_least(soh)):
        soh = np.where(np.isnan(soh), median_of_known(soh - belief.soh_vs_pack) + belief.soh_vs_pack, soh)
    held = soc * soh
    limiting = int(held.argmin())
    usable = held.item(limiting) + _least(soh - held)
    if not usable > 0:
        return {}
    plain = measured or compared or _median(soc) - soc[limiting] > PLAINLY_LOW_SOC
    found = {"soc": held.item(limiting) / usable, "limiting_cell": limiting + 1 if plain else None}
    if not measured:
        return found
    gain_ah = max(_least(soh) - usable, 0.0) * capacity_ah
    return found | {"soh": usable, "usable_capacity_ah": usable * capacity_ah, "balancing_gain_ah": gain_ah}


def _outliers(belief: Belief, compared: bool, measured: bool) -> tuple[set[int], set[int]]:
    """From the findings. The paper's methods have none, and so are judged by their figures' spread."""
    health, resistance = _named(belief, "low_capacity", "capacity_dropped"), _named(belief, "high_resistance")
    if measured and not compared:
        health |= {*_high_outliers(-belief.soh, MIN_HEALTH_GAP)}
        resistance |= {
            *_high_outliers(np.log(np.maximum(belief.resistance_ohm, 1e-9)), math.log1p(MIN_RESISTANCE_GAP))
        }
    return health, resistance


def _least(values: Floats) -> float:
    """NaN if any is. Several times quicker than min on a pack's worth of values."""
    return values.item(values.argmin())


def _mostly_known(values: Floats) -> bool:
    return bool(np.count_nonzero(np.isnan(values)) <= MOST_UNKNOWN * values.size)


def _named(belief: Belief, *kinds: Kind) -> set[int]:
    return {cell for finding in belief.findings if finding.kind in kinds for cell in finding.cells}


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
