"""How the counted charge may differ from the charge that flowed: the current sensor is an unknown too.

flowed = counted + sum(cause * exposure) + drift of the offset + a random walk
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from relaxtrack.estimation.dynamics import SECONDS_PER_DAY, SECONDS_PER_HOUR
from relaxtrack.estimation.findings import thresholds
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.observations.inputs import TOTALS, Col, Meter
from relaxtrack.estimation.types import Floats

WALK_KNOTS, LEAST_KNOT_STD = 32, 0.001
DRIFT_KNOTS, LATEST_DRIFT_DAYS = 10, 0.25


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
_EXPOSURE[Col.THROUGHPUT, Cause.ASYMMETRY] = -1


def exposure(moved: Floats) -> Floats:
    """The charge that each Cause adds per unit of its coefficient, over these changes in the totals."""
    return np.asarray(moved[..., :TOTALS] @ _EXPOSURE)


@dataclass(frozen=True)
class Count:
    """What is believed of the count's error, before or after a fit."""

    causes: Floats  # by Cause
    covariance: Floats
    walk_scale: float = 1.0  # how much more it wanders than a usual sensor's

    @classmethod
    def prior(cls, meter: Meter, capacity_ah: float, pause_c: float) -> "Count":
        """pause_c is what the sensor read in the latest pause. Into the pack it is probably its offset."""
        if abs(pause_c) > min(priors.LARGEST_OFFSET_C, priors.LARGEST_OFFSET_A / capacity_ah):
            pause_c = 0.0
        share = priors.PAUSE_OFFSET_SHARE
        offset_c = share.mean * max(pause_c, 0.0)  # out of the pack, it is as likely a load
        offset_std_c = np.hypot(priors.OFFSET_C, np.hypot(share.std * pause_c, share.std * min(pause_c, 0.0)))
        hidden_std_c = min(meter.least_a / capacity_ah, priors.WIDEST_DEAD_BAND_C) / 2
        rounding_std_c = min(meter.step_a / capacity_ah, priors.COARSEST_STEP_C) / np.sqrt(12)
        stds = np.maximum(
            [offset_std_c, hidden_std_c, rounding_std_c, rounding_std_c, priors.ASYMMETRY], 1e-6
        )
        return cls(np.array([offset_c, 0, 0, 0, 0]), np.diag(stds**2))

    @property
    def stds(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def walk_rates(self) -> Floats:
        """The walk's variance for a unit of each of the totals."""
        hidden_c = np.hypot(self.causes[Cause.HIDDEN], self.stds[Cause.HIDDEN] / 2)
        rates = np.zeros(TOTALS)
        rates[Col.CHARGE_VAR], rates[Col.THROUGHPUT] = 1.0, priors.WALK_PER_THROUGHPUT**2
        rates[Col.TIME_S] = priors.WALK_PER_HOUR**2 / SECONDS_PER_HOUR
        rates[Col.ZERO_S] = hidden_c**2 * priors.HIDDEN_LOAD_H / SECONDS_PER_HOUR
        return rates * self.walk_scale**2

    def ahead(self, moved: Floats) -> tuple[Floats, Floats]:
        """The charge that has flowed over each of these changes in the totals, and its variance."""
        moved, (flowing, steady) = moved[..., :TOTALS], self._forms
        return moved.dot(flowing), np.vecdot(moved.dot(steady), moved) + np.abs(moved).dot(self.walk_rates)

    @cached_property
    def _forms(self) -> tuple[Floats, Floats]:
        """Over the totals, as every published state counts ahead."""
        covariance = self.covariance.copy()
        covariance[Cause.OFFSET, Cause.OFFSET] += zeroing_std_c(self.causes.item(Cause.OFFSET)) ** 2
        return np.eye(TOTALS)[Col.CHARGE] + _EXPOSURE @ self.causes, _EXPOSURE @ covariance @ _EXPOSURE.T


def zeroing_std_c(offset_c: float) -> float:
    return priors.ZEROING_SHARE * abs(offset_c) * (abs(offset_c) > thresholds.OFFSET_C[0])


class CountErrors:
    """The count's errors between each point and the last, as (terms, points) bases."""

    def __init__(self, inputs: Floats, count: Count) -> None:
        self.prior = count
        moved = inputs[:, :TOTALS] - inputs[-1, :TOTALS]
        self.counted, self.causes = moved[:, Col.CHARGE], exposure(moved).T

        # The offset may have been another before each of a few moments, which are closest lately.
        days = -moved[:, Col.TIME_S] / SECONDS_PER_DAY
        knots = int(np.clip(2 * np.log2(max(days[0] / LATEST_DRIFT_DAYS, 1.0)), 0, DRIFT_KNOTS))
        ages = np.geomspace(LATEST_DRIFT_DAYS, max(days[0], LATEST_DRIFT_DAYS), knots + 1)
        self.drift_days, exposed = ages[:-1], self.causes[Cause.OFFSET]
        self.drift = np.maximum(exposed - np.interp(-self.drift_days, -days, exposed)[:, None], 0.0)
        self.drift_std_c = priors.OFFSET_DRIFT_C * np.sqrt(np.diff(ages))

        # Between its knots the walk is a Brownian bridge, whose mean puts a jump where a gap was.
        variance = np.maximum.accumulate(moved @ count.walk_rates)
        spans = np.concatenate([[0.0], np.cumsum(np.sqrt(np.diff(variance)))])
        knots = int(np.clip((variance[-1] - variance[0]) / LEAST_KNOT_STD**2, 1, WALK_KNOTS))
        rows = np.searchsorted(spans, np.linspace(0.0, spans[-1], knots + 1)).clip(max=len(spans) - 1)
        edges = np.unique(variance[rows])
        steps = np.diff(edges)[:, None]
        shares = np.clip((edges[1:, None] - variance) / steps, 0.0, 1.0)
        self.walk = np.sqrt(steps) * shares  # each term's prior is a unit normal
        self.bridge_var = (steps * shares * (1 - shares)).sum(axis=0)
