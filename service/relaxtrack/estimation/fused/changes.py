"""Finds where a cell, or the whole pack, stopped being what it was: a fuse blew, or a cell was replaced."""

import math
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import fill, quantile
from relaxtrack.estimation.fused.comparison import compare
from relaxtrack.estimation.fused.differences import Differences, Own, Reference
from relaxtrack.estimation.fused.drives import Col
from relaxtrack.estimation.fused.fit import StringFit
from relaxtrack.estimation.types import Floats

MOST_SUSPECTS = 3
SUSPECT_MISFIT = 2.5  # times the pack's usual mean squared residual
LEAST_POINTS, SPLITS = 8, 8
LEAST_GAIN, PLAIN_GAIN = 15.0, 40.0  # in twice the log of the evidence
EXPLAINED = 0.4  # of what sets the cell apart from the others: a change must be most of the story
SURE_STDS = 3.0
DROP_SOH, LEAST_LEAD_CHANGE, LEAST_RESISTANCE_CHANGE = 0.05, 0.03, 0.3
PACK_SPAN = 0.2  # of charge, for the whole pack's capacity to be checked
PACK_SCALES, PACK_SHIFTS = 1.03 ** np.arange(-36, 25), np.linspace(-0.15, 0.15, 31)
PACK_WHITE_V, PACK_MISFIT = 0.004, 4.0  # the old capacity must fit this many times worse than the best
PACK_CHANGE_STD = 0.015  # the count's errors do not cancel here as they do between cells


@dataclass(frozen=True, slots=True)
class Change:
    cell: int  # from 0
    time_s: float
    soh: float  # against the median cell, before
    soh_std: float


def find_changes(found: StringFit) -> list[Change]:
    """Cells that are far better explained as one cell up to some moment, and another since."""
    differences = found.differences
    if differences is None or len(found.apart_v) < 3:
        return []
    read = ~np.isnan(differences.scores)
    squares = np.minimum(fill(differences.scores) ** 2, 36.0)
    # A change that has only just happened spoils few points, and they are the latest.
    overall = squares.sum(axis=1) / np.maximum(read.sum(axis=1), 1)
    misfit = np.maximum(overall, squares[:, -3 * LEAST_POINTS :].mean(axis=1) / 2)
    suspect = (misfit > SUSPECT_MISFIT * max(quantile(misfit, 0.25), 1.0)) & (
        read.sum(axis=1) > 3 * LEAST_POINTS
    )
    suspects = [cell for cell in np.argsort(-misfit)[:MOST_SUSPECTS].tolist() if suspect[cell]]
    return [change for cell in suspects if (change := _split(found, differences, cell))]


def _split(found: StringFit, whole: Differences, cell: int) -> Change | None:
    reference, apart_v = found.reference, found.apart_v[cell]
    rows = np.flatnonzero(~np.isnan(apart_v))
    low, high = LEAST_POINTS, len(rows) - LEAST_POINTS
    for _ in range(2):  # coarsely, and then around the best
        tried = np.unique(np.linspace(low, high, SPLITS).astype(np.intp))
        before = np.arange(len(apart_v)) < rows[tried, None]
        parts_v = np.where(np.concatenate([before, ~before]), apart_v, np.nan)
        parts = compare(reference, parts_v, np.broadcast_to(reference.points.bled_h[:, cell], parts_v.shape))
        costs = parts.cost.reshape(2, -1).sum(axis=0)
        best = int(costs.argmin())
        low, high = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
    old, new, row = best, best + len(tried), rows[tried[best]]

    gain, excess = whole.cost[cell] - costs[best], whole.cost[cell] - float(np.median(whole.cost))
    if gain < max(EXPLAINED * excess, LEAST_GAIN):
        return None
    if gain < PLAIN_GAIN and not _has_moved(parts, old, new, row, reference):
        return None
    time_s = reference.points.time_s[rows[min(high, len(rows) - 1)]]  # late enough to be surely past it
    return Change(cell, float(time_s), float(parts.means[old, Own.SOH]), float(parts.std(Own.SOH)[old]))


def disproved(found: StringFit, since_s: Floats) -> list[int]:
    """Cells that were taken to have changed, and that the readings since show to be one cell after all."""
    reference, points, cells = found.reference, found.reference.points, []
    for cell in np.flatnonzero(since_s > points.time_s[0]).tolist()[:MOST_SUSPECTS]:
        apart_v, before = points.voltages_v[:, cell] - reference.voltage_v, points.time_s < since_s[cell]
        if np.count_nonzero(before & ~np.isnan(apart_v)) < LEAST_POINTS:
            continue
        parts_v = np.where([before, ~before, before | True], apart_v, np.nan)
        parts = compare(reference, parts_v, np.broadcast_to(points.bled_h[:, cell], parts_v.shape))
        gain = parts.cost[2] - parts.cost[:2].sum()
        if gain < LEAST_GAIN / 2 and not _has_moved(parts, 0, 1, int(before.sum()) - 1, reference):
            cells.append(cell)
    return cells


def _has_moved(parts: Differences, old: int, new: int, row: int, reference: Reference) -> bool:
    """Two halves of a misfit always fit better than the whole, so something must really have moved."""
    place_std = parts.along({Own.LEAD: 1.0, Own.SOH: -reference.soc[row]})[1]
    changes = [
        (parts.means[:, Own.SOH], parts.std(Own.SOH), DROP_SOH),
        (parts.places[:, row], place_std, LEAST_LEAD_CHANGE),
        (*parts.along({Own.RESISTANCE: 1.0, Own.JOINT: 1.0}), LEAST_RESISTANCE_CHANGE),
    ]
    return any(
        abs(x[new] - x[old]) > max(least, SURE_STDS * np.hypot(*std[[old, new]])) for x, std, least in changes
    )


def pack_change(expected: Reference, voltage_v: Floats, count_std: float) -> float:
    """By how much the median cell's SOH has changed, if these readings are surely not of the one expected."""
    curve, soc, drives = expected.curve, expected.soc, expected.points.drives
    span = float(np.ptp(drives[:, Col.CHARGE]))
    if span < PACK_SPAN or len(voltage_v) < LEAST_POINTS:
        return 0.0
    loaded_v, lag = curve.overpotential_v(soc, drives), curve.surface_soc(soc, drives) - soc
    places = soc[0] + PACK_SHIFTS[:, None] + (soc + lag - soc[0]) / PACK_SCALES[:, None, None]
    missed_v = voltage_v - loaded_v - curve.ocv_at(places)
    # The resistance may have changed with it.
    missed_v -= (missed_v @ loaded_v / max(float(loaded_v @ loaded_v), 1e-12))[..., None] * loaded_v
    misfit = (missed_v**2).mean(axis=-1).min(axis=1) + PACK_WHITE_V**2
    std = math.hypot(PACK_CHANGE_STD, count_std / span)
    same = np.abs(PACK_SCALES - 1) <= max(DROP_SOH, 3 * std)
    changed = misfit[same].min() > PACK_MISFIT * misfit.min()
    return float(PACK_SCALES[misfit.argmin()] - 1) * curve.soh * bool(changed)
