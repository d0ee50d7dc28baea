"""Splits each sweep's voltage into an OCV curve and a resistance curve, and finds the dynamics they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.cell_model import (
    HYSTERESIS_V,
    LAG_SMOOTHING_SOC,
    SOC_GRID,
    SOC_STEP,
    kinetic_saving_v,
    lagging_part,
    smooth_along_soc,
    transfer_part,
    warmed_responses,
)
from relaxtrack.estimation.dynamics import diffusion_weights
from relaxtrack.estimation.fused.observations.blocks import TYPICAL_V_PER_C
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.types import Floats
from relaxtrack.lab.calibration.sweeps import Sweep

USUAL_LOAD_WEIGHTS = np.array([0.65, 0.1, 0.1, 0.08, 0.045, 0.02, 0.005])
USUAL_LAG_S, USUAL_LAG_DOUBT = 100.0, 1.2
RESISTANCE_KNOTS = np.linspace(-0.1, 1.15, 26)
LAG_KNOTS = np.linspace(-0.1, 1.15, 32)
LAG_SLOPE_V = 0.5
USUAL_LAG_SHARE = 0.85
NOISE_V = 0.001
MIN_SLOPE_V = 0.005


@dataclass(frozen=True, slots=True)
class Dynamics:
    temperature_c: float
    measured_at_c: float
    load_weights: Floats
    lag_s: float = USUAL_LAG_S
    lag_doubt: float = USUAL_LAG_DOUBT
    lag_share: float = USUAL_LAG_SHARE


@dataclass(frozen=True, slots=True)
class Curves:
    """Along SOC_GRID."""

    sweep: Sweep
    ocv_v: Floats
    resistance_v: Floats
    lagging_ocv_v: Floats
    seen_c_rate: Floats
    resistance_doubt: float
    residual_v: float


def fit_curves(sweep: Sweep, dynamics: Dynamics) -> Curves:
    responses = warmed_responses(sweep.inputs, dynamics.temperature_c)
    load = responses @ dynamics.load_weights
    lag = responses @ diffusion_weights(dynamics.lag_s) / sweep.soh
    here, at_knots = _hats(sweep.soc, SOC_GRID), _hats(SOC_GRID, RESISTANCE_KNOTS)
    shift = _hats(sweep.soc + lag, SOC_GRID) - here
    identity = np.eye(len(SOC_GRID))
    lagging = dynamics.lag_share * (identity + smooth_along_soc(identity, LAG_SMOOTHING_SOC).T) / 2
    corrections = np.cumsum(_hats(SOC_GRID, LAG_KNOTS), axis=0) * SOC_STEP
    design = np.hstack([here + shift @ lagging, here @ at_knots * load[:, None], shift @ corrections])

    # The charge is what estimation will meet. The discharge only helps to tell resistance from OCV,
    # and neither tells resistance at the ends, where the voltage runs away.
    middle = (sweep.soc > 0.06) & (sweep.soc < 0.98)
    weights = np.where(sweep.main, 1.0, np.where(middle, 0.1, 0.002)) / NOISE_V
    if not sweep.incremental:  # the dynamics are only assumed, so a transient must not bend the curves
        weights /= np.hypot(1.0, 50 * (responses[:, 0] - responses[:, 4]))
    guess_v, guess_doubt = _step_resistance_v(sweep, load)
    split = sweep.incremental or 0 < sweep.rising.mean() < 1
    penalty, pull = _penalty(guess_v, stiff=not split)
    # Rests show which of the OCV's features lag.
    penalty = np.pad(penalty, (0, len(LAG_KNOTS)))
    penalty[len(pull) :, len(pull) :] = (
        np.eye(len(LAG_KNOTS)) / (LAG_SLOPE_V if sweep.incremental else 1e-6) ** 2
    )
    normal = (design.T * weights**2) @ design + penalty
    knee_v, resistance_v = np.zeros(len(SOC_GRID)), np.full(len(SOC_GRID), guess_v)
    for _ in range(5):  # the knee and the kinetics are not linear
        saving_v = kinetic_saving_v(
            here @ transfer_part(resistance_v, dynamics.load_weights), responses[:, 0], dynamics.measured_at_c
        )
        wanted_v = (
            sweep.voltage_v + HYSTERESIS_V * sweep.inputs[:, Col.HYSTERESIS] + saving_v - shift @ knee_v
        )
        solution = np.linalg.solve(
            normal, design.T @ (weights**2 * wanted_v) + np.pad(pull, (0, len(LAG_KNOTS)))
        )
        ocv_v, knots_v, slopes_v = np.split(solution, [len(SOC_GRID), len(pull)])
        resistance_v = np.maximum(at_knots @ knots_v, 0.1 * guess_v)
        knee_v = dynamics.lag_share * lagging_part(ocv_v) - lagging @ ocv_v
    ocv_v = _extended(ocv_v, sweep.soc.min(), (sweep.soc + lag / 2).max())

    main = sweep.main
    moving = main & (np.abs(sweep.inputs[:, Col.C_RATE]) > 0.2 * np.abs(load))
    order = np.argsort(sweep.soc[moving])
    seen = np.interp(SOC_GRID, sweep.soc[moving][order], load[moving][order])
    return Curves(
        sweep=sweep,
        ocv_v=ocv_v,
        resistance_v=resistance_v,
        lagging_ocv_v=dynamics.lag_share * lagging_part(ocv_v) + corrections @ slopes_v,
        seen_c_rate=seen * (not sweep.incremental),
        resistance_doubt=0.03 if sweep.incremental else 0.25 if split else guess_doubt,
        residual_v=float(np.sqrt(np.mean((design @ solution - wanted_v)[main & middle] ** 2))),
    )


def fit_dynamics(sweeps: Sequence[Sweep], temperature_c: float) -> Dynamics:
    """Only rests show the dynamics. Diffusion is told from the RC pairs by following the OCV's slope."""
    usual = Dynamics(temperature_c, float(np.median([sweep.c_rate for sweep in sweeps])), USUAL_LOAD_WEIGHTS)
    rested = [sweep for sweep in sweeps if sweep.incremental]
    if not rested:
        return usual
    parts = [_dynamics_equations(fit_curves(sweep, usual), temperature_c) for sweep in rested]
    equations = sum((part[0] for part in parts), np.array(0.0))
    points = sum(part[1] for part in parts)

    lags_s = np.geomspace(5.0, 1500.0, 60)
    fits = [_fit_shares(equations, diffusion_weights(lag_s), len(rested)) for lag_s in lags_s]
    squares = np.array([fit[1] for fit in fits])
    # Residuals are far from independent: count a few for each log.
    evidence = -0.5 * min(points, 30 * len(rested)) * np.log(squares / squares.min())
    belief = np.exp(evidence - 0.5 * (np.log(lags_s / USUAL_LAG_S) / USUAL_LAG_DOUBT) ** 2)
    best = int(belief.argmax())
    doubt = np.sqrt(belief @ (lags_s / lags_s[best] - 1) ** 2 / belief.sum())
    pairs, share = fits[best][0][:-1], float(fits[best][0][-1])
    weights = np.concatenate([[max(1 - pairs.sum(), 0.1)], pairs])
    return Dynamics(
        temperature_c,
        usual.measured_at_c,
        weights / weights.sum(),
        float(lags_s[best]),
        float(np.hypot(doubt, 0.25)),
        share,
    )


def rising(ocv_v: Floats) -> Floats:
    """The nearest curve that always rises: halfway between its running maximum and its running minimum."""
    tilt_v = MIN_SLOPE_V * SOC_GRID
    level_v = ocv_v - tilt_v
    from_above = np.minimum.accumulate(level_v[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray((np.maximum.accumulate(level_v, axis=-1) + from_above) / 2 + tilt_v)


def _dynamics_equations(curves: Curves, temperature_c: float) -> tuple[Floats, int, float]:
    """The Gram matrix of [RC pairs, diffusion modes, voltage], with this log's own curves projected out."""
    sweep = curves.sweep
    keep = sweep.rising & (sweep.soc > 0.2) & (sweep.soc < 0.95)
    soc, responses = sweep.soc[keep], warmed_responses(sweep.inputs, temperature_c)[keep]
    slope_v = np.interp(soc, SOC_GRID, np.gradient(lagging_part(curves.ocv_v), SOC_STEP))
    resistance_v = float(np.interp(soc, SOC_GRID, curves.resistance_v).mean())
    columns = np.column_stack(
        [responses[:, 1:] * resistance_v, responses * (slope_v / sweep.soh)[:, None], sweep.voltage_v[keep]]
    )
    own = np.hstack([_hats(soc, SOC_GRID), _hats(soc, RESISTANCE_KNOTS) * responses[:, :1]])
    penalty = _penalty(resistance_v, stiff=False)[0] * NOISE_V**2
    cross = own.T @ columns
    return (
        columns.T @ columns - cross.T @ np.linalg.solve(own.T @ own + penalty, cross),
        len(soc),
        resistance_v,
    )


def _fit_shares(equations: Floats, lag_weights: Floats, logs: int) -> tuple[Floats, float]:
    """Each RC pair's share of the resistance, then the lagging share of the OCV; and the squared residual."""
    pairs = len(USUAL_LOAD_WEIGHTS) - 1
    mixing = np.zeros((len(equations), pairs + 2))
    mixing[:pairs, :pairs], mixing[pairs:-1, pairs], mixing[-1, -1] = np.eye(pairs), lag_weights, 1.0
    gram = mixing.T @ equations @ mixing
    usual = np.append(USUAL_LOAD_WEIGHTS[1:], USUAL_LAG_SHARE)
    ridge = logs * (NOISE_V / np.append(2 * USUAL_LOAD_WEIGHTS[1:], 0.2)) ** 2
    normal, target = gram[:-1, :-1] + np.diag(ridge), gram[:-1, -1] + ridge * usual
    shares = usual.copy()
    for _ in range(100):  # coordinate descent keeps each share between 0 and 1
        for k in range(len(shares)):
            shares[k] = min(max(shares[k] + (target[k] - normal[k] @ shares) / normal[k, k], 0.0), 1.0)
    whole = np.append(-shares, 1.0)
    return shares, max(float(whole @ gram @ whole + ridge @ (shares - usual) ** 2), 1e-12)


def _step_resistance_v(sweep: Sweep, load: Floats) -> tuple[float, float]:
    """A first guess, from the steps in the current away from empty, and its relative doubt."""
    steps_c = np.diff(sweep.inputs[:, Col.C_RATE])
    clear = (np.abs(steps_c) > 0.5 * np.abs(load).max()) & (sweep.soc[1:] > 0.1)
    ratios = np.diff(sweep.voltage_v)[clear] / np.diff(load)[clear]
    ratios = ratios[(ratios > 0.005) & (ratios < 2.0)]
    return (float(np.median(ratios)), 0.5) if ratios.size else (TYPICAL_V_PER_C, 0.8)


def _penalty(resistance_v: float, stiff: bool) -> tuple[Floats, Floats]:
    """Keeps both curves smooth, and the resistance near its guess: at it, if the sweep cannot tell."""
    socs, knots = len(SOC_GRID), len(RESISTANCE_KNOTS)
    inner = SOC_GRID[1:-1]
    allowed_v = 0.0008 * (
        1 + 60 * np.exp(-np.maximum(inner, 0) / 0.03) + 10 * np.exp(-np.abs(1 - inner) / 0.02)
    )
    bends = np.diff(np.eye(socs), 2, axis=0) / allowed_v[:, None]
    changes = np.diff(np.eye(knots), axis=0) / (0.03 * resistance_v)
    level = 1 / ((0.001 if stiff else 2.0) * resistance_v) ** 2
    penalty = np.zeros((socs + knots, socs + knots))
    penalty[:socs, :socs] = bends.T @ bends + 1e-9 * np.eye(socs)
    penalty[socs:, socs:] = changes.T @ changes + level * np.eye(knots)
    return penalty, np.concatenate([np.zeros(socs), np.full(knots, level * resistance_v)])


def _hats(soc: Floats, knots: Floats) -> Floats:
    """The matrix that interpolates values at evenly spaced knots."""
    return np.asarray(
        np.maximum(1 - np.abs(np.clip(soc, knots[0], knots[-1])[:, None] - knots) / (knots[1] - knots[0]), 0)
    )


def _extended(ocv_v: Floats, low: float, high: float) -> Floats:
    """Straight lines beyond the measured ends, where the fit has nothing to hold it."""
    low_v, next_v, previous_v, high_v = np.interp([low, low + 0.03, high - 0.03, high], SOC_GRID, ocv_v)
    below = low_v + max(next_v - low_v, 0.03) / 0.03 * (SOC_GRID - low)
    above = high_v + max(high_v - previous_v, 0.03) / 0.03 * (SOC_GRID - high)
    return rising(np.where(low > SOC_GRID, below, np.where(high < SOC_GRID, above, ocv_v)))
