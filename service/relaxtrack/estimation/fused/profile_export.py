"""What a pack has learned of its type of cell, as a model for other packs of that cell."""

from dataclasses import replace

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.cell_model import SOC_GRID, SOH_GRID, CellModel, curve_at, lagging_part
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.estimator_state import EstimatorState
from relaxtrack.estimation.fused.model import Channel, voltage
from relaxtrack.estimation.types import OK, Floats

PROFILE_SPAN = 0.5  # of SOC
LEAST_RISE_V = 2e-5  # a stored curve must rise at every step, once rounded
UNSEEN_TYPE = (0.4, 0.9)  # one pack is one batch at one age, and never a calibration


def learned_model(state: EstimatorState) -> tuple[CellModel, tuple[float, float]]:
    """The model, and the SOCs between which it is the pack's own. ValueError if too little is known."""
    belief, forecast, track = state.estimates.belief, state.forecast, state.track
    if forecast is None or track is None or 2 * belief.status.count(OK) < len(belief.status):
        raise ValueError("its capacity is not known yet")
    low, high = max(float(track.soc.min()), 0.0), min(float(track.soc.max()), 1.0)
    if high - low < PROFILE_SPAN:
        raise ValueError(f"it has been through only {high - low:.0%} of its range, and half is needed")
    # The median cell's electrodes, at rest at every SOC and age.
    old, middle = forecast.type.model, np.median(forecast.channels, axis=0)
    channels = np.zeros((len(SOH_GRID), len(Channel), len(SOC_GRID)))
    channels[:, Channel.SOH], channels[:, Channel.DEPTH] = SOH_GRID[:, None], np.outer(SOH_GRID, 1 - SOC_GRID)
    channels[:, Channel.ANODE], channels[:, Channel.CATHODE] = middle[Channel.ANODE], middle[Channel.CATHODE]
    channels[:, Channel.VOLTS] = forecast.dynamics[0]  # the curve's level
    still = np.zeros(len(SOC_GRID))
    ocv_v = _rising(voltage(forecast.type, forecast.curves, channels, still, still).volts)
    ohm = float(median_of_known(belief.resistance_ohm))
    usual_v = np.interp(0.5, SOC_GRID, curve_at(old.resistance_v, track.soh))
    model = replace(
        old,
        ocv_v=ocv_v,
        lagging_ocv_v=lagging_part(ocv_v),
        resistance_v=old.resistance_v * (1.0 if np.isnan(ohm) else ohm * state.capacity_ah / usual_v),
        resistance_doubt=max(old.resistance_doubt, 0.3),
        seen_hysteresis=0.5,
        unseen_type=float(np.clip(median_of_known(belief.soh_std) / priors.LEARNED_SOH, *UNSEEN_TYPE)),
    )
    if not len(old.ocv_modes_v):  # a stored profile has at least one
        nothing = np.zeros((1, len(SOC_GRID)))
        model = replace(
            model, ocv_modes_v=nothing, resistance_modes_v=nothing, mode_scale=np.ones((len(SOH_GRID), 1))
        )
    return model, (low, high)


def _rising(ocv_v: Floats) -> Floats:
    ramp_v = LEAST_RISE_V * np.arange(len(SOC_GRID))
    level_v = ocv_v - ramp_v
    falling_v = np.minimum.accumulate(level_v[:, ::-1], axis=1)[:, ::-1]
    return np.asarray((np.maximum.accumulate(level_v, axis=1) + falling_v) / 2 + ramp_v)
