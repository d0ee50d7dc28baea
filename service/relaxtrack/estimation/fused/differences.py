"""The median cell, and the ways in which another may differ from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from relaxtrack.estimation.arrays import clip, median_of_known
from relaxtrack.estimation.fused.curve import Curve
from relaxtrack.estimation.fused.generic import step_soc
from relaxtrack.estimation.fused.model import (
    SOC_GRID,
    CellModel,
    curve_at,
    smooth_along_soc,
)
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.types import Bools, Floats

USUAL_SOH_STD = 0.025  # sound cells of one age lie within 3 to 5 points of their median
STEP_REACH, STEP_SHARE = 0.12, 0.4  # on real LFP cells the step moves by a third of the loss or a little more


class Own(IntEnum):
    """How a cell differs from the median one. Charge is in new-cell capacities."""

    LEAD = 0  # the charge that it holds beyond the median cell, at the latest point
    SOH = 1
    LEAK = 2  # per day
    FED = 3  # by a balancer that the monitor does not flag, in C
    BLED = 4  # while it is flagged, in C
    RESISTANCE = 5  # as a share of the median cell's
    JOINT = 6  # the same, but at once and at any SOC
    OFFSET = 7  # of its voltage channel, in volts


@dataclass(frozen=True, slots=True)
class Reference:
    """The median cell, at each point."""

    points: Points
    voltage_v: Floats
    white_v2: Floats
    curve: Curve
    soc: Floats
    balancer_c: float  # the current that a balancer may move in a cell of this size


@dataclass(frozen=True, slots=True)
class Gaussians:
    """The first axis runs over cells."""

    means: Floats  # (cells, Own)
    covariances: Floats

    def std(self, own: Own) -> Floats:
        return np.sqrt(np.maximum(self.covariances[:, own, own], 0.0))

    def along(self, amounts: Mapping[Own, Floats | float]) -> tuple[Floats, Floats]:
        """The mean and standard deviation of this sum."""
        direction = np.zeros_like(self.means)
        for own, amount in amounts.items():
            direction[:, own] = amount
        variance = np.einsum("ci,cij,cj->c", direction, self.covariances, direction)
        return (self.means * direction).sum(axis=1), np.sqrt(np.maximum(variance, 0.0))


@dataclass(frozen=True, slots=True)
class Differences(Gaussians):
    leads: Floats  # (cells, points): Own.LEAD through time
    places: Floats  # (cells, points): the SOC at which the median cell would read the same
    own_v: Floats  # (cells, points): the rest of the difference, from resistance and offset
    resistive_v: Floats  # (cells, points): the part of that which is from resistance
    slopes_v: Floats  # (cells, points): of the curve there
    residuals_v: Floats  # (cells, points), NaN where there is no reading
    scores: Floats  # the same in standard deviations
    fed_h: Floats  # for how long a balancer would have been at work on it
    usual_soh_var: Floats  # what the variance of Own.SOH would be, were the cell like the others
    cost: Floats  # minus twice the log of the evidence


def prior_stds(balancer_c: float) -> Floats:
    """By Own: wide enough for a faulty cell. What is usual is applied afterwards."""
    return np.array([0.1, 0.12, 0.01, balancer_c, balancer_c, 0.15, 0.15, 0.003])


def reference_v(points: Points, changed: Bools) -> Floats:
    """The median voltage of the cells that have not changed. One that was not read keeps its place."""
    voltages_v = points.voltages_v[:, ~changed]
    if changed.mean() > 0.5 or np.isnan(voltages_v).all(axis=1).any():
        voltages_v = points.voltages_v
    unread = np.isnan(voltages_v)
    if not unread.any():
        return median_of_known(voltages_v)
    apart_v = voltages_v - median_of_known(voltages_v)[:, None]
    level_v = median_of_known(voltages_v - median_of_known(apart_v.T))
    filled_v = voltages_v.copy()
    for cell in np.flatnonzero(unread.any(axis=0) & ~unread.all(axis=0)):
        gone, own_v = unread[:, cell], voltages_v[:, cell] - level_v
        filled_v[gone, cell] = level_v[gone] + np.interp(
            points.time_s[gone], points.time_s[~gone], own_v[~gone]
        )
    return median_of_known(filled_v)


def share_of(curve: Curve) -> Floats:
    return ageing_share(curve.model, round(min(curve.soh, curve.model.newest_soh) * 20) / 20)


@lru_cache(maxsize=64)
def ageing_share(model: CellModel, soh: float) -> Floats:
    """Over SOC_GRID: the share of a loss in capacity by which each part of the curve comes nearer to empty.

    It is 0 at empty and 1 at full. A cell that merely shrinks has the SOC itself; LFP loses only its top.
    """
    younger_v, older_v = (curve_at(model.ocv_v, soh + side) for side in (0.04, -0.04))
    slope_v = np.gradient(younger_v + older_v, SOC_GRID) / 2
    weights = np.minimum(slope_v, 1.5) ** 2
    moved = (younger_v - older_v) / 0.08 / np.maximum(slope_v, 1e-3)
    moved = smooth_along_soc(weights * moved, 0.06) / np.maximum(smooth_along_soc(weights, 0.06), 1e-9)
    inside = clip(np.minimum(SOC_GRID - 0.02, 0.95 - SOC_GRID) / 0.1, 0.0, 1.0)
    if model.flat:
        # Each landmark moves whole, so the share changes only on the plateaus between them.
        past_step = min(step_soc(soh) + STEP_REACH, 0.85)
        knots = [0.05, 0.25, past_step - 2 * STEP_REACH, past_step, 0.94]
        return np.interp(SOC_GRID, knots, [0.0, 0.08, STEP_SHARE - 0.03, STEP_SHARE + 0.03, 1.0])
    return np.asarray(clip(SOC_GRID - moved * soh * inside, 0.0, 1.0))
