"""The median cell's voltage as learned, and the ways in which it may differ from the profile."""

from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import clip, fill
from relaxtrack.estimation.fused import error_model as errors
from relaxtrack.estimation.fused.drives import Col, resting_drives
from relaxtrack.estimation.fused.dynamics import RESPONSES, resistance_factor
from relaxtrack.estimation.fused.model import (
    SOC_GRID,
    SOC_STEP,
    THERMAL_V,
    CellModel,
    broad_slope_v,
    curve_at,
    on_curves,
    warmed_responses,
)
from relaxtrack.estimation.types import Floats

RESPONSE_STDS = np.array([1.0, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3])  # as shares of the profile's resistance
SETTLED_RESPONSES = 5
RESISTANCE_SHAPE_STD = 0.3
BUMPS = np.linspace(0.0, 1.0, 7)  # of SOC: resistance and hysteresis vary smoothly between these
HYSTERESIS_STDS_V = (0.012, 0.006)  # in all, and from bump to bump
BRANCH_SHIFT = 0.02
ENTROPIC_STD_V_PER_K = 0.0002
LAG_RESPONSES = [3, 5]
NOISE_V = 0.001  # of a point, however still the pack
LEAST_SLOPE_V, KNEE_SLOPE_V = 0.004, 2.0


@dataclass(frozen=True, slots=True)
class Curve:
    """The median cell's voltage, as learned."""

    model: CellModel
    soh: float  # at which it lies along the profile
    ocv_v: Floats  # over SOC_GRID
    weights: Floats  # of the Features
    lags_h: Floats

    def surface_soc(self, soc: Floats, drives: Floats) -> Floats:
        return np.asarray(soc + lagged_responses(self.model, drives) @ self.lags_h / self.soh)

    def overpotential_v(self, soc: Floats, drives: Floats) -> Floats:
        """All but the OCV: resistance and hysteresis."""
        usual_v, features_v = Features(self.model, self.soh, drives).at(soc)
        return np.asarray(usual_v + self.weights @ features_v)

    def voltage_v(self, soc: Floats, drives: Floats) -> Floats:
        return self.ocv_at(self.surface_soc(soc, drives)) + self.overpotential_v(soc, drives)

    def branches_v(self, soc: Floats) -> Floats:
        """What hysteresis adds at rest, after a charge and after a discharge: (2, SOCs)."""
        drives = resting_drives(2 * len(soc))
        drives[len(soc) :, [Col.HYSTERESIS, Col.SLOW_HYSTERESIS]] = 1.0
        return self.overpotential_v(np.tile(soc, 2), drives).reshape(2, -1)

    def ocv_at(self, soc: Floats) -> Floats:
        return on_curves(soc, self.ocv_v)[0]

    def resistance_v(self, soc: Floats) -> Floats:
        """Per C, at the profile's temperature, once the responses of up to a few minutes have settled."""
        usual_v = np.interp(
            soc, SOC_GRID, curve_at(self.model.resistance_v, min(self.soh, self.model.newest_soh))
        )
        return np.asarray(usual_v * self.resistance_ratio(soc))

    def resistance_ratio(self, soc: Floats) -> Floats:
        """That over the profile's."""
        return np.asarray(
            np.maximum(1 + resistive_shares(soc) @ self.weights[: RESPONSES + len(BUMPS)], 0.05)
        )

    def chord_v(self, soc: Floats, residual_v: Floats, reach: Floats | float) -> Floats:
        """The slope from here to where the curve has moved by the residual, or as far as may be reached.

        A tangent on LFP's plateau cannot see the knee beside it, and a fit that uses one never gets there.
        """
        step, far = np.zeros(soc.shape), np.abs(residual_v) > 4 * NOISE_V
        if len(start := soc[far]):
            step[far] = np.interp(self.ocv_at(start) + residual_v[far], self.ocv_v, SOC_GRID) - start
            step = np.maximum(np.minimum(step, reach), -reach)
        low, high = soc + np.minimum(step, 0.0) - SOC_STEP, soc + np.maximum(step, 0.0) + SOC_STEP
        return np.asarray(np.maximum((self.ocv_at(high) - self.ocv_at(low)) / (high - low), LEAST_SLOPE_V))


def bumps(soc: Floats, knots: Floats = BUMPS) -> Floats:
    """Smooth functions of SOC along a new last axis, whose squares sum to about 1."""
    apart = (clip(np.asarray(soc), knots[0], knots[-1])[..., None] - knots) / (knots[1] - knots[0])
    return np.asarray(0.84 * np.exp(-0.78 * apart**2))


def heavy(values: Floats, std: Floats | float) -> Floats:
    """By how much a Student's t prior widens its variance to hold these values."""
    return np.maximum((3 + (values / std) ** 2) / 4, 1.0)


def resistive_shares(soc: Floats) -> Floats:
    """What each of the first weights adds to the resistance, as a share of the profile's."""
    settled = np.where(np.arange(RESPONSES) < SETTLED_RESPONSES, RESPONSE_STDS, 0.0)
    return np.concatenate(
        [np.broadcast_to(settled, (*np.shape(soc), RESPONSES)), RESISTANCE_SHAPE_STD * bumps(soc)], axis=-1
    )


def lagged_responses(model: CellModel, drives: Floats) -> Floats:
    return warmed_responses(drives, model.temperature_c)[..., LAG_RESPONSES]


class Features:
    """The profile's overpotential under these drives, and ways to differ from it."""

    def __init__(self, model: CellModel, soh: float, drives: Floats) -> None:
        self._model, age = model, min(soh, model.newest_soh)
        self._resistance_v, self._ocv_v = curve_at(model.resistance_v, age), curve_at(model.ocv_v, age)
        self._responses = responses = warmed_responses(drives, model.temperature_c)
        self._load, celsius = responses @ model.load_weights, drives[:, Col.TEMPERATURE_C]
        warming = np.log(resistance_factor(celsius, model.temperature_c))
        branches = drives[:, [Col.HYSTERESIS, Col.SLOW_HYSTERESIS]].T
        self._down, self._hysteresis_v = (branches[0] + branches[1]) / 2, model.hysteresis_v * branches[0]
        self._responding = responses.T * RESPONSE_STDS[:, None]
        self._resisting = np.array([errors.ACTIVATION_STD * warming * self._load, errors.unread_load(drives)])
        entropic_v = ENTROPIC_STD_V_PER_K * fill(celsius - model.temperature_c)
        self._fixed_v = np.vstack([HYSTERESIS_STDS_V[0] * branches, entropic_v])

    def at(self, soc: Floats) -> tuple[Floats, Floats]:
        """The features are (features, points), each one standard deviation in size."""
        resistance_v, near = np.interp(soc, SOC_GRID, self._resistance_v), bumps(soc).T
        load_v, linear = resistance_v * self._load, resistance_v * self._responses[:, 0] / THERMAL_V
        features_v = [
            resistance_v * self._responding,
            RESISTANCE_SHAPE_STD * load_v * near,
            resistance_v * self._resisting,
            0.3 * THERMAL_V * (linear - np.arcsinh(linear))[None],
            self._fixed_v,
            HYSTERESIS_STDS_V[1] * self._down * (1 + 3 * errors.near_empty(soc)) * near,
            # The two branches differ most where the curve is steep.
            BRANCH_SHIFT
            * np.minimum(broad_slope_v(self._ocv_v, soc), 2 * KNEE_SLOPE_V)
            * (self._down - 0.5)
            * near,
            errors.knee_errors_v(self._model, soc, resistance_v, self._responses, (1.0, 1.0)),
        ]
        return load_v - self._hysteresis_v, np.concatenate(features_v)
