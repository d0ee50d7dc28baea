"""Where the solver starts. No earlier fit is used, so the result depends on the readings alone.

Each voltage is read backwards off the usual curve, as an SOC and its spread. Those SOCs are linear in the
count and its errors, so a regression places the whole record. Several are tried, as a curve that is a little
higher or a cell that is smaller may explain the readings as well.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter

from relaxtrack.estimation.cell_model import SOC_GRID, USUAL_SOH, curve_at
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_types import UNKNOWN, CellType
from relaxtrack.estimation.fused.count import CountErrors
from relaxtrack.estimation.fused.discrepancy import Sketch
from relaxtrack.estimation.fused.model import voltage
from relaxtrack.estimation.fused.observations.inputs import Col
from relaxtrack.estimation.fused.pack_solver import NO_CELLS, PackPosterior, cholesky, inverse_factor
from relaxtrack.estimation.fused.terms import Forcing
from relaxtrack.estimation.types import Floats

# These only steer the search.
STEP_NOISE_V, STEP_SLOPE_V, STEP_SHARE = 0.003, 1.5, 0.4
CURVE_DOUBT_V, LOAD_DOUBT, SOC_DOUBT = 0.012, 0.5, 0.02
WARP_DOUBT = 1.0
INDEPENDENT_POINTS = 25
SOH_STD = 0.1
# The curve's level in doubts, the times that the resistance is taken, and the SOH with its spread.
TRIES = (
    (0, 1, 0.9, 0.25),
    (-2, 1, 0.93, 0.03),
    (-1, 1, 0.93, 0.03),
    (1, 1, 0.93, 0.03),
    (0, 2.5, 0.9, 0.25),
    (0, 1, 0.75, 0.01),
    (0, 1.5, 1.0, 0.01),
)
SCAN_SOCS, SCAN_SOHS, SCAN_SOH_STD, SCANNED_STARTS = (
    np.linspace(0.0, 1.0, 34),
    np.linspace(0.45, 1.05, 10),
    0.15,
    2,
)
SAME_SOC = 0.1


class Start(NamedTuple):
    sketch: Sketch
    resistance_ratio: float
    count_errors: Floats  # the weights of the count's causes, drift and walk
    misfit: float  # roughly as chi-squared


def resistance_ratio(cell_type: CellType, inputs: Floats, voltage_v: Floats) -> tuple[float, bool]:
    """Against the type's, from the steps between neighbouring points; and whether there were any."""
    loaded_v = np.diff(Forcing(cell_type, inputs).load) * cell_type.model.usual_resistance_v
    moved = np.hypot(np.diff(inputs[:, Col.THROUGHPUT]), np.sqrt(np.abs(np.diff(inputs[:, Col.CHARGE_VAR]))))
    weights = loaded_v**2 / (STEP_NOISE_V**2 + (STEP_SLOPE_V * moved) ** 2 + (STEP_SHARE * loaded_v) ** 2)
    if weights.sum() < 1:
        return 1.0, False
    ratios = np.diff(voltage_v) / np.where(loaded_v == 0, 1.0, loaded_v)
    order = np.argsort(ratios)
    middle = ratios[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    return float(np.clip(middle, 0.1, 100.0) ** (weights.sum() / (weights.sum() + 1))), True


def find_starts(
    cell_type: CellType,
    inputs: Floats,
    voltage_v: Floats,
    count: CountErrors,
    count_std: Floats,
    ratio: float,
    tries: int = len(TRIES),
) -> list[Start]:
    """The distinct ones, with the best first. `count_std` is the prior of the count's errors."""
    forcing, curve_v, chemistry = Forcing(cell_type, inputs), cell_type.usual_ocv_v, cell_type.chemistry
    curve_doubt_v = np.hypot(CURVE_DOUBT_V, chemistry.spread_v) * max(cell_type.novelty, 0.3)
    flowed = count.counted + count.prior.causes @ count.causes
    errors = np.vstack([count.causes, count.drift, count.walk]) * count_std[:, None]
    design, lag = np.vstack([np.ones(len(flowed)), flowed, errors]), forcing.lag / USUAL_SOH
    worth = min(INDEPENDENT_POINTS / len(flowed), 1.0) * (cell_type.name != UNKNOWN)

    # The resistance of a calibration varies along the curve, so it is taken where the voltage seems to be.
    table_v = curve_at(cell_type.model.resistance_v, USUAL_SOH)
    resistance_v = np.full(len(lag), cell_type.model.usual_resistance_v)
    for _ in range(3 * cell_type.calibrated):
        seeming = np.interp(voltage_v - ratio * resistance_v * forcing.load, curve_v, SOC_GRID) - lag
        resistance_v = (resistance_v + np.interp(seeming, SOC_GRID, table_v)) / 2

    def regress(bias: float, times: float, soh: float, soh_std: float) -> Start:
        loaded_v = times * ratio * resistance_v * forcing.load
        overpotential_v = loaded_v + forcing.hysteresis_v + chemistry.hysteresis_v / 2 + bias * curve_doubt_v
        rested_v, doubt_v = voltage_v - overpotential_v, np.hypot(curve_doubt_v, LOAD_DOUBT * loaded_v)
        low, high = np.interp([rested_v - doubt_v, rested_v + doubt_v], curve_v, SOC_GRID)
        read, variance = (low + high) / 2 - lag, ((high - low) / 2) ** 2 + SOC_DOUBT**2 + lag**2
        mean, precision = np.zeros(len(design)), np.ones(len(design))
        mean[:2], precision[1] = (0.5, 1 / soh), (soh * soh / soh_std) ** 2
        weights = worth / variance
        for _ in range(3):
            found = np.linalg.solve(
                (design * weights) @ design.T + np.diag(precision),
                design @ (weights * read) + precision * mean,
            )
            weights = worth / (variance + (read - found @ design) ** 2 / priors.RESIDUAL_DOF)
        soc, soh = found @ design, 1 / float(np.clip(found[1], 0.2, 10.0))
        # Judged in volts, where every type and start has one scale.
        low_v, high_v = np.interp([soc + lag - SOC_DOUBT, soc + lag + SOC_DOUBT], SOC_GRID, curve_v)
        missed = np.maximum(np.maximum(low_v - rested_v, rested_v - high_v), 0.0) / doubt_v
        misfit = worth * (priors.RESIDUAL_DOF + 1) * np.log1p(missed**2 / priors.RESIDUAL_DOF).sum()
        misfit += (
            found[2:] @ found[2:]
            + bias**2 / 2
            + (priors.RESIDUAL_DOF + 1)
            * np.log1p((np.log(soh / USUAL_SOH) / SOH_STD) ** 2 / priors.RESIDUAL_DOF)
        )
        sketch = Sketch(
            soc,
            soh,
            times * ratio * np.interp(soc, SOC_GRID, table_v),
            overpotential_v,
            WARP_DOUBT * np.abs(loaded_v) + curve_doubt_v,
        )
        return Start(sketch, times * ratio, found[2:] * count_std * soh, float(misfit))

    starts: list[Start] = []
    tried = TRIES[: 1 if cell_type.name == UNKNOWN else tries]
    for start in sorted((regress(*each) for each in tried), key=lambda start: start.misfit):
        if not any(is_same(start.sketch, other.sketch) for other in starts):
            starts.append(start)
    return starts


def is_same(one: Sketch, other: Sketch, within: float = SAME_SOC) -> bool:
    return bool(np.abs(one.soc - other.soc).max() < within and abs(one.soh - other.soh) < 2 * within)


def scan(posterior: PackPosterior) -> list[Floats]:
    """The shared unknowns at the best places on a grid of SOC and SOH, with all else linearised as it is.

    A calibration knows the curve's fine features, and Gauss-Newton alone would lock onto the nearest.
    """
    problem, shared = posterior.problem, posterior.problem.prior.mean.copy()
    model, sketch, counting = (
        problem.model,
        problem.readings.sketch,
        problem.model.shared.indices("causes", "drift", "walk"),
    )
    shared[counting], shared[:2] = posterior.mode.shared[counting], 0.0
    soh, soc = np.meshgrid(SCAN_SOHS, SCAN_SOCS)
    channels = np.tile(model.channels(shared, NO_CELLS), (soh.size, 1, 1))
    channels[:, :2] += np.array([(1 - soc) * soh, soh]).reshape(2, -1).T[..., None]
    volts = voltage(model.type, model.curves(shared), channels, model.c_rate, model.load).volts
    residuals = (
        problem.readings.warped_v - model.type.warp(volts - sketch.overpotential_v, sketch.doubt_v)[0]
    ) @ problem.common.whitener.T
    others = posterior.jacobian[:, 2:] * problem.prior.std[2:]
    residuals = residuals @ inverse_factor(cholesky(others @ others.T + np.eye(len(others)))).T
    cost = np.vecdot(residuals, residuals).reshape(soh.shape) + ((soh - USUAL_SOH) / SCAN_SOH_STD) ** 2
    hollows = np.flatnonzero(cost == minimum_filter(cost, size=3))
    best = hollows[np.argsort(cost.flat[hollows])[:SCANNED_STARTS]]
    return [np.r_[(1 - soc.flat[n]) * soh.flat[n], soh.flat[n], shared[2:]] for n in best]
