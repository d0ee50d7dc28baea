"""What is placed on the profile: the median cell's readings as counted, as learned, and with other cells'."""

from dataclasses import replace

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused.count import Cause, Count, exposure, walk_var
from relaxtrack.estimation.fused.differences import Differences, Own, Reference
from relaxtrack.estimation.fused.drawing import Learned
from relaxtrack.estimation.fused.drives import RESPONSE_COLS, REST_C, Col, resting_drives
from relaxtrack.estimation.fused.error_model import Track, stepped
from relaxtrack.estimation.fused.points import Points
from relaxtrack.estimation.types import Floats, Ints

STILL_SPAN = 0.03  # of SOC: over less, the pack has hardly moved
GAP_STD = 0.04
SUSTAINED = [Col.C_RATE, Col.C_RATE + 5]  # the current now, and over the last ten minutes
RESISTIVE = 2.0  # times the calibrated resistance: past what the error model allows for
SCOUT_SOC, SCOUT_STD = 0.005, 0.025
SAME_CHARGE, SAME_C, SAME_V = 0.00015, 0.0001, 0.0002  # well inside the errors that a placement allows for


def counted_track(points: Points, count: Count, voltage_v: Floats, white_v2: Floats) -> Track:
    """With nothing learned of the count's random error."""
    drives = points.drives
    moved = drives - drives[0]
    walked, exposed = walk_var(moved, count.hidden_c), exposure(moved)
    covariance = np.minimum.outer(walked, walked) + exposed @ count.covariance @ exposed.T
    return _track(points, count.charge(drives), covariance, voltage_v, white_v2)


def learned_track(learned: Learned, reference: Reference) -> Track:
    """Less what has been learned that the profile would only guess at."""
    curve, points = learned.curve, reference.points
    noise_v2 = reference.white_v2 + learned.unexplained_v2
    track = _track(points, learned.charge, learned.charge_covariance, reference.voltage_v, noise_v2)
    drives = track.drives
    if _both_ways(learned.soc, drives):
        ahead = (curve.surface_soc(learned.soc, drives) - learned.soc) * curve.soh
        ocv_v = reference.voltage_v - curve.overpotential_v(learned.soc, drives)
        return replace(
            track, drives=resting_drives(len(drives)), charge=track.charge + ahead, voltage_v=ocv_v
        )
    drives[:, RESPONSE_COLS] -= learned.count.causes[Cause.OFFSET]
    ratio = float(curve.resistance_ratio(median_of_known(learned.soc)))
    if stepped(drives) and (curve.model.unseen_type >= 1 or ratio > RESISTIVE):
        return replace(track, resistance_ratio=1.5 ** round(np.log(max(ratio, 0.3)) / np.log(1.5)))
    return track


def is_alike(one: Track, other: Track) -> bool:
    """Whether the two would be given one place, as when a first charge had nothing to teach."""
    if one.resistance_ratio != other.resistance_ratio:
        return False
    doubts = np.sqrt(np.abs([one.charge_covariance.diagonal(), other.charge_covariance.diagonal()]))
    moves = (
        (one.charge - other.charge, SAME_CHARGE),
        (doubts[0] - doubts[1], SAME_CHARGE),
        (one.drives[:, Col.C_RATE] - other.drives[:, Col.C_RATE], SAME_C),
        (one.voltage_v - other.voltage_v, SAME_V),
        (np.sqrt(one.noise_v2) - np.sqrt(other.noise_v2), SAME_V),
    )
    return all(np.abs(move).max() < limit for move, limit in moves)


def with_scouts(track: Track, reference: Reference, apart_v: Floats, found: Differences) -> Track:
    """Adds the readings of cells that went further than the median one: the first to empty finds the knee."""
    soc, curve = reference.soc, reference.curve
    if np.ptp(soc) < STILL_SPAN:  # how far the cells lie apart was then read off the very curve
        return track
    rows: list[Ints] = []
    cells: list[Ints] = []
    variances = []
    for sign, share in ((-1.0, 0.0), (1.0, 1.0)):
        variance = found.along({Own.LEAD: 1.0, Own.SOH: -share})[1] ** 2
        usable = (np.abs(found.scores) < 6) & (variance < SCOUT_STD**2)[:, None]
        beyond = np.where(usable, sign * found.places - (sign * soc).max(), 0.0)
        rows.append(np.flatnonzero(beyond.max(axis=0) > SCOUT_SOC))
        cells.append(beyond.argmax(axis=0)[rows[-1]])
        variances.append(variance[cells[-1]])
    row, cell, std = np.concatenate(rows), np.concatenate(cells), np.sqrt(np.concatenate(variances))
    if not len(row):
        return track
    every, ahead = (
        np.concatenate([np.arange(len(soc)), row]),
        (found.places[cell, row] - soc[row]) * curve.soh,
    )
    longer, std = track.only(every), np.hypot(std, 0.1 * ahead)
    longer.charge_covariance[len(soc) :, len(soc) :] += (cell[:, None] == cell) * np.outer(std, std)
    voltage_v = track.voltage_v[row] + apart_v[cell, row] - found.own_v[cell, row]
    return replace(
        longer,
        charge=np.concatenate([track.charge, track.charge[row] + ahead]),
        voltage_v=np.concatenate([track.voltage_v, voltage_v]),
        noise_v2=np.concatenate([track.noise_v2, track.noise_v2[row] + (0.1 * apart_v[cell, row]) ** 2]),
    )


def _track(points: Points, charge: Floats, covariance: Floats, voltage_v: Floats, noise_v2: Floats) -> Track:
    drives, readings = points.drives.copy(), points.readings
    return Track(
        drives, charge, covariance, voltage_v, readings, noise_v2, sampling_std=_sampling_std(drives)
    )


def _sampling_std(drives: Floats) -> float:
    """Gaps are left out: they break the count, where sparse readings only blur it."""
    steps = np.diff(drives[:, [Col.CHARGE_VAR, Col.TRAVEL]], axis=0)
    variance, travel = steps[steps[:, 0] < GAP_STD**2].sum(axis=0)
    return float(np.sqrt(max(variance, 0.0)) / max(travel, STILL_SPAN))


def _both_ways(soc: Floats, drives: Floats) -> bool:
    """Whether enough of the curve was passed in both directions to tell the OCV from the overpotential."""
    rising, falling = (
        {*np.rint(soc[(sign * drives[:, SUSTAINED]).min(axis=1) > REST_C] / 0.05).tolist()}
        for sign in (1, -1)
    )
    return len(rising & falling) >= max(3, 0.4 * len(rising | falling))
