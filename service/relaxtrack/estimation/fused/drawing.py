"""Learns the pack's own curve, resistance and hysteresis, and with them the errors of its current sensor.

The median cell's voltage is a Gaussian process around the profile. Each time the pack passes the same place
the voltage must come back, so whatever makes the count drift or jump is found with no help from the profile.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from relaxtrack.estimation.arrays import clip, median_of_known, robust_std
from relaxtrack.estimation.fused import error_model as errors
from relaxtrack.estimation.fused.algebra import diagonals, explained
from relaxtrack.estimation.fused.count import Cause, Count, CountPrior, exposure, mistaken_std, walk_var
from relaxtrack.estimation.fused.curve import (
    KNEE_SLOPE_V,
    LEAST_SLOPE_V,
    NOISE_V,
    Curve,
    Features,
    heavy,
    lagged_responses,
    resistive_shares,
)
from relaxtrack.estimation.fused.drives import RESPONSE_COLS, Col, forgotten_c
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.model import (
    SOC_GRID,
    SOC_STEP,
    CellModel,
    broad_slope_v,
    curve_at,
)
from relaxtrack.estimation.types import Floats

ROUNDS = 3
FINEST_SOC, FINEST_SHIFT = 0.015, 0.006  # a knee's shape
PLACE_STD, STRETCH_STD = 0.03, 0.12  # the placement is only a starting point here
UNKNOWN_STRETCH = 1.0
LEVEL_STD_V = 0.004
LAG_STDS_H = np.array([0.006, 0.015])
NOISE_SHARE, NOISE_SOC = 0.03, 0.0012  # of the overpotential, and along the curve
STEEPEST_V = 12.0
AGEING_SOC_PER_DAY = 0.0001
CORRELATION = 2.0  # neighbouring points share their errors, so there are fewer than it seems
LEAST_SLOPE_SHARE = 0.7
MOST_WIDENED = 9.0  # in variance. Any further, and the count would be bent to explain a poor curve.
ADRIFT_SPAN, UNSURE_STD = 0.13, 0.005
SOC_LIMITS = (-0.08, 1.12)
SURE_KNEES_SOC = (0.04, 0.98)
BREAK_STD = 0.03  # a step in the count that is less sure than this is a gap


@dataclass(frozen=True, slots=True)
class Learned:
    """Arrays run over the points."""

    curve: Curve
    count: Count
    charge: Floats  # that has flowed since the first point
    charge_covariance: Floats
    soc: Floats  # where that puts each point on the curve
    unexplained_v2: Floats  # the variance of what the curve leaves over
    drift_var: float  # of the charge since the pack was last on a knee, beyond that covariance
    resistance_std: float  # relative


def learn(
    model: CellModel,
    drives: Floats,
    voltage_v: Floats,
    white_v2: Floats,
    readings: Floats,
    prior: CountPrior,
    count: Count,
    place: tuple[float, float],
) -> Learned:
    """`count` is what was learned before, and `place` the SOC at the first point with the SOH."""
    first_soc, soh = place
    moved, time_s = drives - drives[0], drives[:, Col.TIME_S]
    usual_ocv_v = curve_at(model.ocv_v, min(soh, model.newest_soh))
    along = _curve_covariance(model, usual_ocv_v)
    exposed, lagged = exposure(moved), lagged_responses(model, drives)
    usual_lags_h = np.array([0.4, 0.6]) * model.lag_weights.sum()
    steps_var = walk_var(np.diff(drives, axis=0, prepend=drives[:1]), count.hidden_c)
    causes, walk = count.causes, count.walk_at(time_s)
    curve = Curve(model, soh, usual_ocv_v, np.zeros(0), usual_lags_h)
    # What the points since the last fit have not yet been corrected for.
    unsettled_var = np.cumsum(steps_var * (time_s > count.time_s[-1])) + 1e-12
    unsettled_var += (np.maximum(time_s - count.time_s[-1], 0.0) / 3600 * count.stds[Cause.OFFSET]) ** 2
    unsettled_var *= len(count.time_s) > 1 or (steps_var > BREAK_STD**2).any()
    breaks_var = _breaks_var(steps_var)
    unsettled_var += (adrift_var := _adrift_var(drives, breaks_var))
    steps_var[0] = adrift_var[0] + 1e-8
    features, (own_v2, along2, shared_v2) = Features(model, soh, drives), _noise(model, drives, readings)
    excess, residual_v = np.ones(len(drives)), np.zeros(len(drives))
    reach = 0.03 + np.minimum(3 * np.sqrt(unsettled_var), 0.5)

    for turn in range(ROUNDS + 1 + 2 * (unsettled_var.max() > 0.05**2)):
        soc = first_soc + (moved[:, Col.CHARGE] + exposed @ causes + walk) / soh
        surface = soc + lagged @ curve.lags_h / soh
        usual_v, features_v = features.at(soc)
        if turn:
            residual_v = voltage_v - curve.ocv_at(surface) - usual_v - curve.weights @ features_v
        slope_v = curve.chord_v(surface, residual_v, reach)
        if not model.flat:  # on a flat spot of its own making, a point that is out of place would stay there
            slope_v = np.maximum(slope_v, LEAST_SLOPE_SHARE * broad_slope_v(usual_ocv_v, surface))
        base_v2 = white_v2 + own_v2 + slope_v**2 * along2

        # Heavy tails: a jump that the data insists on is let grow.
        jumps = walk - np.concatenate([[0.0], walk[:-1]])
        jumps_var = steps_var * np.minimum(heavy(jumps, np.sqrt(steps_var) + 1e-9), MOST_WIDENED)
        causes_var = prior.std**2 * np.minimum(heavy(causes - prior.mean, prior.std), MOST_WIDENED)
        walked = jumps_var.cumsum()

        across = _rows_at(along, surface)
        covariance = _rows_at(np.ascontiguousarray(across.T), surface)
        covariance += shared_v2
        innovation_v = voltage_v - np.interp(surface, SOC_GRID, usual_ocv_v) - usual_v
        gain_v = slope_v / soh
        if turn:
            covariance += _scaled(np.minimum.outer(walked, walked), gain_v)
            moving = np.concatenate([(exposed * np.sqrt(causes_var)).T, (lagged * LAG_STDS_H).T])
            factors_v = np.concatenate([features_v, gain_v * moving])
            strayed = exposed @ (causes - prior.mean) + walk + lagged @ (curve.lags_h - usual_lags_h)
            innovation_v += gain_v * strayed
            noise_v2 = base_v2 * excess
        else:  # the curve is drawn before anything is moved along it
            factors_v, noise_v2 = features_v, base_v2 + np.maximum(slope_v, 1.0) ** 2 * unsettled_var
        covariance += factors_v.T @ factors_v
        diagonals(covariance)[:] += noise_v2
        pull = np.linalg.solve(covariance, innovation_v)

        lags_h = curve.lags_h
        if turn:
            drag = gain_v * pull
            causes = prior.mean + causes_var * (drag @ exposed)
            walk = np.cumsum(jumps_var * np.cumsum(drag[::-1])[::-1])
            # No point goes further than the chord was drawn, nor off the curve.
            step = first_soc + (moved[:, Col.CHARGE] + exposed @ causes + walk) / soh - soc
            allowed = clip(soc + np.minimum(np.maximum(step, -reach), reach), *SOC_LIMITS) - soc
            walk += (allowed - step) * soh * (walked > BREAK_STD**2)
            lags_h = np.maximum(usual_lags_h + LAG_STDS_H**2 * (drag @ lagged), 0.0)
        scores = noise_v2 * pull / np.sqrt(base_v2 if turn else noise_v2)
        scale = max(robust_std(scores), 0.5) if len(scores) > 20 else 1.0
        excess = scale**2 * (heavy(scores, scale) if turn else np.ones(len(scores)))
        curve = Curve(
            model, soh, _rising(usual_ocv_v + pull @ across, usual_ocv_v, surface), features_v @ pull, lags_h
        )

    # What is left of the count's doubt, and of the resistance's.
    resistive = resistive_shares(median_of_known(soc))
    counted = np.minimum.outer(walked, walked) + (exposed * causes_var) @ exposed.T
    diagonals(covariance)[:] += (CORRELATION - 1) * noise_v2
    # Only charge that was counted can tell the scale. The profile's, which bridged the gaps, must not.
    stretched_v = UNKNOWN_STRETCH * slope_v * (surface - median_of_known(surface))
    covariance += np.outer(stretched_v, stretched_v)
    links = np.column_stack([counted, exposed * causes_var, resistive @ features_v[: len(resistive)]])
    links[:, :-1] *= gain_v[:, None]
    learned, points = explained(covariance, links), len(drives)
    first_soc, walk = first_soc + walk[0] / soh, walk - walk[0]
    mistaken_var = mistaken_std(causes - prior.mean, moved[-1]) ** 2 * model.flat
    left = np.diag(causes_var + mistaken_var) - learned[points:-1, points:-1]
    count = Count(causes, left, time_s.copy(), walk)
    charge = count.charge(drives)
    # The readings that settled the count are used again to place it, so what they settled counts for half.
    reused = 1 + np.trace(learned[:points, :points]) / np.trace(counted)
    # The curve that ties a short stretch to the rest is partly drawn from that very stretch.
    stretch = np.cumsum(breaks_var > BREAK_STD**2)
    adrift = (stretch[:, None] == stretch) * adrift_var
    at_knee = np.flatnonzero((soc < SURE_KNEES_SOC[0]) | (soc > SURE_KNEES_SOC[1])).max(initial=0)
    return Learned(
        curve=curve,
        count=count,
        charge=charge,
        charge_covariance=reused * (counted - learned[:points, :points]) + adrift,
        soc=first_soc + charge / soh,
        unexplained_v2=(noise_v2 * pull) ** 2,
        drift_var=float((exposed[-1] - exposed[at_knee]) ** 2 @ mistaken_var),
        resistance_std=float(np.sqrt(max(resistive @ resistive - learned[-1, -1], 0.0))),
    )


def _rising(ocv_v: Floats, usual_v: Floats, visited: Floats) -> Floats:
    """Made to rise where the pack has been, and carried on like the profile beyond."""
    first, last = np.searchsorted(SOC_GRID, [visited.min() - SOC_STEP, visited.max()]).clip(
        0, len(SOC_GRID) - 1
    )
    seen = slice(first, last + 1)
    ramp_v = LEAST_SLOPE_V * SOC_GRID[seen]
    level_v = ocv_v[seen] - ramp_v
    seen_v = (np.maximum.accumulate(level_v) + np.minimum.accumulate(level_v[::-1])[::-1]) / 2 + ramp_v
    rises_v = np.maximum(np.diff(usual_v), LEAST_SLOPE_V * SOC_STEP)
    rises_v[first:last] = np.diff(seen_v)
    for edge, beyond in ((first, slice(first)), (last - 1, slice(last, None))):
        if last > first and rises_v[edge] > KNEE_SLOPE_V * SOC_STEP:  # a knee, once begun, goes on
            rises_v[beyond] = np.maximum(rises_v[beyond], rises_v[edge])
    curve_v = np.concatenate([[0.0], np.cumsum(rises_v)])
    return np.asarray(curve_v - curve_v[first] + seen_v[0])


def _breaks_var(steps_var: Floats) -> Floats:
    """Steps that are each a little unsure, as in a ride that is read too seldom, break the count together."""
    unsure = steps_var > UNSURE_STD**2
    run = np.cumsum(~unsure)
    return np.where(unsure, np.bincount(run, steps_var * unsure)[run], steps_var)


def _adrift_var(drives: Floats, steps_var: Floats) -> Floats:
    """For each point, how loosely the count ties it to the rest: a short stretch between gaps floats."""
    gaps = steps_var > BREAK_STD**2
    stretch = np.cumsum(gaps)
    sides_var = np.concatenate([[np.inf], steps_var[gaps], [np.inf]])
    if len(sides_var) == 2:
        return np.zeros(len(drives))
    starts = np.concatenate([[0], np.flatnonzero(gaps)])
    span = np.maximum.reduceat(drives[:, Col.CHARGE], starts) - np.minimum.reduceat(
        drives[:, Col.CHARGE], starts
    )
    loose_var = np.minimum(sides_var[:-1], sides_var[1:]) * np.exp(-((span / ADRIFT_SPAN) ** 2))
    return np.asarray(loose_var[stretch])


def _rows_at(table: Floats, soc: Floats) -> Floats:
    """Interpolates a table whose first axis is SOC_GRID. In place, as these are a fit's largest arrays."""
    place = clip((soc - SOC_GRID[0]) / SOC_STEP, 0.0, len(SOC_GRID) - 1.001)
    row = place.astype(np.intp)
    rows: Floats = (table[1:] - table[:-1]).take(row, axis=0)
    rows *= (place - row)[:, None]
    rows += table.take(row, axis=0)
    return rows


def _stationary(kernel: Floats) -> Floats:
    """The covariance over SOC_GRID that is this at each distance along it, as a view."""
    return sliding_window_view(np.concatenate([kernel[:0:-1], kernel]), len(kernel))[::-1]


def _curve_covariance(model: CellModel, ocv_v: Floats) -> Floats:
    apart = SOC_GRID - SOC_GRID[0]
    finest, fine, broad = (errors.matern(apart / n) for n in (FINEST_SOC, errors.FINE_SOC, errors.BROAD_SOC))
    error, slope_v = errors.curve_error(model), np.minimum(np.gradient(ocv_v, SOC_STEP), STEEPEST_V)
    # A knee may begin a little before the profile's does.
    steep_v = slope_v.take(np.arange(len(slope_v)) + np.arange(-3, 4)[:, None], mode="clip").max(axis=0)
    sharp_v = FINEST_SHIFT * np.maximum(steep_v - 1.0, 0.1)
    modes_v = np.vstack([model.ocv_modes_v, STRETCH_STD * (SOC_GRID - 0.6) * slope_v])
    covariance: Floats = modes_v.T @ modes_v
    covariance += _stationary(
        (error.fine_v**2 + (LEVEL_STD_V / 4) ** 2) * fine + (error.broad_v**2 + LEVEL_STD_V**2) * broad
    )
    shifts = error.shift_soc**2 * (broad + 0.1 * fine) + PLACE_STD**2
    covariance += _scaled(_stationary(shifts), slope_v)
    covariance += _scaled(_stationary(finest), sharp_v)
    return covariance


def _scaled(covariance: Floats, sizes: Floats) -> Floats:
    scaled = covariance * sizes
    scaled *= sizes[:, None]
    return scaled


def _noise(model: CellModel, drives: Floats, readings: Floats) -> tuple[Floats, Floats, Floats]:
    """Each point's own variance, in volts and along the curve, and what those since the same gap share."""
    ohm_v, responses, time_s = model.usual_resistance_v, drives[:, RESPONSE_COLS], drives[:, Col.TIME_S]
    unsteady_c2 = NOISE_SHARE**2 * (responses**2).mean(axis=1)
    unsteady_c2 += errors.CURRENT_JITTER**2 * drives[:, Col.JITTER_C2] / readings
    along2 = NOISE_SOC**2 + (AGEING_SOC_PER_DAY * (time_s[-1] - time_s) / SECONDS_PER_DAY) ** 2
    guessed_v = np.column_stack(
        [
            ohm_v * forgotten_c(drives) * (model.load_weights[1:] + errors.RESPONSE_STD),
            model.hysteresis_v * drives[:, Col.HYSTERESIS_DOUBT],
        ]
    )
    since_s = drives[:, Col.SINCE_START_S]  # in single precision, so after months it is seconds out
    restart = np.cumsum(np.abs(np.diff(time_s - since_s, prepend=0.0)) > 1.0 + 2e-7 * since_s)
    shared_v2 = guessed_v @ guessed_v.T
    shared_v2 *= restart[:, None] == restart
    return NOISE_V**2 + ohm_v**2 * unsteady_c2, along2, shared_v2
