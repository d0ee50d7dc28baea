"""Reads off the posterior what the findings are made from."""

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.cell_model import SOC_GRID
from relaxtrack.estimation.dynamics import SECONDS_PER_DAY, SECONDS_PER_HOUR
from relaxtrack.estimation.findings.symptoms import REFUSALS, UNLIKE, CellSymptoms, Measured, PackSymptoms
from relaxtrack.estimation.fused.cell_differences import CellDifferences
from relaxtrack.estimation.fused.cell_estimates import QUICK_SHARE, CellFigures, PackFigures
from relaxtrack.estimation.fused.cell_fit import CellFit, CellSetting
from relaxtrack.estimation.fused.count import Cause, exposure
from relaxtrack.estimation.fused.observations.inputs import RESPONSE_COLS, REST_C, Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackFit
from relaxtrack.estimation.fused.planning import expected_soh_var
from relaxtrack.estimation.types import Belief, Finding

REST_DAYS, LEAST_REST_H = 3.0, 1.5  # a resting trend is read over the latest days, and needs this long
READING_STD_V = 0.0005
EMPTY_SOC = 0.02
RUN_V = {
    True: (3.1, 3.55),
    False: (3.3, 4.15),
}  # as far as an owner is asked to go: on LFP, and on the others
BEEN_THERE_SOC = 0.03
GOOD_ENOUGH_STD = 0.02  # of SOH: then the owner is asked to go no further
SURE_CHANCE, TELLING_SOC = 0.95, 0.3  # before another chemistry is named


def cell_symptoms(
    fit: CellFit,
    points: Points,
    cells: CellDifferences,
    pack: PackFigures,
    figures: CellFigures,
    belief: Belief,
    setting: CellSetting,
    capacity_ah: float,
    standing: tuple[Finding, ...],
) -> CellSymptoms:
    count, soh = len(belief.soh), pack.soh
    voltages_v, model = points.voltages_v, fit.posterior.problem.model

    def today(measured: Measured) -> Measured:
        return Measured(measured.value[:count], measured.std[:count])

    # How high a cell sits when the pack is empty, full, and wherever between that is best known.
    levels = [today(cells.measure(depth=-1 / soh, soh=share / soh)) for share in np.linspace(1.0, 0.0, 5)]
    sharpest = np.argmin([level.std for level in levels], axis=0)
    before = Measured(*np.full((2, count), np.nan))
    for earlier, change in enumerate(fit.changes, count):
        before.value[change.cell], before.std[change.cell] = (
            part[earlier] for part in figures.likely_vs_pack
        )
    read = ~np.isnan(voltages_v)
    last = len(points) - 1 - read[::-1].argmax(axis=0)
    latest_v = voltages_v[last, np.arange(count)]
    fed = cells.own(fed=1.0)[:count] * (cells.chances["balancer"][:count] > SURE_CHANCE)
    resting = np.abs(points.inputs[last, Col.C_RATE]) < REST_C
    return CellSymptoms(
        days=(points.time_s[-1] - points.time_s[read.argmax(axis=0)]) / SECONDS_PER_DAY,
        soh_vs_pack=Measured(belief.soh_vs_pack, figures.likely_vs_pack.std[:count]),
        capacity_chance=cells.capacity_chance[:count],
        before_change=before,
        leak_per_day=Measured(belief.self_discharge_per_day, belief.self_discharge_per_day_std),
        leak_chance=cells.chances["leak"][:count],
        at_empty=levels[0],
        at_full=levels[-1],
        best_known=Measured(*np.array(levels)[sharpest, :, np.arange(count)].T),
        resistance=today(figures.quick_resistance),
        cold_ratio=np.exp(setting.cold),
        cabled=setting.cabled,
        usual_ohm=QUICK_SHARE * float(median_of_known(belief.resistance_ohm)),
        fed_soc=fed * np.ptp(model.own.basis[:count, model.own.rows["fed"].start], axis=1) / soh,
        fed_a=fed * setting.balancer_c * capacity_ah,
        offset_v=today(cells.measure(offset=1.0)),
        latest_v=latest_v,
        median_v=float(median_of_known(voltages_v[-1])),
        empty=(latest_v < np.interp(EMPTY_SOC, SOC_GRID, model.type.usual_ocv_v))
        & resting
        & (pack.soc > 0.1),
        resting_v_per_day=_resting_trend(points),
        standing=standing,
    )


def _resting_trend(points: Points) -> Measured:
    """How fast each cell's voltage moves away from the median's, since the current last flowed."""
    apart_v = points.voltages_v.T - median_of_known(points.voltages_v)
    days = (points.time_s - points.time_s[-1]) / SECONDS_PER_DAY
    busy = (np.abs(points.inputs[:, RESPONSE_COLS]).max(axis=1) > REST_C) | (days < -REST_DAYS)
    read = ~np.isnan(apart_v) & (np.arange(len(points)) > np.flatnonzero(busy).max(initial=-1))
    counts = np.maximum(read.sum(axis=1, keepdims=True), 1)
    centred = (days - (read * days).sum(axis=1, keepdims=True) / counts) * read
    squares = (centred**2).sum(axis=1)
    squares[np.ptp(centred, axis=1) < LEAST_REST_H / 24] = np.nan
    return Measured((centred * fill(apart_v)).sum(axis=1) / squares, READING_STD_V / np.sqrt(squares))


def pack_symptoms(
    found: PackFit,
    points: Points,
    figures: PackFigures,
    belief: Belief,
    capacity_ah: float,
    step_a: float,
    lost: float,
    counted_soh: float,
    end_of_life_soh: float,
    standing: tuple[Finding, ...],
) -> PackSymptoms:
    fit, cell_type, count = found.best, found.best.account.model.type, figures.count
    inputs, median_v = points.inputs, median_of_known(points.voltages_v)
    exposed, throughput = exposure(inputs[-1] - inputs[0]), float(np.ptp(inputs[:, Col.THROUGHPUT]))
    rounded = np.abs(exposed * count.stds)[[Cause.ROUNDING_IN, Cause.ROUNDING_OUT]].sum()
    status = max(sorted(set(belief.status)), key=belief.status.count)

    named = [each.type.name for each in fit.account.setting.candidates if each.named]
    told = not fit.account.candidate.named or (
        len(named) > 1 and found.type_chance > 0.5 and np.ptp(fit.sketch.soc) > TELLING_SOC
    )
    mistaken = cell_type.name not in named

    low_v, high_v = RUN_V[cell_type.model.flat]
    low, high = np.interp([low_v, high_v], cell_type.usual_ocv_v, SOC_GRID)
    stops = {
        "down": [low]
        * bool(np.nanmin(points.voltages_v) > low_v and fit.sketch.soc.min() > low + BEEN_THERE_SOC),
        "up": [high]
        * bool(np.nanmax(points.voltages_v) < high_v and fit.sketch.soc.max() < high - BEEN_THERE_SOC),
    }
    stops["both"] = stops["down"] + stops["up"] if all(stops.values()) else []
    unseen = len(belief.soh) > 1 and bool(np.isnan(belief.soh_vs_pack).mean() > 0.5)
    needed = status not in REFUSALS and (figures.soh_std > GOOD_ENOUGH_STD or unseen)
    return PackSymptoms(
        capacity_ah=capacity_ah,
        soh=figures.soh,
        soh_std=figures.soh_std,
        counted_soh=counted_soh,
        end_of_life_soh=end_of_life_soh,
        status=status,
        dropped=max(lost, 0.0),
        other_curve="" if not told else cell_type.name if mistaken or len(named) > 1 else UNLIKE,
        mistaken=mistaken,
        lowest_v=float(median_v.min()),
        highest_v=float(median_v.max()),
        offset_a=Measured(*(np.array(x[Cause.OFFSET] * capacity_ah) for x in (count.causes, count.stds))),
        hidden_a=Measured(*(np.array(x[Cause.HIDDEN] * capacity_ah) for x in (count.causes, count.stds))),
        hidden_h=float(np.ptp(inputs[:, Col.ZERO_S])) / SECONDS_PER_HOUR,
        step_a=step_a,
        rounding_share=rounded / throughput if throughput > 0.2 else 0.0,
        run_down_v=low_v,
        run_up_v=high_v,
        soh_std_after={
            way: float(np.sqrt(expected_soh_var(fit, count, *socs) + figures.unmeasurable_var))
            for way, socs in stops.items()
            if needed and socs
        },
        cells_unseen=unseen,
        standing=standing,
    )
