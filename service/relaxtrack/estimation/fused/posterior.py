"""The posterior of every cell's SOC and SOH, given one trace.

Cells in a string share their current, so a hypothesis (SOC, SOH) predicts one voltage curve, with one
covariance, for all of them. Hypotheses sit on a grid, each linearised over its own tile, and the tiles
that matter to any cell are split until they are small. Unlike an optimiser this sees every rival
solution, and its cost is shared by the cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from relaxtrack.estimation.arrays import fill
from relaxtrack.estimation.fused.blocks import Col
from relaxtrack.estimation.fused.doubt import Doubt, Sensors
from relaxtrack.estimation.fused.model import CellModel
from relaxtrack.estimation.types import Bools, Floats, Ints

SOH_LIMITS = (0.34, 1.3)
USUAL_SOH_RANGE = (0.75, 1.0)  # all alike beforehand
UNUSUAL_SOH_SCALE = (0.12, 0.04)  # how quickly belief falls below and above
FIRST_TILE = np.array([0.06, 0.12])  # SOC at mid-trace, SOH
MAX_TILES_TO_SPLIT = 20
NEGLIGIBLE = 5e-3  # of a cell's best tile
CELLS_AT_ONCE = 128  # bounds the memory


@dataclass(frozen=True, slots=True)
class Posterior:
    """SOC is that at the trace's last point."""

    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    misfit: Floats  # the mean squared residual in standard deviations; about 1 or less for a good fit


@dataclass(frozen=True, slots=True)
class _Tiles:
    centres: Floats  # (tiles, 2)
    spread: Floats  # (2,): the standard deviation within a tile
    predicted_v: Floats  # (tiles, points)
    sensitivity_v: Floats  # (tiles, points, 2): to one standard deviation within the tile
    covariance: Floats
    log_prior: Floats


@dataclass(frozen=True, slots=True)
class _Scores:
    weights: Floats  # (tiles, cells)
    means: Floats  # (tiles, 2, cells)
    covariances: Floats  # (tiles, 2, 2)
    misfit: Floats


def solve(
    model: CellModel, drives: Floats, voltages_v: Floats, readings: Floats, sensors: Sensors
) -> Posterior:
    """voltages_v is (points, cells), with NaN for missing readings. Each cell needs at least one."""
    charge = drives[:, Col.CHARGE]
    charge = charge - (charge.max() + charge.min()) / 2

    whole = Doubt(model, drives, readings, sensors)

    def weigh(centres: Floats, size: Floats, stride: int = 1) -> tuple[Floats, Floats]:
        """Each cell's moments, and the tiles that matter to any cell."""
        points = slice(None, None, stride)
        doubt = whole if stride == 1 else Doubt(model, drives[points], readings[points], sensors)
        tiles = _predict(model, drives[points], charge[points], doubt, centres, size)
        moments, worth = np.empty((5, voltages_v.shape[1])), np.zeros(len(centres))
        for cells, scores in _score(tiles, voltages_v[points]):
            moments[:, cells] = _moments(scores, charge[-1])
            worth = np.maximum(worth, (scores.weights / scores.weights.max(axis=0)).max(axis=1))
        return moments, centres[worth > NEGLIGIBLE]

    # A third of the points is enough to rule most tiles out.
    sparse = len(drives) >= 24 and not np.isnan(voltages_v[::3]).all(axis=0).any()
    _, kept = weigh(_first_tiles(model, drives, voltages_v, charge), FIRST_TILE, 3 if sparse else 1)
    moments, kept = weigh(_split(kept, FIRST_TILE), FIRST_TILE / 2)
    if len(kept) <= MAX_TILES_TO_SPLIT:  # otherwise the posterior is far wider than a tile
        moments, _ = weigh(_split(kept, FIRST_TILE / 2), FIRST_TILE / 4)
    return Posterior(*moments)


def _split(centres: Floats, size: Floats) -> Floats:
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * size / 4
    return np.asarray(centres[:, None] + corners).reshape(-1, 2)


def local_spread(model: CellModel, drives: Floats, doubt: Doubt, end: Floats) -> Floats:
    """The standard deviations of SOC and SOH to expect from a cell whose trace ends at that (SOC, SOH)."""
    size = FIRST_TILE / 4
    tile = _predict(model, drives, drives[:, Col.CHARGE] - drives[-1, Col.CHARGE], doubt, end[None], size)
    sensitivity = tile.sensitivity_v[0]
    covariance = tile.covariance[0] - sensitivity @ sensitivity.T
    information = (
        sensitivity.T @ np.linalg.solve(covariance, sensitivity) / np.outer(tile.spread, tile.spread)
    )
    return np.sqrt(np.linalg.inv(information + np.diag(1 / np.array([0.3, 0.13]) ** 2)).diagonal())


def _first_tiles(model: CellModel, drives: Floats, voltages_v: Floats, charge: Floats) -> Floats:
    """Every tile in which the charge fits into the cell and the voltage is not hopelessly far off."""
    socs = np.arange(FIRST_TILE[0] / 2, 1.03, FIRST_TILE[0])
    sohs = np.arange(SOH_LIMITS[0] + FIRST_TILE[1] / 2, SOH_LIMITS[1], FIRST_TILE[1])
    centres = np.stack(np.meshgrid(socs, sohs), axis=-1).reshape(-1, 2)
    overhang = np.abs(centres[:, 0] - 0.5) + charge.max() / (centres[:, 1] + FIRST_TILE[1] / 2) - 0.5
    centres = centres[overhang <= max(0.08, overhang.min())]
    soh = centres[:, 1:]
    level_v = np.median(model.voltage_v(centres[:, :1] + charge / soh, soh, drives), axis=1)
    measured_v = np.sort(voltages_v, axis=0)[
        (~np.isnan(voltages_v)).sum(axis=0) // 2, np.arange(voltages_v.shape[1])
    ]
    outside_v = np.maximum(measured_v.min() - level_v, level_v - measured_v.max())
    allowed_v = 0.12 + 2 * np.abs(drives[:, Col.C_RATE]).max() * model.usual_resistance_v
    near: Floats = centres[outside_v <= allowed_v + max(outside_v.min(), 0.0)]
    return near


def _predict(
    model: CellModel, drives: Floats, charge: Floats, doubt: Doubt, centres: Floats, size: Floats
) -> _Tiles:
    spread = size / 2
    probes = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * spread
    points = centres + probes[:, None]
    soh = points[..., 1:]
    soc = points[..., :1] + charge / soh
    middle, fuller, emptier, larger, smaller = model.voltage_v(soc, soh, drives)
    sensitivity = np.stack([fuller - emptier, larger - smaller], axis=-1) / 2
    # What a straight line misses within the tile counts as error, so that a coarse tile is not ruled out.
    bend = np.stack([fuller + emptier - 2 * middle, larger + smaller - 2 * middle], axis=-1) / 2
    local = np.concatenate([sensitivity, bend], axis=-1)
    covariance = doubt.covariance(soc[0], soh[0], sensitivity[..., 0] / spread[0])
    covariance += local @ local.transpose(0, 2, 1)
    # Student's t, so that the data can overrule it.
    beyond = np.maximum((soh[0] - USUAL_SOH_RANGE) * (-1, 1) / UNUSUAL_SOH_SCALE, 0.0).sum(axis=1)
    log_prior = -3.5 * np.log1p(beyond**2 / 6)
    return _Tiles(centres, spread, middle + bend.sum(axis=-1) / 3, sensitivity, covariance, log_prior)


def _score(tiles: _Tiles, voltages_v: Floats) -> Iterator[tuple[Ints, _Scores]]:
    precision, log_det = _invert(tiles.covariance)
    for missing, cells in _by_missing_points(np.isnan(voltages_v)):
        seen_precision, seen_log_det = _without(precision, log_det, missing)
        gain = tiles.sensitivity_v.transpose(0, 2, 1) @ seen_precision
        left = (np.eye(2) - gain @ tiles.sensitivity_v) * np.outer(tiles.spread, tiles.spread)
        for first in range(0, len(cells), CELLS_AT_ONCE):
            some = cells[first : first + CELLS_AT_ONCE]
            chi2, steps = _compare(fill(voltages_v[:, some]), tiles.predicted_v, seen_precision, gain)
            misfit = chi2.min(axis=0) / (~missing).sum()
            # Residuals beyond what was expected mean that all errors are larger: widen, never narrow.
            # Smaller ones must not favour whichever hypothesis claims to be the more exact.
            surprise = (chi2 + misfit * seen_log_det[:, None]) / np.maximum(misfit, 1.0)
            log_weight = tiles.log_prior[:, None] - surprise / 2
            weights = np.exp(log_weight - log_weight.max(axis=0))
            means = tiles.centres[:, :, None] + tiles.spread[:, None] * steps
            yield some, _Scores(weights / weights.sum(axis=0), means, left, misfit)


def _invert(covariance: Floats) -> tuple[Floats, Floats]:
    """Each inverse and log determinant. Substituting in all the tiles at once beats np.linalg.inv."""
    lower = np.linalg.cholesky(covariance)
    diagonal = lower.diagonal(axis1=1, axis2=2)
    inverse, scaled = np.eye(lower.shape[1]) / diagonal[:, :, None], lower / -diagonal[:, :, None]
    for row in range(1, lower.shape[1]):
        inverse[:, row, None, :row] = scaled[:, row, None, :row] @ inverse[:, :row, :row]
    return inverse.transpose(0, 2, 1) @ inverse, 2 * np.log(diagonal).sum(axis=1)


def _compare(
    voltages_v: Floats, predicted_v: Floats, precision: Floats, gain: Floats
) -> tuple[Floats, Floats]:
    """r' precision r and gain r, for the residual r of every tile and cell.

    With r split into the cell's part and the tile's, both come from a few large matrix products.
    """
    tiles, points = predicted_v.shape
    typical_v = voltages_v.mean(axis=1, keepdims=True)  # keeps both parts small, and so the rounding
    cell_v, tile_v = voltages_v - typical_v, typical_v - predicted_v[:, :, None]
    pull = (precision @ tile_v)[:, :, 0]
    squares = (cell_v[:, None] * cell_v).reshape(points**2, -1)
    chi2 = precision.reshape(tiles, -1) @ squares + 2 * pull @ cell_v + (pull[:, None] @ tile_v)[:, 0]
    return chi2, (gain.reshape(-1, points) @ cell_v).reshape(tiles, 2, -1) + gain @ tile_v


def _by_missing_points(missing: Bools) -> Iterator[tuple[Bools, Ints]]:
    if not missing.any():
        yield missing[:, 0], np.arange(missing.shape[1])
        return
    patterns, group = np.unique(missing, axis=1, return_inverse=True)
    for index, pattern in enumerate(patterns.T):
        yield pattern, np.flatnonzero(group == index)


def _without(precision: Floats, log_det: Floats, missing: Bools) -> tuple[Floats, Floats]:
    """Marginalise points out of a Gaussian, by the Schur complement. Their rows become zero."""
    if not missing.any():
        return precision, log_det
    rows = precision[:, missing]
    corner = rows[:, :, missing]
    reduced = precision - rows.transpose(0, 2, 1) @ np.linalg.solve(corner, rows)
    return reduced * np.outer(~missing, ~missing), log_det + np.linalg.slogdet(corner).logabsdet


def _moments(scores: _Scores, charge_to_end: float) -> Floats:
    """The mixture's mean and spread, in the order of Posterior's fields."""
    soh = np.maximum(scores.means[:, 1], SOH_LIMITS[0] / 2)
    soc = scores.means[:, 0] + charge_to_end / soh
    (soc_var, cross), (_, soh_var) = scores.covariances.transpose(1, 2, 0)[..., None]
    lever = -charge_to_end / soh**2
    end_var = soc_var + 2 * lever * cross + lever**2 * soh_var
    moments = []
    for value, variance in ((soc, end_var), (soh, soh_var)):
        mean = (scores.weights * value).sum(axis=0)
        within = np.maximum(variance, 0.0) * np.maximum(scores.misfit, 1.0)
        moments += [mean, np.sqrt((scores.weights * (within + (value - mean) ** 2)).sum(axis=0))]
    return np.array([*moments, scores.misfit])
