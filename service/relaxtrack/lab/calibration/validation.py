"""Leaves each cell out in turn and estimates it from part of its own charge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxtrack.estimation.cell_model import CellModel
from relaxtrack.estimation.fused.cell_estimates import KNOWN_SOH, PackFigures
from relaxtrack.estimation.fused.cell_types import Candidate, calibrated_type
from relaxtrack.estimation.fused.count import Count
from relaxtrack.estimation.fused.discrepancy import Sensors
from relaxtrack.estimation.fused.observations.inputs import Meter
from relaxtrack.estimation.fused.observations.points import Points
from relaxtrack.estimation.fused.pack_fit import PackSetting, fit_pack
from relaxtrack.estimation.types import INTERVAL_STDS, Floats
from relaxtrack.lab.calibration.ageing import fit_model
from relaxtrack.lab.calibration.curves import Curves, Dynamics
from relaxtrack.lab.calibration.sweeps import Sweep

WINDOWS = ((0.2, 0.72), (0.33, 0.8))  # of SOC: charges as owners make them
MIN_TRIALS, TRIAL_POINTS = 4, 40
CYCLER_COUNT = Count.prior(Meter(least_a=0.0, step_a=0.0), 1.0, 0.0)


@dataclass(frozen=True, slots=True)
class HeldOut:
    """Arrays over the trials that gave an answer."""

    true_soh: Floats
    soh_error: Floats
    soh_std: Floats
    soc_error: Floats
    soc_std: Floats
    refused: int

    @property
    def soh_rmse(self) -> float:
        return float(np.sqrt(np.mean(self.soh_error**2)))

    @property
    def soc_rmse(self) -> float:
        return float(np.sqrt(np.mean(self.soc_error**2)))

    def widen(self, model: CellModel) -> CellModel:
        """The model, with error bars that would have held."""
        soc_spread, soh_spread = (
            _spread(self.soc_error / self.soc_std),
            _spread(self.soh_error / self.soh_std),
        )
        return replace(model, soc_spread=soc_spread, soh_spread=soh_spread)


def _spread(scores: Floats) -> float:
    """Never below 1: a few cells prove little."""
    return float(max(1.0, np.sqrt(np.mean(scores**2)), np.quantile(np.abs(scores), 0.95) / INTERVAL_STDS))


def hold_out(
    curves: Sequence[Curves], dynamics: Dynamics, progress: Callable[[float], None]
) -> HeldOut | None:
    """None with only one cell, or with no charges to try."""
    cells = sorted({c.sweep.cell for c in curves})
    if len(cells) < 2:
        return None
    trials: list[list[float]] = []
    for done, cell in enumerate(cells, 1):
        model = fit_model([c for c in curves if c.sweep.cell != cell], dynamics)
        kind = calibrated_type(model)
        setting = PackSetting([Candidate(kind, 1.0, True)], Sensors(), CYCLER_COUNT, kind.soh_prior)
        own = [c.sweep for c in curves if c.sweep.cell == cell]
        trials += [trial for sweep in own for window in WINDOWS if (trial := _try(setting, sweep, *window))]
        progress(done / len(cells))
    answered = np.array([trial for trial in trials if np.isfinite(trial).all()])
    if len(answered) < MIN_TRIALS:
        return None
    true_soh, soh_error, soh_std, soc_error, soc_std = answered.T
    return HeldOut(true_soh, soh_error, soh_std, soc_error, soc_std, len(trials) - len(answered))


def _try(setting: PackSetting, sweep: Sweep, start_soc: float, end_soc: float) -> list[float] | None:
    inside = np.flatnonzero(sweep.rising & (sweep.soc >= start_soc) & (sweep.soc <= end_soc))
    if inside.size < 10 or np.ptp(sweep.soc[inside]) < 0.8 * (end_soc - start_soc):
        return None
    rows = inside[np.unique(np.linspace(0, len(inside) - 1, TRIAL_POINTS).round().astype(np.intp))]
    points = Points(
        sweep.inputs[rows], sweep.voltage_v[rows, None], sweep.readings[rows], np.zeros((len(rows), 1))
    )
    found = PackFigures.of(fit_pack(points, setting))
    if not found.soh_std < KNOWN_SOH:
        return [np.nan] * 5
    return [sweep.soh, found.soh - sweep.soh, found.soh_std, found.soc - sweep.soc[rows[-1]], found.soc_std]
