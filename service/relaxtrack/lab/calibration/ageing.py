"""Joins curves from any number of cells, ages and temperatures into one model, with its doubts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.cell_model import (
    SOC_GRID,
    SOH_GRID,
    CellModel,
    ageing_warp,
    lagging_part,
    smooth_along_soc,
)
from relaxtrack.estimation.types import Bools, Floats
from relaxtrack.lab.calibration.curves import Curves, Dynamics, rising

# Where the logs show no trend, a cell is taken to age like most: partly by losing lithium.
USUAL_LITHIUM_SHARE = 0.35
USUAL_RESISTANCE_GROWTH = 2.0  # relative, per unit of SOH
TREND_REACH = 0.08  # in SOH: the measured trend is followed this far past the calibrated ages
MODES = 20
MIN_LOGS_FOR_GROWTH = 10
PARSIMONY = 1.1  # the straightest trend that predicts this nearly as well as the best is taken
QUIRK, QUIRK_GROWTH = 0.1, 0.15  # how one cell differs from the rest, in the ageing that would look alike
BENDINESS = (0.003, 0.015, 0.06)
MIN_TEMPERATURE_SPAN_C = 8.0
SOCS = len(SOC_GRID)
USUAL = (SOH_GRID > 0.79) & (SOH_GRID < 1.01)
WORSE_THAN_USUAL = 1.3  # some cells are older still
JUDGED = (SOC_GRID > 0.15) & (SOC_GRID < 0.9)


@dataclass(frozen=True, slots=True)
class _AgeingFit:
    """Gaussian-process regression over SOH and temperature, with the same weights at every SOC."""

    soh: Floats
    warmth: Floats  # in tens of kelvin
    cells: Floats  # 1 where two logs are of the same cell
    bendiness: float

    def weights(self, soh: Floats, warmth: Floats, used: Bools) -> Floats:
        known, known_warmth = self.soh[used], self.warmth[used]
        # Logs of one cell share its quirks, so they count for less than as many cells would.
        quirks = self.cells[np.ix_(used, used)] * (
            QUIRK**2 + QUIRK_GROWTH**2 * np.outer(1 - known, 1 - known)
        )
        noise = quirks + 0.01**2 * np.eye(len(known))
        held = np.clip(soh, known.min() - TREND_REACH, known.max() + TREND_REACH)
        gram = self._kernel(known, known_warmth, known, known_warmth) + noise
        weights = np.linalg.solve(gram, self._kernel(known, known_warmth, held, warmth)).T
        return np.asarray(weights + (1 - weights.sum(axis=1, keepdims=True)) / len(known))

    def _kernel(self, soh: Floats, warmth: Floats, other_soh: Floats, other_warmth: Floats) -> Floats:
        centre = self.soh.mean()
        bends = self.bendiness**2 * np.exp(-0.5 * ((soh[:, None] - other_soh) / 0.12) ** 2)
        return np.asarray(
            1 + np.outer(soh - centre, other_soh - centre) + bends + 0.1**2 * np.outer(warmth, other_warmth)
        )

    def held_out(self, values: Floats) -> Floats:
        """Each log less what the other cells predict for it; less the fit, if there is only one cell."""
        residuals = np.empty_like(values)
        for own in np.unique(self.cells, axis=0).astype(bool):
            others = own if own.all() else ~own
            residuals[own] = (
                values[own] - self.weights(self.soh[own], self.warmth[own], others) @ values[others]
            )
        return residuals


def fit_model(curves: Sequence[Curves], dynamics: Dynamics) -> CellModel:
    soh = np.array([c.sweep.soh for c in curves])
    names = np.array([c.sweep.cell for c in curves])
    warmth = np.nan_to_num(np.array([c.sweep.temperature_c for c in curves]) - dynamics.temperature_c) / 10
    warmth *= np.ptp(warmth) * 10 >= MIN_TEMPERATURE_SPAN_C
    measured = np.array([np.concatenate([c.ocv_v, c.resistance_v]) for c in curves])
    values = measured - _usual_ageing(measured.mean(axis=0), soh.mean(), soh)

    seen_c_rate = np.mean([c.seen_c_rate for c in curves], axis=0)
    load = max(float(np.abs(seen_c_rate[JUDGED]).mean()), 0.1)
    same_cell = (names[:, None] == names).astype(np.float64)
    trends = [_AgeingFit(soh, warmth, same_cell, bendiness) for bendiness in BENDINESS]
    misses = np.array([_size_v(trend.held_out(values), load).mean() for trend in trends])
    trend = trends[int(np.argmax(misses <= PARSIMONY * misses.min()))]
    every = np.ones(len(soh), dtype=bool)
    table = _usual_ageing(measured.mean(axis=0), soh.mean(), SOH_GRID)
    table += trend.weights(SOH_GRID, np.zeros_like(SOH_GRID), every) @ values
    cool, warm = trend.weights(np.full(2, soh.mean()), np.array([0.0, 0.1]), every) @ values

    lagging_v = np.array([c.lagging_ocv_v - lagging_part(c.ocv_v) for c in curves])
    lagging_v = trend.weights(SOH_GRID, np.zeros_like(SOH_GRID), every) @ lagging_v
    modes, mode_scale = _modes(trend.held_out(values), soh, load)
    # This falls quickly, as the modes take over.
    unseen_cells = min(max(1 / len(set(names)) ** 3, (3 / len(names)) ** 2), 1.0)
    nearest = np.abs(SOH_GRID[:, None] - soh).min(axis=1)
    between = (soh.min() < SOH_GRID) & (soh.max() > SOH_GRID)
    unseen = np.hypot(np.where(between, 0.3, 1.0) * nearest, 0.5 * unseen_cells * (1 - SOH_GRID))
    # An old cell can pass for a new one, so a guess across ages puts all of them in doubt.
    return CellModel(
        ocv_v=np.round(rising(table[:, :SOCS]), 6),
        resistance_v=np.maximum(table[:, SOCS:], 0.3 * measured[:, SOCS:].min(axis=0)),
        lagging_ocv_v=lagging_part(rising(table[:, :SOCS])) + lagging_v,
        ocv_v_per_k=(warm - cool)[:SOCS],
        load_weights=dynamics.load_weights,
        measured_at_c=dynamics.measured_at_c,
        lag_s=dynamics.lag_s,
        temperature_c=dynamics.temperature_c,
        ocv_modes_v=modes[:, :SOCS],
        resistance_modes_v=modes[:, SOCS:],
        mode_scale=mode_scale,
        unseen_ageing=WORSE_THAN_USUAL * float(np.sqrt(np.mean(unseen[USUAL] ** 2))),
        unseen_cells=unseen_cells,
        unseen_type=0.0,
        seen_c_rate=seen_c_rate,
        seen_hysteresis=float(np.mean([not c.sweep.rising.any() for c in curves])),
        resistance_doubt=float(np.mean([c.resistance_doubt for c in curves])),
        lag_doubt=dynamics.lag_doubt,
        soh_range=(float(soh.min()), float(soh.max())),
    )


def _usual_ageing(reference: Floats, reference_soh: float, soh: Floats) -> Floats:
    lost = (reference_soh - soh)[:, None]
    # The broad slope is the cathode's and moves with it. Fine features may be either electrode's, and stay.
    broad_v = smooth_along_soc(lagging_part(reference[:SOCS]), 0.1)
    moved_v = np.interp(SOC_GRID + USUAL_LITHIUM_SHARE * lost * ageing_warp(SOC_GRID), SOC_GRID, broad_v)
    ocv_v = reference[:SOCS] + moved_v - broad_v
    return np.hstack([ocv_v, reference[SOCS:] * np.exp(USUAL_RESISTANCE_GROWTH * lost)])


def _size_v(residuals: Floats, load: float) -> Floats:
    """Of each log's residual in shape; its level is easily allowed for."""
    return np.asarray((residuals[:, :SOCS] + load * residuals[:, SOCS:])[:, JUDGED].std(axis=1))


def _modes(residuals: Floats, soh: Floats, load: float) -> tuple[Floats, Floats]:
    """The residuals' principal components, and how each grows with age: cells start alike and drift apart."""
    # The ends of the curves differ most and matter least.
    emphasis = np.where((SOC_GRID > 0.08) & (SOC_GRID < 1.0), 1.0, 0.1)
    weighted = residuals * np.concatenate([emphasis, load * emphasis])
    shares = np.linalg.svd(weighted, full_matrices=False).U[:, :MODES]
    lost = np.maximum(1 - soh, 0.0)
    growth = np.zeros(shares.shape[1])
    if np.ptp(lost) > 0.05 and len(soh) >= MIN_LOGS_FOR_GROWTH:
        growth = np.maximum(np.polyfit(lost, np.abs(shares) / np.abs(shares).mean(axis=0), 1)[0], 0.0)
    new = np.maximum(1 - growth * lost.mean(), 0.4)
    scale = new + growth * np.clip(1 - SOH_GRID, 0.0, lost.max())[:, None]
    scale /= np.sqrt(np.mean((new + growth * lost[:, None]) ** 2, axis=0))
    # A few logs understate how far the next cell can stray.
    return shares.T @ residuals * np.sqrt(len(soh) + 4) / len(soh), scale
