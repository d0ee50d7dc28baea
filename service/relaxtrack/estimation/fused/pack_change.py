"""Finds a step in the whole pack's capacity, as when a parallel string drops out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_estimates import PackFigures
from relaxtrack.estimation.fused.cell_types import UNKNOWN
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackFit, fit_pack, rough_start

SUSPECT_SCALE = 1.4  # of the count's walk or the residuals: a pack that fits better has not changed
SHARES = (0.2, 0.35, 0.5, 0.62, 0.72, 0.8, 0.87, 0.93)  # of the points, before each moment that is tried
LEAST_CHARGE, LEAST_POINTS = 0.3, 8  # on either side
LEAST_STEP, SURE_STDS = 0.08, 2.5


class PackChange(NamedTuple):
    row: int  # the first point since
    soh_before: float
    since: PackFit


def find_pack_change(whole: PackFit, points: Points) -> PackChange | None:
    """Rough starts pick the moment, and a fit of each part decides."""
    best, charge = whole.best, points.inputs[:, Col.CHARGE]
    if max(best.scales.misfit, best.scales.walk) < SUSPECT_SCALE or best.account.model.type.name == UNKNOWN:
        return None
    rows = [
        row
        for row in (round(share * len(points)) for share in SHARES)
        if min(row, len(points) - row) >= LEAST_POINTS
        and min(np.ptp(charge[:row]), np.ptp(charge[row:])) > LEAST_CHARGE
    ]
    parts = {
        row: [rough_start(best.account, part) for part in (slice(row), slice(row, None))] for row in rows
    }
    rows = [
        row for row, (early, late) in parts.items() if abs(early.sketch.soh - late.sketch.soh) > LEAST_STEP
    ]
    if not rows:
        return None
    row = min(rows, key=lambda row: sum(start.misfit for start in parts[row]))
    setting = replace(best.account.setting, candidates=[replace(best.account.candidate, named=True)])
    early, late = fit_pack(points[:row], setting), fit_pack(points[row:], setting)
    before, since = PackFigures.of(early), PackFigures.of(late)
    gain = early.best.score + late.best.score - best.score - math.log(best.account.candidate.chance)
    sure = abs(before.soh - since.soh) > max(
        LEAST_STEP, SURE_STDS * math.hypot(before.soh_std, since.soh_std)
    )
    if not sure or gain + math.log(priors.PACK_CHANGE_CHANCE) < 0:
        return None
    return PackChange(row, before.soh, fit_pack(points[row:], best.account.setting))
