"""How the counted charge may differ from the charge that flowed: the current sensor is an unknown too."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from relaxtrack.estimation.fused.drives import TOTALS, Col, Meter
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.types import Floats

OFFSET_STD_C = 0.0012  # a few tenths of an amp on a 200 Ah battery, as BMS shunts have
LARGEST_OFFSET_C, LARGEST_OFFSET_A = 0.04, 1.5  # more than either in a rest is a real current
WIDEST_DEAD_BAND_C = 0.02  # BMSs report zero below 0.5 to 2 A
COARSEST_STEP_C = 0.01  # a round figure on a small cell is a cycler's setting, not a rounded reading
ASYMMETRY_STD = 0.003  # between the sensor's two directions, with the cells' coulombic loss
WALK_PER_TRAVEL, WALK_PER_HOUR = 0.0012, 0.0003  # per root of each: gain and offset move with temperature
MISTAKEN_SHARE, MISTAKEN_CHARGE, MISTAKEN_S = 0.8, 0.1, 4 * 86400.0  # set by hand, on simulated packs
HIDDEN_LOAD_H = 1.0  # for how long a load inside the dead band stays the same


class Cause(IntEnum):
    """Of a steady error in the count. Each has a coefficient in C, except the last, which is a share."""

    OFFSET = 0  # what the sensor reads too high
    HIDDEN = 1  # what flows out while it reads zero
    ROUNDING_IN = 2
    ROUNDING_OUT = 3
    ASYMMETRY = 4


_EXPOSURE = np.zeros((TOTALS, len(Cause)))
_EXPOSURE[[Col.TIME_S, Col.ZERO_S], Cause.OFFSET] = -1, 1  # an exact zero has no offset in it
_EXPOSURE[Col.ZERO_S, Cause.HIDDEN] = -1
_EXPOSURE[[Col.HELD_IN_S, Col.HELD_OUT_S], [Cause.ROUNDING_IN, Cause.ROUNDING_OUT]] = 1
_EXPOSURE /= SECONDS_PER_HOUR
_EXPOSURE[Col.TRAVEL, Cause.ASYMMETRY] = -1


@dataclass(frozen=True, slots=True)
class CountPrior:
    mean: Floats  # by Cause
    std: Floats

    @classmethod
    def of(cls, meter: Meter, capacity_ah: float, rest_c: float) -> "CountPrior":
        """rest_c is what the sensor read in the latest pause. Into the pack it is probably its offset."""
        believed = abs(rest_c) < min(LARGEST_OFFSET_C, LARGEST_OFFSET_A / capacity_ah)
        offset_c = max(rest_c, 0.0) * believed
        offset_std_c = max(OFFSET_STD_C, believed * abs(rest_c) * (0.25 if rest_c > 0 else 0.6))
        hidden_std_c = min(meter.least_a / capacity_ah, WIDEST_DEAD_BAND_C) / 2
        rounding_std_c = min(meter.step_a / capacity_ah, COARSEST_STEP_C) / np.sqrt(12)
        stds = [offset_std_c, hidden_std_c, rounding_std_c, rounding_std_c, ASYMMETRY_STD]
        return cls(np.array([offset_c, 0, 0, 0, 0]), np.maximum(stds, 1e-6))


def exposure(moved: Floats) -> Floats:
    """The charge that each Cause adds per unit of its coefficient, over these changes in the totals."""
    return np.asarray(moved[..., :TOTALS] @ _EXPOSURE)


def mistaken_std(learned: Floats, moved: Floats) -> Floats:
    """By Cause, how much of what was learned on LFP, over these totals, may be the curve's fault.

    On the plateau a millivolt of slow relaxation or hysteresis passes for several points of drift, until
    the pack has come back to its knee on a few days.
    """
    charge = MISTAKEN_CHARGE * np.exp(-((moved[Col.TIME_S] / MISTAKEN_S) ** 2))
    return np.asarray(
        np.minimum(MISTAKEN_SHARE * np.abs(learned), charge / np.maximum(np.abs(exposure(moved)), 1e-9))
    )


def walk_var(moved: Floats, hidden_c: float) -> Floats:
    """The variance of the count's random error over the same, given the size of the hidden current."""
    return np.asarray(np.abs(moved[..., :TOTALS]) @ _walk_rates(hidden_c))


def _walk_rates(hidden_c: float) -> Floats:
    rates = np.zeros(TOTALS)
    rates[Col.CHARGE_VAR], rates[Col.TRAVEL] = 1.0, WALK_PER_TRAVEL**2
    rates[Col.TIME_S] = WALK_PER_HOUR**2 / SECONDS_PER_HOUR
    rates[Col.ZERO_S] = hidden_c**2 * HIDDEN_LOAD_H / SECONDS_PER_HOUR
    return rates


@dataclass(frozen=True)
class Count:
    """What has been learned of the count's error."""

    causes: Floats  # by Cause
    covariance: Floats
    time_s: Floats
    walk: Floats  # the random part, at those times

    @classmethod
    def unlearned(cls, prior: CountPrior) -> "Count":
        return cls(prior.mean, np.diag(prior.std**2), np.zeros(1), np.zeros(1))

    @property
    def stds(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def hidden_c(self) -> float:
        return float(np.hypot(self.causes[Cause.HIDDEN], self.stds[Cause.HIDDEN] / 2))

    def walk_at(self, time_s: Floats) -> Floats:
        walk = np.interp(time_s, self.time_s, self.walk)
        return np.asarray(walk - walk[0])

    def charge(self, drives: Floats) -> Floats:
        """That has flowed since the first of these points."""
        moved = drives - drives[0]
        return np.asarray(moved[:, Col.CHARGE] + exposure(moved) @ self.causes + self.walk_at(drives[:, 0]))

    def ahead(self, moved: Floats) -> tuple[Floats, Floats]:
        """The charge that has flowed over each of these changes in the totals, and its variance."""
        moved, (flowing, steady, walking) = moved[..., :TOTALS], self._forms
        return moved.dot(flowing), np.vecdot(moved.dot(steady), moved) + np.abs(moved).dot(walking)

    @cached_property
    def _forms(self) -> tuple[Floats, Floats, Floats]:
        """Over the totals, as every published state counts ahead."""
        flowing = np.eye(TOTALS)[Col.CHARGE] + _EXPOSURE @ self.causes
        return flowing, _EXPOSURE @ self.covariance @ _EXPOSURE.T, _walk_rates(self.hidden_c)
