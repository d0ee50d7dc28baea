"""How a cell's readings may differ from the median cell's: in what ways, how far, and with what noise."""

from itertools import accumulate, pairwise

import numpy as np

from relaxtrack.estimation.arrays import clip, fill, median_of_known
from relaxtrack.estimation.fused.curve import Curve, bumps, heavy
from relaxtrack.estimation.fused.differences import Own, Reference, prior_stds
from relaxtrack.estimation.fused.drives import Col
from relaxtrack.estimation.fused.dynamics import SECONDS_PER_DAY
from relaxtrack.estimation.fused.memory import POINTS
from relaxtrack.estimation.fused.model import SOC_GRID, Lookup, on_curves, smooth_along_soc, warmed_responses
from relaxtrack.estimation.types import Floats

# Each is one standard deviation. Those with no other reason given were set by hand, so that the bars hold on
# simulated strings and on strings made of real cells: docs/accuracy.md.
LAG_STD, HYSTERESIS_STD_V, SLOW_STD = 0.3, 0.002, 0.04  # the first and last as shares of the median cell's
LEVEL_KNOTS, SHIFT_KNOTS = np.linspace(0.0, 1.0, 17), np.linspace(0.0, 1.0, 6)
LEVEL_STD_V, SHIFT_STD, FLAT_SHIFT_STD = 0.0008, 0.003, 0.007  # between the curves of cells of one age
LEVEL_PER_SOH_V, SHIFT_PER_SOH = 0.04, 0.1  # and more, as no two cells age in the same way
FEATURE_STD, FEATURE_PER_SOH = 0.012, 0.6  # fine features are the anode's, and move by themselves
LEVEL_PER_LOAD, SHIFT_PER_LOAD_V = 0.12, 0.2  # another resistance smears the features otherwise
WANDER_KNOTS, WANDER_PER_DAY = 8, 0.0012  # per root of days: a passive balancer that nobody reports
WHITE_V, WHITE_SHARE, WHITE_SOC = 0.0007, 0.03, 0.0015  # alone, of the difference, and along the curve
UNLIKE_WHITE = 0.25  # of how much a cell differs along the curve: the learned curve's own errors, shifted
UNSEEN_SHARES = (0.2, 0.5)  # of a voltage past where the median cell has been: if sloping, and if flat
SCAN_SHARE = 0.03  # of a change in current: the cells are not read at quite one moment

HEAVY = np.array([Own.LEAD, Own.SOH, Own.LEAK, Own.RESISTANCE, Own.JOINT])  # a fault takes these far out
MODES = 6  # of those that a calibration found between cells
OFF_KNEES_SOC, KNEE_SHIFT = (0.12, 0.9), 0.03
CORRELATION = (1.5, 6.0)  # points that count as one, for sharing their errors: if calibrated, and at most
BALANCER_V = 0.015  # active balancers start at about this difference
UNREACHED = 0.01  # a bump that is nowhere higher than this is left out
CHARGES = slice(Own.BLED + 1)  # the Own that move a cell along the curve
RESISTANCES = slice(Own.RESISTANCE, Own.OFFSET)


class Design:
    """What every cell's fit has in common.

    The weights are Own's, then the other `levels`, which add volts, then the `shifts` along the curve.
    Features are (weights, points).
    """

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        curve, soc, drives = reference.curve, reference.soc, reference.points.drives
        model = curve.model
        self._shape_soh = min(curve.soh, model.newest_soh)
        self._days = (drives[-1, Col.TIME_S] - drives[:, Col.TIME_S]) / SECONDS_PER_DAY
        responses = warmed_responses(drives, model.temperature_c)
        self._load = responses @ model.load_weights
        self._resistance_v = curve.resistance_v(SOC_GRID)
        lag = curve.surface_soc(soc, drives) - soc
        self.lag = lag + self._knee_shift(soc + lag) if model.flat else lag  # of the surface SOC
        self._down = drives[:, [Col.HYSTERESIS, Col.SLOW_HYSTERESIS]].mean(axis=1)
        up_v, down_v = curve.branches_v(clip(SOC_GRID, *OFF_KNEES_SOC))
        self._loaded_v = up_v, down_v - up_v, self._resistance_v
        self.usual_v = self.voltage_v(soc)[1]
        resistance_v = np.interp(soc, SOC_GRID, self._resistance_v)
        ohm_v = float(median_of_known(resistance_v))
        unsteady_v2 = (SCAN_SHARE * ohm_v) ** 2 * drives[:, Col.JITTER_C2] / reference.points.readings
        self._white_v2 = reference.white_v2 + WHITE_V**2 + unsteady_v2
        surface = soc + self.lag
        self._seen_v = curve.ocv_at(np.array([surface.min(), surface.max()])).tolist()
        self._stds = prior_stds(reference.balancer_c)
        filled = max(model.guesswork**2, (len(soc) / POINTS) ** 2)
        self.correlation = float(np.interp(filled, (0.1, 1.0), CORRELATION))

        knots = max(self._days[0], 1e-3) * np.linspace(0.0, 1.0, WANDER_KNOTS + 1) ** 1.5  # closest lately
        spans, broad = np.diff(knots)[:, None], _reached(soc, SHIFT_KNOTS)
        plain_v = [
            resistance_v * self._load,
            ohm_v * drives[:, Col.C_RATE],
            np.ones(len(soc)),
            SLOW_STD * ohm_v * responses[:, [2, 4, 6]].T,
            HYSTERESIS_STD_V * (drives[:, Col.HYSTERESIS] - 0.5),
            self._modes_v(),
        ]
        groups = [
            np.vstack(plain_v),
            broad[:0] if model.flat else np.interp(surface, SOC_GRID, _feature_slope_v(curve)) * broad,
            _reached(soc, LEVEL_KNOTS),
            WANDER_PER_DAY * np.sqrt(spans) * clip((self._days - knots[:-1, None]) / spans, 0.0, 1.0),
            LAG_STD * lag[None],
            broad * clip(np.minimum(soc - 0.02, 0.98 - soc) / 0.15, 0.0, 1.0),
        ]
        edges = list(accumulate(map(len, groups), initial=int(Own.RESISTANCE)))
        _, self._fine, self._bumps, self.wander, _, self._warps = (slice(*ends) for ends in pairwise(edges))
        self.weights, self.levels, self.shifts = edges[-1], slice(edges[0], edges[3]), slice(edges[3], None)
        self.shapes = np.r_[self._bumps, self._warps]
        self.level_v, self.along = np.vstack(groups[:3]), np.vstack(groups[3:])

    def voltage_v(self, places: Floats) -> tuple[Floats, Floats]:
        """The OCV at the surface of a cell at these places, and its whole voltage."""
        ocv_v = self.reference.curve.ocv_at(places + self.lag)
        up_v, downward_v, resistance_v = on_curves(places, *self._loaded_v)
        return ocv_v, ocv_v + up_v + self._down * downward_v + resistance_v * self._load

    def aged_v(self, own_soc: Floats, places: Floats, soh: Floats) -> Floats:
        """What a calibration knows of ageing, beyond moving the curve along."""
        model = self.reference.curve.model
        aged = Lookup(own_soc + self.lag, np.minimum(self._shape_soh + soh, model.newest_soh))
        return aged(model.ocv_v) - Lookup(places + self.lag, np.array(self._shape_soh))(model.ocv_v)

    def resistive_v(self, weights: Floats) -> Floats:
        return weights[:, RESISTANCES] @ self.level_v[:2]

    def exposures(self, apart_v: Floats, bled_h: Floats) -> Floats:
        """(cells, CHARGES, points): the lead that each gives. That of SOH is no constant, and is left 0."""
        hours = 24 * np.minimum(-np.diff(self._days, prepend=self._days[0]), 1.0)
        feeding = clip(2 * np.abs(apart_v) / BALANCER_V - 1, 0.0, 1.0) * -np.sign(apart_v)
        fed_h = np.cumsum(feeding * hours, axis=1)
        exposures = np.zeros((len(apart_v), CHARGES.stop, len(hours)))
        exposures[:, Own.LEAD], exposures[:, Own.LEAK] = 1.0, self._days
        exposures[:, Own.FED], exposures[:, Own.BLED] = fed_h - fed_h[:, -1:], bled_h[:, -1:] - bled_h
        return exposures

    def unlike_v(self, apart_v: Floats) -> Floats:
        """(cells, 1): how much each cell's difference varies along the curve, off the knees.

        Errors are scaled by this and not only by the fitted SOH, which a fit could shrink to suit itself.
        """
        soc, plain = self.reference.soc, np.vstack([self.level_v[:3], self._days])
        used = ~np.isnan(apart_v) & (soc > OFF_KNEES_SOC[0]) & (soc < OFF_KNEES_SOC[1])
        apart_v = fill(apart_v) * used
        products = (used @ (plain[:, None] * plain).reshape(16, -1).T).reshape(-1, 4, 4)
        weights = np.linalg.solve(products + 1e-9 * np.eye(4), (apart_v @ plain.T)[..., None])
        left_v2 = ((apart_v - weights[..., 0] @ plain) ** 2 * used).sum(axis=1, keepdims=True)
        left_v = np.sqrt(left_v2 / np.maximum(used.sum(axis=1, keepdims=True), 1))
        return np.asarray(left_v * self.reference.curve.model.guesswork)

    def steady_v2(self, apart_v: Floats, unlike_v: Floats) -> Floats:
        """The part of each reading's variance that does not depend on the fit."""
        share = WHITE_SHARE * (0.5 + self.reference.curve.model.guesswork / 2)
        return np.asarray(self._white_v2 + (share * apart_v) ** 2 + (UNLIKE_WHITE * unlike_v) ** 2)

    def placed_v2(self, ocv_v: Floats, residual_v: Floats, slope_v: Floats) -> Floats:
        """The rest. Past where the median cell has been, the curve is only the profile's guess."""
        model, (low_v, high_v), read_v = self.reference.curve.model, self._seen_v, ocv_v + residual_v
        unseen_v = np.maximum(low_v - np.minimum(ocv_v, read_v), np.maximum(ocv_v, read_v) - high_v)
        unseen = unseen_v > 0
        sharing = np.add.reduce(unseen, axis=1, keepdims=True)  # they are all one error
        unseen_v2 = (unseen_v * unseen) ** 2 * ((UNSEEN_SHARES[model.flat] * model.guesswork) ** 2 * sharing)
        return np.asarray((WHITE_SOC * slope_v) ** 2 + unseen_v2)

    def prior_stds(self, weights: Floats, shrunk: bool) -> Floats:
        """The more a cell differs in age or resistance, the more the shape of its curve may."""
        curve, stds, heavy_stds = self.reference.curve, np.ones(weights.shape), self._stds[HEAVY]
        flat, soh = curve.model.flat, weights[:, Own.SOH, None]
        stds[:, : len(Own)] = self._stds
        stds[:, HEAVY] = heavy_stds * np.sqrt(heavy(weights[:, HEAVY], heavy_stds))
        uncalibrated = np.minimum(np.maximum(curve.model.soh_range[0] - curve.soh - soh, 0.0), np.abs(soh))
        aged = np.hypot(curve.model.guesswork * soh, uncalibrated / 2) * (not shrunk)
        loaded_v = np.add.reduce(np.abs(self.resistive_v(weights)), axis=1, keepdims=True) / len(self._days)
        level_v = np.hypot(LEVEL_STD_V, LEVEL_PER_SOH_V * aged) * (0.5 if flat else 1.0)
        shift = np.hypot(FLAT_SHIFT_STD if flat else SHIFT_STD, SHIFT_PER_SOH * aged)
        stds[:, self._fine] = np.hypot(FEATURE_STD, FEATURE_PER_SOH * aged)
        stds[:, self._bumps] = np.hypot(level_v, LEVEL_PER_LOAD * loaded_v)
        stds[:, self._warps] = np.hypot(shift, SHIFT_PER_LOAD_V * loaded_v)
        stds[:, self.wander] = np.sqrt(heavy(weights[:, self.wander], 1.0))
        return stds

    def _modes_v(self) -> Floats:
        model, soc = self.reference.curve.model, self.reference.soc
        if model.unseen_type >= 1:
            return np.empty((0, len(soc)))
        here = Lookup(soc, np.array(self._shape_soh))
        modes_v = here.along_soc(model.ocv_modes_v[:MODES].T)
        modes_v += here.along_soc(model.resistance_modes_v[:MODES].T) * self._load[:, None]
        return np.asarray((modes_v * here.along_soh(model.mode_scale)[:MODES] * (1 - model.unseen_type)).T)

    def _knee_shift(self, surface: Floats) -> Floats:
        """On a knee the median cell is placed by its voltage: a cell off the knee shares no such error."""
        reference, curve, soc = self.reference, self.reference.curve, self.reference.soc
        inside = clip(soc, *OFF_KNEES_SOC)
        here_v, inside_v = np.interp([soc, inside], SOC_GRID, self._resistance_v)
        loaded_v = curve.overpotential_v(inside, reference.points.drives) + (here_v - inside_v) * self._load
        place = np.interp(reference.voltage_v - loaded_v, curve.ocv_v, SOC_GRID)
        shift = clip(place - surface, -KNEE_SHIFT, KNEE_SHIFT)
        return np.asarray(shift * np.minimum(np.abs(soc - inside) / 0.05, 1.0))


def _reached(soc: Floats, knots: Floats) -> Floats:
    near = bumps(soc, knots).T
    return np.asarray(near[near.max(axis=1) > UNREACHED])


def _feature_slope_v(curve: Curve) -> Floats:
    """The slope of what is left of the curve once its broad shape is taken off. LFP has only features."""
    slope_v = np.minimum(np.gradient(curve.ocv_v, SOC_GRID), 2.0)
    return np.asarray(slope_v - smooth_along_soc(slope_v, 0.07))
