"""The covariance of the model's error over some points: each way in which a real cell differs from the model.

Calibration supplies the differences that it saw between cells, and says how much it could not see.
The sizes here, each one standard deviation, turn the latter into volts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.fused.algebra import diagonals
from relaxtrack.estimation.fused.drives import RESPONSE_COLS, REST_C, Col, forgotten_c
from relaxtrack.estimation.fused.dynamics import resistance_factor
from relaxtrack.estimation.fused.model import (
    USUAL_SOH,
    CellModel,
    Lookup,
    ageing_warp,
    kinetic_saving_v,
    warmed_responses,
)
from relaxtrack.estimation.types import Floats, Ints


class CurveError(NamedTuple):
    fine_v: float  # alike over FINE_SOC
    broad_v: float  # alike over BROAD_SOC
    shift_soc: float  # features out of place, alike over BROAD_SOC


FINE_SOC, BROAD_SOC = 0.06, 0.3
ALWAYS = CurveError(0.0002, 0.0005, 0.001)
UNSEEN_CELL = CurveError(0.0015, 0.005, 0.008)
UNSEEN_AGEING = CurveError(0.04, 0.06, 0.1)  # per unit of SOH
UNSEEN_TYPE = CurveError(0.005, 0.02, 0.04)
UNSEEN_FLAT_TYPE = CurveError(0.003, 0.004, 0.005)  # beyond the ways in which LFP cells are known to differ
UNSEEN_TYPE_KNEE_V = 2.0  # as a slope: anodes, and so the knee near empty, differ most between makers
LITHIUM_SHARE_STD = 0.6
KNEE_RESISTANCE_STD, KNEE_WIDTHS, KNEE_SINKING_V, KNEE_SINKING_C = 2.0, (0.02, 0.07), 0.1, 0.1
KNEE_SHARES = (0.15, 0.6)  # of those, for placing: a charger's cut-off is nearly full all the same
KNEE_WHITE_V = 0.01
WHITE_V = 0.0003
SENSOR_OFFSET_V = 0.001
HYSTERESIS_STD_V = 0.008  # three times this near empty, where silicon works
RELAXATION_STD_V = 0.0015  # per slow response: real cells relax by millivolts after even a tiny current
TRANSIENT_V, TRANSIENT_V_PER_C = 0.003, 0.015  # what shows a late start, and how much current it takes

# Relative to the resistance.
RESISTANCE_STD = 0.5
RESISTANCE_STD_UNSTEPPED = 0.05
RESPONSE_SHARE_STD, RESPONSE_STD = 0.3, 0.03
RESISTANCE_FINE, RESISTANCE_BROAD = 0.01, 0.04
STEP_TIMING = 0.03
CURRENT_JITTER = 0.8  # for pure noise it would be the root of a half
# Relative to the effect itself.
LAG_FINE, LAG_BROAD = 0.1, 0.15
KINETICS_STD = 0.7
ACTIVATION_STD = 0.5
FEATURE_LAG_STD = 0.5

# A row for each width of the knee at full, and of that at empty.
_KNEE_SIDES, _KNEE_SOCS, _KNEE_WIDTHS = np.array(
    [(side, soc, width) for side, soc in ((1, 1.0), (-1, 0.03)) for width in KNEE_WIDTHS]
).T[..., None]


@dataclass(frozen=True, slots=True)
class Track:
    """One cell's voltage along its charge, in a few points."""

    drives: Floats
    charge: Floats  # as best known, less that at the moment whose SOC is wanted
    charge_covariance: Floats
    voltage_v: Floats
    readings: Floats
    noise_v2: Floats
    resistance_ratio: float = 1.0  # to the profile's, where steps in the current have shown it
    sampling_std: float = 0.0  # of all the charge that was counted, as a share, from too few readings

    @classmethod
    def exact(cls, drives: Floats, voltage_v: Floats, readings: Floats, sensors: "Sensors") -> "Track":
        """With a faultless count, up to the last point."""
        charge = drives[:, Col.CHARGE] - drives[-1, Col.CHARGE]
        return cls(
            drives, charge, np.zeros((len(drives),) * 2), voltage_v, readings, sensors.white_v2(readings)
        )

    @property
    def at_rest(self) -> bool:
        """As it is once the overpotential has been taken off."""
        return not self.drives[:, Col.C_RATE].any()

    @property
    def gain_std(self) -> float:
        """How far out the scale of its charge may be."""
        if np.ptp(self.charge) < 0.02:
            return 0.0
        covariance = self.charge_covariance + 1e-8 * np.eye(len(self.charge))
        return float((self.charge @ np.linalg.solve(covariance, self.charge)) ** -0.5)

    def only(self, rows: Ints) -> "Track":
        vectors = (self.voltage_v[rows], self.readings[rows], self.noise_v2[rows])
        covariance = self.charge_covariance[np.ix_(rows, rows)]
        return Track(
            self.drives[rows],
            self.charge[rows],
            covariance,
            *vectors,
            self.resistance_ratio,
            self.sampling_std,
        )


@dataclass(frozen=True, slots=True)
class Sensors:
    noise_v: float = 0.0005
    step_v: float = 0.001

    def white_v2(self, readings: Floats) -> Floats:
        """Rounding does not average out where the voltage is still."""
        return self.noise_v**2 / readings + self.step_v**2 / 24 + WHITE_V**2


def curve_error(model: CellModel) -> CurveError:
    amounts = np.array([1.0, model.unseen_cells, model.unseen_ageing, model.unseen_type])
    sizes = [ALWAYS, UNSEEN_CELL, UNSEEN_AGEING, UNSEEN_FLAT_TYPE if model.flat else UNSEEN_TYPE]
    return CurveError(*np.sqrt(amounts**2 @ np.array(sizes) ** 2))


def away_from_ends(soc: Floats) -> Floats:
    """Features sit at another SOC on each cell, but full and empty are where they are."""
    return np.asarray(np.minimum(np.maximum(np.minimum(soc, 1 - soc), 0.0) * 5 + 0.3, 1.0))


def near_empty(soc: Floats) -> Floats:
    return np.minimum(np.maximum(1 - soc / 0.3, 0.0), 1.0)


def hysteresis_std_v(soc: Floats) -> Floats:
    return HYSTERESIS_STD_V * (1 + 2 * near_empty(soc))


def unread_load(drives: Floats) -> Floats:
    """Where readings are too sparse for a restless current, the voltage sags by more than they show.

    Left out, that would pass for hysteresis, and move every rest along the curve.
    """
    return CURRENT_JITTER * np.sqrt(drives[:, Col.JITTER_C2])


def knee_errors_v(
    model: CellModel, soc: Floats, resistance_v: Floats, responses: Floats, shares: Sequence[float]
) -> Floats:
    """Under a current a knee comes early, and so a high voltage is not yet full. At rest LFP's sinks away.

    `shares` scales these two. The errors run along a new axis, before that of the points.
    """
    past = np.minimum(_KNEE_SIDES * (soc[..., None, :] - _KNEE_SOCS), 0.0)
    knees_v = (shares[0] * KNEE_RESISTANCE_STD * resistance_v)[..., None, :] * np.exp(past / _KNEE_WIDTHS)
    errors_v = [knees_v * np.maximum(_KNEE_SIDES * responses[:, k], 0.0) for k in (1, 4)]
    if model.flat:
        knee_v = shares[1] * KNEE_SINKING_V * np.exp(np.minimum(soc - 1, 0.01) / KNEE_WIDTHS[0])[..., None, :]
        errors_v += [knee_v, knee_v * np.tanh(responses[:, [1, 4, 5, 6]].T / KNEE_SINKING_C)]
    return np.concatenate(errors_v, axis=-2)


class ErrorModel:
    """What does not depend on the hypothesis is worked out once."""

    def __init__(self, model: CellModel, track: Track) -> None:
        self._model, self._drives = model, track.drives
        drives = track.drives
        self.forcing = self._rate, self._load, self._lag = model.forcing(drives)
        apart = np.abs(track.charge[:, None] - track.charge) / USUAL_SOH
        fine, broad = matern(apart / FINE_SOC), matern(apart / BROAD_SOC)
        error = curve_error(model)
        forgotten = forgotten_c(drives)

        self._fixed = error.fine_v**2 * fine + error.broad_v**2 * broad + SENSOR_OFFSET_V**2
        self._fixed += np.diag(track.noise_v2)
        self._per_resistance = self._resistance_covariance(forgotten, track)
        if stepped(drives):
            slow = drives[:, RESPONSE_COLS][:, 3:] / np.abs(drives[:, Col.C_RATE]).max()
            self._fixed += RELAXATION_STD_V**2 * slow @ slow.T
        self._per_shift = error.shift_soc**2 * (broad + 0.04 * fine)
        self._per_charge = track.charge_covariance + 0.0003**2 * np.eye(len(drives))
        self._per_charge += _outer(forgotten @ model.lag_weights[1:])
        self._per_load = model.resistance_doubt**2 * (1 + 0.15 * broad + 0.01 * fine)
        self._per_load += RESISTANCE_FINE**2 * fine + RESISTANCE_BROAD**2 * broad
        self._per_lag = model.lag_doubt**2 + LAG_FINE**2 * fine + LAG_BROAD**2 * broad

    def covariance(self, soc: Floats, soh: Floats, slope_v: Floats, local_v: Floats) -> Floats:
        """soc and slope_v are (hypotheses, points), and soh is (hypotheses, 1).

        local_v holds further errors of the caller's, as (hypotheses, errors, points).
        """
        model, drives = self._model, self._drives
        here = Lookup(soc, soh)
        resistance_v = here(model.resistance_v)
        # At the current that calibration saw, it does not matter how the voltage splits into its parts.
        seen_c = here.along_soc(model.seen_c_rate)
        ahead = Lookup(soc + (self._lag - seen_c * model.lag_weights.sum()) / soh, soh)

        modes = here.along_soc(model.ocv_modes_v.T)
        modes += here.along_soc(model.resistance_modes_v.T) * self._load[:, None]
        modes *= here.along_soh(model.mode_scale)
        hysteresis_v = hysteresis_std_v(soc)
        singles = [
            LITHIUM_SHARE_STD
            * model.unseen_ageing
            * ageing_warp(soc)
            * np.minimum(slope_v.mean(axis=1, keepdims=True), 1.5),
            hysteresis_v * (drives[:, Col.HYSTERESIS] - model.seen_hysteresis),
            hysteresis_v * drives[:, Col.HYSTERESIS_DOUBT],
            KINETICS_STD * kinetic_saving_v(here(model.transfer_v), self._rate, model.measured_at_c),
            FEATURE_LAG_STD * (ahead(model.features_v) - here(model.features_v)),
        ]
        parts = [modes.transpose(0, 2, 1), *(single[:, None] for single in singles)]
        if model.unseen_type:
            shares = [model.unseen_type * share for share in KNEE_SHARES]
            parts.append(knee_errors_v(model, soc, resistance_v, drives[:, RESPONSE_COLS], shares))
        factors = np.concatenate([*parts, local_v], axis=1)
        covariance = factors.transpose(0, 2, 1) @ factors
        covariance += self._fixed
        if model.flat:  # real cells' top knees take more shapes than those errors can
            diagonals(covariance)[:] += (
                KNEE_WHITE_V * np.exp(np.minimum(soc - 1, 0.0) / KNEE_WIDTHS[1])
            ) ** 2
        scratch = np.multiply.outer(resistance_v.mean(axis=1) ** 2, self._per_resistance)
        covariance += scratch
        for sizes, shape in (
            (
                slope_v * away_from_ends(soc) + UNSEEN_TYPE_KNEE_V * model.unseen_type * near_empty(soc),
                self._per_shift,
            ),
            (slope_v / soh, self._per_charge),
            (resistance_v * (self._load - seen_c), self._per_load),
            (ahead(model.lagging_ocv_v) - here(model.lagging_ocv_v), self._per_lag),
        ):
            np.einsum("hi,hj->hij", sizes, sizes, out=scratch)
            scratch *= shape
            covariance += scratch
        return np.asarray(covariance)

    def _resistance_covariance(self, forgotten: Floats, track: Track) -> Floats:
        model, drives = self._model, self._drives
        c_rate, quickest = drives[:, RESPONSE_COLS][:, :2].T
        responses = warmed_responses(drives, model.temperature_c)
        warming = np.log(resistance_factor(drives[:, Col.TEMPERATURE_C], model.temperature_c))
        # Warmth lowers the resistance that is expected, and not how far from that it may be.
        load = self._load / np.exp(np.minimum(warming, 0.0))
        factors = [ACTIVATION_STD * warming * load, forgotten * model.load_weights[1:]]
        # A step in the current shows the resistance, so it may be anything. Without one, a cell has to
        # be taken as no further from the calibrated cells than they are from each other.
        if stepped(drives):
            factors.append(RESISTANCE_STD * (1 + model.unseen_type) * load)
            factors.append(
                (RESPONSE_SHARE_STD * model.load_weights + RESPONSE_STD * (1 + 4 * model.unseen_type))
                * responses
            )
        else:
            unseen = max(model.unseen_cells, 2 * model.unseen_type, track.resistance_ratio != 1)
            factors.append(max(RESISTANCE_STD_UNSTEPPED, RESISTANCE_STD * unseen) * load)
        stacked = np.column_stack([*factors, unread_load(drives)])
        # Current and voltage are not read at quite the same moment.
        jitter = CURRENT_JITTER**2 * drives[:, Col.JITTER_C2] / track.readings
        return np.asarray(stacked @ stacked.T + np.diag(jitter + (STEP_TIMING * (c_rate - quickest)) ** 2))


def allow_for_late_start(drives: Floats, voltages_v: Floats) -> Floats:
    """A current first seen in full flow may have just begun or reversed. Its transient passes for a knee."""
    since_s = drives[:, Col.SINCE_START_S]
    whole = voltages_v[:, ~np.isnan(voltages_v).any(axis=0)]
    if since_s[0] > 60 or drives[0, Col.C_RATE] < REST_C or not whole.size:
        return drives
    time_s = drives[:, Col.TIME_S] - drives[0, Col.TIME_S]
    first_v, minute_v, later_v, last_v = np.interp([0, 60, 120, 240], time_s, whole.mean(axis=1))
    excess_v = abs(minute_v - first_v - (last_v - later_v) / 2)
    if excess_v < TRANSIENT_V:
        return drives
    doubted = drives.copy()
    doubted[:, Col.START_DOUBT_C] = np.maximum(drives[:, Col.START_DOUBT_C], excess_v / TRANSIENT_V_PER_C)
    return doubted


def stepped(drives: Floats) -> bool:
    c_rate = drives[:, Col.C_RATE]
    return bool(np.ptp(c_rate) > 0.3 * np.abs(c_rate).max())


def matern(distance: Floats) -> Floats:
    scaled: Floats = np.sqrt(3.0) * distance
    return (1 + scaled) * np.exp(-scaled)


def _outer(values: Floats) -> Floats:
    return np.outer(values, values)
