"""What the latest fit foretells of every cell's voltage. Between fits, this is what watches the readings."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.curve import Curve
from relaxtrack.estimation.fused.differences import Own, Reference, share_of
from relaxtrack.estimation.fused.drives import REST_C, Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.error_model import Sensors
from relaxtrack.estimation.fused.fit import StringFit
from relaxtrack.estimation.fused.model import SOC_GRID
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.fused.usual import Weighed
from relaxtrack.estimation.types import Floats

# A reading is a surprise once it is further out than these allow, in volts and along the curve together.
SURPRISE_V, SURPRISE_STDS, SURPRISE_SOC = 0.008, 5.0, 0.012  # 3 points out would be a wrong figure
OWN_SHARE = 0.3  # of a cell's difference from the median one
STILL = 0.02  # of charge, and of current in C
NEW_GROUND = 0.03  # of charge, past where the pack had ever been


@dataclass(frozen=True, slots=True)
class Forecast:
    curve: Curve
    count: Count
    drive: Floats  # at the fit's last point
    soc: float  # there, along the curve
    seen_soc: tuple[float, float]
    std_v: float
    apart_v: Floats  # each cell from the median, there
    own: Floats  # (cells, Own)

    @classmethod
    def of(cls, found: StringFit, own: Weighed) -> "Forecast":
        learned, points = found.learned, found.reference.points
        return cls(
            learned.curve,
            learned.count,
            points.drives[-1].copy(),
            float(learned.soc[-1]),
            (float(learned.soc.min()), float(learned.soc.max())),
            1.5 * float(np.sqrt(median_of_known(learned.unexplained_v2))),
            points.voltages_v[-1] - found.reference.voltage_v[-1],
            own.means,
        )

    def median_cell(self, points: Points, sensors: Sensors, balancer_c: float) -> tuple[Reference, float]:
        """At these later points, and the error of the count across them."""
        charge, variance = self.count.ahead(points.drives - self.drive)
        soc = self.soc + charge / self.curve.soh
        white_v2 = sensors.white_v2(points.readings) + self.std_v**2
        voltage_v = self.curve.voltage_v(soc, points.drives)
        return Reference(points, voltage_v, white_v2, self.curve, soc, balancer_c), float(
            np.ptp(variance)
        ) ** 0.5

    def surprise(self, points: Points, median_v: Floats) -> Floats:
        """How far each of these later points is from what was foretold, where more than 1 is a surprise."""
        curve, drives = self.curve, points.drives
        moved = drives - self.drive
        soc = self.soc + self.count.ahead(moved)[0] / curve.soh
        surface, least_v = curve.surface_soc(soc, drives), max(SURPRISE_V, SURPRISE_STDS * self.std_v)
        ocv_v, loaded_v = curve.ocv_at(surface), curve.overpotential_v(soc, drives)
        missed_v = median_v - ocv_v - loaded_v
        shared = np.abs(missed_v) / (least_v + SURPRISE_SOC * curve.chord_v(surface, missed_v, SURPRISE_SOC))

        apart_v = points.voltages_v - median_v[:, None]
        own = self._own_surprise(moved, surface[:, None], loaded_v[:, None], apart_v)
        still = np.abs(moved[:, [Col.TRAVEL, Col.C_RATE]]).max(axis=1) < STILL  # then no cell should move
        still_v = SURPRISE_V + np.abs(self.apart_v) * curve.model.flat  # but off its top knee, LFP sinks
        own = np.where(still[:, None], np.abs(apart_v - self.apart_v) / still_v, own)
        return np.asarray(np.maximum(shared, fill(own).max(axis=1)))

    def _own_surprise(self, moved: Floats, surface: Floats, loaded_v: Floats, apart_v: Floats) -> Floats:
        curve, own = self.curve, self.own.T
        lead = own[Own.LEAD] - own[Own.LEAK] * moved[:, Col.TIME_S, None] / SECONDS_PER_DAY
        ahead = (lead - np.interp(surface, SOC_GRID, share_of(curve)) * own[Own.SOH]) / curve.soh
        sides = np.array([-SURPRISE_SOC, SURPRISE_SOC])[:, None, None]
        reach = sides * (1 + OWN_SHARE * np.abs(ahead) / SURPRISE_SOC)
        # The pack's own place is in doubt too, which on a knee changes every difference.
        bounds_v = curve.ocv_at(surface + sides[:, None] + ahead + reach) - curve.ocv_at(
            surface + sides[:, None]
        )
        rest_v = (own[Own.RESISTANCE] + own[Own.JOINT]) * loaded_v + own[Own.OFFSET]
        low_v, high_v = bounds_v.min(axis=(0, 1)), bounds_v.max(axis=(0, 1))
        allowed_v = (high_v - low_v) / 2 + SURPRISE_V + OWN_SHARE * np.abs(rest_v)
        return np.asarray(np.abs(apart_v - rest_v - (high_v + low_v) / 2) / allowed_v)

    def has_more_to_show(self, points: Points) -> bool:
        """Whether these later points, though no surprise, would sharpen the figures."""
        moved = points.drives - self.drive
        soc = self.soc + self.count.ahead(moved)[0] / self.curve.soh
        beyond = np.maximum(self.seen_soc[0] - soc, soc - self.seen_soc[1])
        latest_c = np.abs(points.drives[-1, Col.C_RATE : -1])
        if beyond.max() > NEW_GROUND and (latest_c[0] < REST_C or beyond[-1] < beyond.max()):
            return True  # it has been somewhere new, and goes no further
        # On a sloping curve, a rest is the best reading of SOC that there is.
        rested = latest_c.max() < REST_C and np.abs(moved[-1, [Col.TRAVEL, Col.C_RATE]]).max() > STILL
        return bool(rested and not self.curve.model.flat)
