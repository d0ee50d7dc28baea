"""What a pack has learned of its type of cell, as a model for other packs of that cell."""

from dataclasses import replace

import numpy as np

from relaxtrack.estimation.arrays import clip, median_of_known
from relaxtrack.estimation.fused.design import MODES
from relaxtrack.estimation.fused.knowledge import Knowledge
from relaxtrack.estimation.fused.model import SOC_GRID, SOH_GRID, CellModel, curve_at, lagging_part
from relaxtrack.estimation.types import OK, Floats

PROFILE_SPAN = 0.5  # of SOC
FADING_SOC = 0.15  # past what was seen, the curve returns to the old profile's over this much
LEAST_RISE_V = 2e-5  # a stored curve must rise at every step, once rounded
GENERIC_STD = 0.06  # a pack whose own health is this unsure has taught nothing of scale
UNSEEN_TYPE = (0.4, 0.9)  # one pack is one batch at one age, and never a calibration
STEEPEST_V = 2.0


def learned_model(known: Knowledge) -> tuple[CellModel, tuple[float, float]]:
    """The model, and the SOCs between which it is the pack's own. ValueError if too little is known."""
    belief, forecast = known.standing.belief, known.expected
    if forecast is None or 2 * belief.status.count(OK) < len(belief.status):
        raise ValueError("its capacity is not known yet")
    soc, soc_std, soh, soh_std = (
        float(median_of_known(x)) for x in (belief.soc, belief.soc_std, belief.soh, belief.soh_std)
    )
    curve, old = forecast.curve, forecast.curve.model
    # The curve was drawn before the pack's final place on it was known.
    low, high = soc + (np.array(forecast.seen_soc) - forecast.soc) * curve.soh / soh
    if high - low < PROFILE_SPAN:
        raise ValueError(f"it has been through only {high - low:.0%} of its range, and half is needed")
    seen = clip(SOC_GRID, low, high)
    drawn = forecast.soc + (seen - soc) * soh / curve.soh
    own_v = curve.ocv_at(drawn) + curve.branches_v(drawn)[0]
    change_v = own_v - np.interp(seen, SOC_GRID, curve_at(old.ocv_v, soh))
    ocv_v = _rising(old.ocv_v + change_v * np.maximum(1 - np.abs(SOC_GRID - seen) / FADING_SOC, 0.0))

    # The pack's own place was in doubt, and so is that of every feature that it found.
    slope_v = np.minimum(np.gradient(curve_at(ocv_v, soh), SOC_GRID), STEEPEST_V)
    doubts_v = [slope_v * soc_std, slope_v * (SOC_GRID - high) * soh_std / soh]
    kept = 0 if old.flat else min(len(old.ocv_modes_v), MODES)  # LFP's are between makers, not between cells
    ocv_modes_v, resistance_modes_v = np.zeros((2, MODES + len(doubts_v), len(SOC_GRID)))
    mode_scale = np.ones((len(SOH_GRID), len(ocv_modes_v)))
    ocv_modes_v[:kept], ocv_modes_v[MODES:] = old.ocv_modes_v[:kept], doubts_v
    mode_scale[:, :kept] = old.mode_scale[:, :kept]
    ratio = curve.resistance_ratio(drawn) if known.stepped else np.ones(len(SOC_GRID))
    resistance_modes_v[:kept] = old.resistance_modes_v[:kept] * ratio
    model = replace(
        old,
        ocv_v=ocv_v,
        lagging_ocv_v=lagging_part(ocv_v),
        resistance_v=old.resistance_v * ratio,
        ocv_modes_v=ocv_modes_v,
        resistance_modes_v=resistance_modes_v,
        mode_scale=mode_scale,
        unseen_type=float(np.clip(soh_std / GENERIC_STD, *UNSEEN_TYPE)),
    )
    return model, (max(float(low), 0.0), min(float(high), 1.0))


def _rising(ocv_v: Floats) -> Floats:
    ramp_v = LEAST_RISE_V * np.arange(len(SOC_GRID))
    level_v = ocv_v - ramp_v
    falling_v = np.minimum.accumulate(level_v[:, ::-1], axis=1)[:, ::-1]
    return np.asarray((np.maximum.accumulate(level_v, axis=1) + falling_v) / 2 + ramp_v)
