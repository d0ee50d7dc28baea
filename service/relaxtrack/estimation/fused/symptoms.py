"""Reads off a fit what the findings are made from."""

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.findings.symptoms import UNLIKE, CellSymptoms, Measured, PackSymptoms
from relaxtrack.estimation.fused.candidates import Candidate
from relaxtrack.estimation.fused.count import Cause, exposure
from relaxtrack.estimation.fused.differences import Own
from relaxtrack.estimation.fused.drives import RESPONSE_COLS, REST_C, Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY, SECONDS_PER_HOUR
from relaxtrack.estimation.fused.fit import StringFit
from relaxtrack.estimation.fused.model import SOC_GRID, USUAL_SOH, curve_at
from relaxtrack.estimation.fused.planning import expected_soh_std
from relaxtrack.estimation.fused.standing import Standing
from relaxtrack.estimation.fused.usual import Fault, Weighed
from relaxtrack.estimation.types import Finding

REST_DAYS, LEAST_REST_H = 3.0, 1.5  # a resting trend is read over the latest days, and needs this long
READING_STD_V = 0.0005
EMPTY_SOC = 0.02
LOW_SOC, HIGH_SOC, FLAT_HIGH_SOC = 0.05, 0.96, 0.99  # as far as an owner is asked to go
GOOD_ENOUGH_STD = 0.015  # of SOH: then the owner is asked to go no further
MISTAKEN_CHANCE = 0.01  # a candidate as unlikely as this beforehand is a mistake in the settings
TELLING_CHARGE = 0.4  # after this much, a calibrated profile that fits has given the capacity
OFFSET_HOURS = 10.0  # in less, an error in the curve can pass for one in the count


def cell_symptoms(
    found: StringFit,
    own: Weighed,
    standing: Standing,
    capacity_ah: float,
    dropped_from: Measured,
    said: tuple[Finding, ...],
) -> CellSymptoms:
    reference, belief, soh = found.reference, standing.belief, found.placement.soh
    points, cells = reference.points, len(found.apart_v)
    # The level at which a cell's place is best known: where the curve was steepest.
    spread = own.covariances[:, Own.LEAD, Own.SOH] / np.maximum(own.std(Own.SOH) ** 2, 1e-12)
    levels = [
        own.along({Own.LEAD: 1 / soh, Own.SOH: -share / soh})
        for share in (0.0, np.clip(spread, 0.0, 1.0), 1.0)
    ]
    at_empty, best_known, at_full = (Measured(value - np.median(value), std) for value, std in levels)
    share, share_std = own.along({Own.RESISTANCE: 1.0, Own.JOINT: 1.0})
    usual = max(1 + float(np.median(share)), 0.3)
    read = ~np.isnan(found.apart_v)
    first_s = np.where(read, points.time_s, points.time_s[-1]).min(axis=1)
    last = len(points) - 1 - read[:, ::-1].argmax(axis=1)
    latest_v = points.voltages_v[last, np.arange(cells)]
    fed = np.zeros(cells)
    if found.differences is not None:
        fed = found.differences.fed_h * own.means[:, Own.FED]
    offset_v = own.means[:, Own.OFFSET]
    empty_v = float(reference.curve.ocv_at(np.array(EMPTY_SOC)))
    return CellSymptoms(
        days=(points.time_s[-1] - first_s) / SECONDS_PER_DAY,
        soh_vs_pack=Measured(belief.soh_vs_pack, belief.soh_vs_pack_std),
        unusual_chance=own.chances[:, Fault.CAPACITY],
        dropped_from=dropped_from,
        leak_per_day=Measured(belief.self_discharge_per_day, belief.self_discharge_per_day_std),
        leak_chance=own.chances[:, Fault.LEAK],
        at_empty=at_empty,
        best_known=best_known,
        at_full=at_full,
        resistance=Measured((1 + share) / usual, share_std / usual),
        usual_ohm=float(median_of_known(belief.resistance_ohm)),
        fed_soc=np.where(own.chances[:, Fault.FED] > 0.95, fed / soh, 0.0),
        fed_a=own.means[:, Own.FED] * capacity_ah,
        offset_v=Measured(offset_v - np.median(offset_v), own.std(Own.OFFSET)),
        latest_v=latest_v,
        median_v=float(reference.voltage_v[-1]),
        empty=(latest_v < empty_v)
        & (np.abs(points.drives[last, Col.C_RATE]) < REST_C)
        & (found.placement.soc > 0.1),
        resting_v_per_day=_resting_trend(found),
        standing=said,
    )


def _resting_trend(found: StringFit) -> Measured:
    """How fast each cell's voltage moves away from the median's, since the current last flowed."""
    points = found.reference.points
    days = (points.time_s - points.time_s[-1]) / SECONDS_PER_DAY
    busy = (np.abs(points.drives[:, RESPONSE_COLS]).max(axis=1) > REST_C) | (days < -REST_DAYS)
    rows = np.arange(len(points)) > np.flatnonzero(busy).max(initial=-1)
    read = ~np.isnan(found.apart_v) & rows
    counts = np.maximum(read.sum(axis=1, keepdims=True), 1)
    centred = (days - (read * days).sum(axis=1, keepdims=True) / counts) * read
    squares = (centred**2).sum(axis=1)
    squares[np.ptp(centred, axis=1) < LEAST_REST_H / 24] = np.nan
    return Measured((centred * fill(found.apart_v)).sum(axis=1) / squares, READING_STD_V / np.sqrt(squares))


def pack_symptoms(
    found: StringFit,
    standing: Standing,
    best: Candidate,
    capacity_ah: float,
    step_a: float,
    dropped: float,
    rested: bool,
) -> PackSymptoms:
    placed, count, points = found.placement, found.learned.count, found.reference.points
    exposed = exposure(points.drives[-1] - points.drives[0])
    rounded = np.abs(exposed * count.stds)[[Cause.ROUNDING_IN, Cause.ROUNDING_OUT]].sum()
    counted = float(np.ptp(found.learned.charge))
    travel = float(np.ptp(points.drives[:, Col.TRAVEL]))
    model, (low, high) = best.model, np.round(np.clip(placed.ends, 0.0, 1.0) * 20) / 20
    top = FLAT_HIGH_SOC if model.flat else HIGH_SOC
    high = top if placed.ends[1] > top - 0.02 else min(high, 0.9)
    low, high = min(max(low, LOW_SOC), 0.8), max(high, low + 0.1)
    ranges = {"down": (LOW_SOC, high), "up": (low, top), "both": (LOW_SOC, top)}
    soh_std = float(median_of_known(np.sqrt(standing.soh_var)))
    needed = not (placed.misfit or soh_std < GOOD_ENOUGH_STD)
    useful = {name: ends for name, ends in ranges.items() if needed and ends != (low, high)}
    low_v, high_v = np.interp([LOW_SOC, top], SOC_GRID, curve_at(model.ocv_v, USUAL_SOH))
    return PackSymptoms(
        capacity_ah=capacity_ah,
        soh=placed.soh,
        soh_std=soh_std,
        status=max(set(standing.belief.status), key=standing.belief.status.count),
        dropped=dropped,
        other_curve=best.name if placed.weights.max() > 0.95 and np.ptp(placed.ends) > 0.3 else "",
        unexplained=not (model.flat or placed.informative)
        and counted > TELLING_CHARGE
        and (best.name == UNLIKE or not model.unseen_type),
        flat=model.flat,
        mistaken=best.chance < MISTAKEN_CHANCE,
        lowest_v=float(found.reference.voltage_v.min()),
        highest_v=float(found.reference.voltage_v.max()),
        offset_a=Measured(*(np.array(x[Cause.OFFSET] * capacity_ah) for x in (count.causes, count.stds))),
        offset_shown=-exposed[Cause.OFFSET] > OFFSET_HOURS or rested,
        hidden_a=Measured(*(np.array(x[Cause.HIDDEN] * capacity_ah) for x in (count.causes, count.stds))),
        hidden_h=float(np.ptp(points.drives[:, Col.ZERO_S])) / SECONDS_PER_HOUR,
        step_a=step_a,
        rounding_share=rounded / travel if travel > 0.2 else 0.0,
        run_down_v=3.1 if model.flat else max(float(low_v) - 0.05, 3.0),
        run_up_v=3.55 if model.flat else min(float(high_v), 4.15),
        soh_std_after={name: expected_soh_std(model, *map(float, ends)) for name, ends in useful.items()},
    )
