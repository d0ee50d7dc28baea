"""What the model leaves out, as the likelihood of the readings.

    psi(read - eta) = psi(V - eta) + common + own

psi is the cell type's warp and eta a first figure for the overpotential. On a plateau psi is the voltage,
and on a knee it is the SOC, so that an error is about as large everywhere and the fit stays nearly linear
(Snelson et al., Warped Gaussian Processes, 2004). `common` is shared by the cells at each point, and is a
Gaussian process (Kennedy and O'Hagan, 2001). `own` is each reading's, and follows Student's t.
"""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.dynamics import SECONDS_PER_HOUR
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_types import CellType
from relaxtrack.estimation.fused.observations.inputs import Col, forgotten_c
from relaxtrack.estimation.fused.observations.points import Points, age_days
from relaxtrack.estimation.fused.tables import matern
from relaxtrack.estimation.fused.terms import Forcing, calibration_modes_v
from relaxtrack.estimation.types import Floats

SAME_START_S = 60.0


@dataclass(frozen=True, slots=True)
class Sensors:
    noise_v: float = 0.0005
    step_v: float = 0.001

    def white_v2(self, readings: Floats) -> Floats:
        """Rounding does not average out where the voltage is still."""
        return self.noise_v**2 / readings + self.step_v**2 / 24


@dataclass(frozen=True, slots=True)
class Sketch:
    """A rough account of the median cell. It sizes the errors, and has no other part in the fit."""

    soc: Floats  # at each point
    soh: float
    resistance_v: Floats  # per unit of load, at each point
    overpotential_v: Floats
    doubt_v: Floats  # of that
    faded: float = 0.0  # the SOH lost since the first point


@dataclass(frozen=True, slots=True)
class WarpedReadings:
    """Arrays are (cells, points), in warped volts."""

    sketch: Sketch
    warped_v: Floats  # 0 where a cell was not read
    warp_slope: Floats  # psi' there
    std_v: Floats
    worth: Floats  # the share of an independent reading that each counts for; 0 where there is none

    @classmethod
    def of(cls, cell_type: CellType, points: Points, sketch: Sketch, sensors: Sensors) -> "WarpedReadings":
        read = ~np.isnan(points.voltages_v.T)
        warped_v, warp_slope = cell_type.warp(
            fill(points.voltages_v.T) - sketch.overpotential_v, sketch.doubt_v
        )
        white_v2 = sensors.white_v2(points.readings)
        if len(read) == 1:  # the rest of its error cannot be told from the common one
            std_v = warp_slope * np.sqrt(white_v2)
            return cls(sketch, warped_v, warp_slope, std_v, read.astype(np.float64))
        loaded_v2 = sketch.overpotential_v**2 + sketch.resistance_v**2 * points.inputs[:, Col.JITTER_C2]
        apart_v = warped_v - median_of_known(np.where(read, warped_v, np.nan).T)
        std_v = np.sqrt(
            warp_slope**2 * (white_v2 + priors.OWN_WHITE_V**2 + priors.OWN_LOAD_SHARE**2 * loaded_v2)
            + (priors.OWN_WHITE_CHARGE * _charge_slope_v(warp_slope)) ** 2
            + (priors.OWN_DIFFERENCE_SHARE.at(cell_type.novelty) * apart_v) ** 2
        )
        return cls(sketch, warped_v, warp_slope, std_v, read * _worth(points, sketch))


def _charge_slope_v(warp_slope: Floats) -> Floats:
    """Warped volts for a unit of SOC, where the warp has this slope."""
    return priors.WARP_SLOPE_V * np.sqrt(np.maximum(1 - warp_slope**2, 0.0))


def _worth(points: Points, sketch: Sketch) -> Floats:
    """Kish's design effect: k readings of one place count as k / (1 + (k - 1) * correlation)."""
    place, branch = sketch.soc / priors.FINE_SOC, points.inputs[:, Col.HYSTERESIS]
    alike = np.maximum(1 - np.abs(place[:, None] - place) - np.abs(branch[:, None] - branch), 0.0).sum(axis=1)
    return np.asarray(1 / (1 + (alike - 1) * priors.REPEAT_CORRELATION))


def common_covariances(cell_type: CellType, points: Points, sketch: Sketch, bridge_var: Floats) -> Floats:
    """(4, points, points): of the lasting, passing, sampling and starting errors that all cells share.

    `points` are the median cell's. Each part has a scale of its own, which the residuals decide.
    """
    inputs, readings = points.inputs, points.readings
    forcing, novelty, soc = Forcing(cell_type, inputs), cell_type.novelty, sketch.soc
    gain = cell_type.warp(points.voltages_v[:, 0] - sketch.overpotential_v, sketch.doubt_v)[1]
    along_v = _charge_slope_v(gain)
    resistance_v = gain * sketch.resistance_v
    ends = np.exp(-np.maximum(soc, 0.0) / (2 * priors.KNEE_WIDTH))
    ends += cell_type.model.flat * np.exp(np.minimum(soc - 1, 0.0) / priors.KNEE_WIDTH)
    knee_v = priors.KNEE_CHARGE.at(novelty) * priors.WARP_SLOPE_V * ends

    # Errors that come back whenever the pack passes the same place in the same way.
    apart = np.abs(soc[:, None] - soc)
    loads = forcing.responses[:, [0, 4]].T - forcing.seen_c  # at once, and after some minutes
    sizes_v = np.vstack([loads, np.abs(loads[1:])]) * np.hypot(
        resistance_v, knee_v / priors.LOAD_BROAD_SHARE.at(novelty)
    )
    ages = age_days(inputs)
    ageing_v = priors.AGEING_SHAPE_V * sketch.faded * gain * ages / max(ages[0], 1.0)
    shapes_v = np.array(
        [
            priors.HYSTERESIS_SHAPE_V.at(novelty) * gain * forcing.off_branch[0],
            priors.ENTROPY_V_PER_K * gain * forcing.warmth_k,
            ageing_v,
        ]
    )
    by_load, by_shape = sizes_v.T @ sizes_v / len(sizes_v), shapes_v.T @ shapes_v
    covariance = matern(apart / priors.BROAD_SOC) * (
        priors.LOAD_BROAD_SHARE.at(novelty) ** 2 * by_load + by_shape
    )
    covariance += matern(apart / priors.FINE_SOC) * (
        priors.LOAD_FINE_SHARE.at(novelty) ** 2 * by_load + by_shape / 9
    )
    covariance += priors.RIPPLE_V.at(novelty) ** 2 * np.outer(gain, gain) * np.exp(-apart / priors.RIPPLE_SOC)
    modes_v = gain * calibration_modes_v(cell_type.model, soc, sketch.soh, forcing.load)
    covariance += modes_v.T @ modes_v

    # Errors that pass as the pack moves on: slow relaxation and heat.
    path = inputs[:, Col.THROUGHPUT] / priors.TRANSIENT_CHARGE + inputs[:, Col.TIME_S] / (
        priors.TRANSIENT_H * SECONDS_PER_HOUR
    )
    forgotten, jitter_c = forgotten_c(inputs), priors.CURRENT_JITTER * np.sqrt(inputs[:, Col.JITTER_C2])
    unsettled_c = np.sqrt(np.mean((forcing.responses - forcing.seen_c) ** 2, axis=1))
    passing_v = np.array(
        [
            np.hypot(gain * priors.TRANSIENT_V.at(novelty), knee_v),
            resistance_v * priors.TRANSIENT_SHARE.at(novelty) * unsettled_c,
        ]
    )
    fading = np.exp(-np.abs(path[:, None] - path))
    passing = fading * (passing_v.T @ passing_v)
    # What the current left behind before the start, or before a gap, dies away as its filters do.
    began_s = inputs[:, Col.TIME_S] - inputs[:, Col.SINCE_START_S]
    unknown_v = forgotten * (
        np.outer(resistance_v, cell_type.model.load_weights[1:])
        + np.outer(along_v, cell_type.model.lag_weights[1:])
    )
    first = np.abs(began_s - began_s[0]) < SAME_START_S
    branch_v = gain * cell_type.chemistry.hysteresis_v * inputs[:, Col.HYSTERESIS_DOUBT]
    starting_v = np.column_stack([priors.START_SHARE.at(novelty) * unknown_v, branch_v]) * first[:, None]
    unknown_v = np.column_stack([unknown_v, branch_v]) * ~first[:, None]
    passing += np.exp(-np.abs(began_s[:, None] - began_s) / SAME_START_S) * (unknown_v @ unknown_v.T)
    stepping_v = (
        priors.TRANSIENT_SHARE.at(novelty)
        * resistance_v
        * (forcing.responses[:, 0] - forcing.responses[:, 2])
    )
    passing.flat[:: len(soc) + 1] += (
        priors.COMMON_WHITE_V.at(novelty) ** 2 + along_v**2 * bridge_var + (knee_v / 3) ** 2 + stepping_v**2
    )

    # A restless current is not what its samples show, at the moment of a reading or before it.
    jitter_v = resistance_v * jitter_c / np.sqrt(readings)
    sampling = (fading / 2 + np.eye(len(soc))) * np.outer(jitter_v, jitter_v)
    return np.array([covariance, passing, sampling, starting_v @ starting_v.T])
