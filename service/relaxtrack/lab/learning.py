"""Makes a profile from what a pack has learned in use."""

import numpy as np

from relaxtrack.errors import RunError
from relaxtrack.estimation.cell_model import Lookup
from relaxtrack.estimation.fused.estimator_state import EstimatorState
from relaxtrack.estimation.fused.profile_export import learned_model
from relaxtrack.estimation.paper.surface import OcvCurve, fit_surface
from relaxtrack.estimation.profile import Profile
from relaxtrack.estimation.types import INTERVAL_STDS

SURFACE_SOC, SURFACE_SOH = np.linspace(0.03, 0.99, 49), (0.7, 0.8, 0.9, 1.0)
SURFACE_ERRORS = (
    0.02,
    0.08,
)  # as for a built-in: the paper's methods rest on how the curve ages, a guess here


def learned_profile(state: EstimatorState, name: str) -> Profile:
    belief = state.estimates.belief
    try:
        model, (low, high) = learned_model(state)
    except ValueError as error:
        raise RunError(
            f"the pack has not learned enough: {error}. {belief.next_step or ''}".strip()
        ) from error
    curves = [OcvCurve(SURFACE_SOC, Lookup(SURFACE_SOC, np.array(h))(model.ocv_v), h) for h in SURFACE_SOH]
    soh, soh_std = 100 * np.nanmedian([belief.soh, belief.soh_std], axis=1)
    description = (
        f"learned in use from {len(belief.soh)} cell(s) at {soh:.0f} ± {INTERVAL_STDS * soh_std:.0f} % "
        f"health, between {low:.0%} and {high:.0%} of charge"
    )
    return Profile(name, state.capacity_ah, fit_surface(curves).widened(*SURFACE_ERRORS), model, description)
