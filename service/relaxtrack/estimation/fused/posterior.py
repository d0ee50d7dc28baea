"""The posterior of one cell's SOC and SOH, given its track and a model of its type.

Hypotheses (SOC, SOH) sit on a grid, each linearised over its own tile, and the tiles that matter are split
until they are small. Unlike an optimiser this sees every rival solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.arrays import median_of_known
from relaxtrack.estimation.fused.algebra import whiten
from relaxtrack.estimation.fused.drives import Col
from relaxtrack.estimation.fused.error_model import ErrorModel, Track
from relaxtrack.estimation.fused.model import CellModel
from relaxtrack.estimation.types import Floats

SOH_LIMITS = (0.34, 1.3)
USUAL_SOH_RANGE = (0.75, 1.0)  # all alike beforehand
UNUSUAL_SOH_SCALE = (0.12, 0.04)  # how quickly belief falls below and above
WRONG_CAPACITY = 0.001  # against the usual range, the belief in any SOH at all: capacity_ah may be wrong
FIRST_TILE = np.array([0.06, 0.12])  # SOC at mid-track, SOH
MAX_TILES_TO_SPLIT = 20
NEGLIGIBLE = 5e-3  # of the best tile
LOOSE_COUNT = 0.03
LEVEL_V = (0.05, 0.015)  # by which a whole curve may be off, if it slopes and if it is flat
OVERRUN_SOC = 0.02  # how far past empty or full a real cell is taken


@dataclass(frozen=True, slots=True)
class Posterior:
    mean: Floats  # SOC where the track's charge is zero, and SOH
    covariance: Floats
    misfit: float  # the mean squared residual in standard deviations; about 1 or less for a good fit
    log_evidence: float


@dataclass(frozen=True, slots=True)
class _Tiles:
    centres: Floats  # (tiles, 2)
    spread: Floats  # (2,): the standard deviation within a tile
    predicted_v: Floats  # (tiles, points)
    sensitivity_v: Floats  # (tiles, 2, points): to one standard deviation within the tile
    covariance: Floats
    log_prior: Floats


class _Scores(NamedTuple):
    tiles: _Tiles
    products: Floats  # (tiles, 3, 3): of the two sensitivities and the residual, over the covariance
    log_det: Floats
    misfit: float
    weights: Floats


def solve(model: CellModel, track: Track, highest_soh: float = SOH_LIMITS[1]) -> Posterior:
    middle = (track.charge.max() + track.charge.min()) / 2
    whole = ErrorModel(model, track)
    # The count's error is a real one, and grows as the cell shrinks: that must not favour a small cell.
    least_trust = min(float(track.charge_covariance.diagonal().max()) / LOOSE_COUNT**2, 1.0)

    def weigh(part: Track, errors: ErrorModel, centres: Floats, size: Floats) -> _Scores:
        tiles = _predict(model, part.drives, part.charge - middle, errors, centres, size)
        return _score(_hold_level(model, tiles, part), part.voltage_v, least_trust)

    # A third of the points is enough to rule most tiles out.
    few = track.only(np.arange(0, len(track.charge), 3)) if len(track.charge) >= 24 else track
    errors, size = whole if few is track else ErrorModel(model, few), FIRST_TILE
    scores = weigh(few, errors, _first_tiles(model, few, errors, middle, highest_soh), size)
    for halving in range(3 if model.flat else 2):  # LFP's knees are the narrower
        kept = scores.tiles.centres[scores.weights > NEGLIGIBLE * scores.weights.max()]
        if halving and len(kept) > MAX_TILES_TO_SPLIT:  # the posterior is far wider than a tile
            break
        scores, size = weigh(track, whole, _split(kept, size), size / 2), size / 2
    return _posterior(scores, -middle)


def local_spread(model: CellModel, track: Track, end: Floats) -> Floats:
    """The standard deviations of SOC and SOH to expect from a cell that is at that (SOC, SOH)."""
    tile = _predict(model, track.drives, track.charge, ErrorModel(model, track), end[None], FIRST_TILE / 4)
    sensitivity = tile.sensitivity_v[0].T
    covariance = tile.covariance[0] - sensitivity @ sensitivity.T
    information = (
        sensitivity.T @ np.linalg.solve(covariance, sensitivity) / np.outer(tile.spread, tile.spread)
    )
    return np.sqrt(np.linalg.inv(information + np.diag(1 / np.array([0.3, 0.13]) ** 2)).diagonal())


def soh_log_prior(soh: Floats) -> Floats:
    """Its tails are Student's t, so that the data can overrule it."""
    beyond = np.maximum((soh[:, None] - USUAL_SOH_RANGE) * (-1, 1) / UNUSUAL_SOH_SCALE, 0.0).sum(axis=1)
    return np.asarray(np.logaddexp(-3.5 * np.log1p(beyond**2 / 6), np.log(WRONG_CAPACITY)))


def _split(centres: Floats, size: Floats) -> Floats:
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * size / 4
    return np.asarray(centres[:, None] + corners).reshape(-1, 2)


def _first_tiles(
    model: CellModel, track: Track, errors: ErrorModel, middle: float, highest_soh: float
) -> Floats:
    """Every tile in which the charge fits into the cell and the voltage is not hopelessly far off."""
    socs = np.arange(FIRST_TILE[0] / 2, 1.03, FIRST_TILE[0])
    sohs = np.arange(SOH_LIMITS[0] + FIRST_TILE[1] / 2, highest_soh, FIRST_TILE[1])
    centres = np.column_stack([np.tile(socs, len(sohs)), sohs.repeat(len(socs))])
    charge = track.charge - middle
    overhang = np.abs(centres[:, 0] - 0.5) + np.abs(charge).max() / (centres[:, 1] + FIRST_TILE[1] / 2) - 0.5
    centres = centres[overhang <= max(0.08, overhang.min())]
    soh = centres[:, 1:]
    level_v = median_of_known(
        model.voltage_v(centres[:, :1] + charge / soh, soh, track.drives, errors.forcing)
    )
    outside_v = np.abs(level_v - median_of_known(track.voltage_v))
    allowed_v = 0.12 + 2 * np.abs(track.drives[:, Col.C_RATE]).max() * model.usual_resistance_v
    near: Floats = centres[outside_v <= allowed_v + outside_v.min()]
    return near


def _predict(
    model: CellModel, drives: Floats, charge: Floats, errors: ErrorModel, centres: Floats, size: Floats
) -> _Tiles:
    spread = size / 2
    probes = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * spread
    points = centres + probes[:, None]
    soh = points[..., 1:]
    soc = points[..., :1] + charge / soh
    voltages_v = model.voltage_v(soc, soh, drives, errors.forcing)
    middle, above, below = voltages_v[0], voltages_v[1::2], voltages_v[2::2]
    # What a straight line misses within the tile counts as error, so that a coarse tile is not ruled out.
    sensitivity, bend = (above - below) / 2, (above + below) / 2 - middle
    local = np.concatenate([sensitivity, bend]).transpose(1, 0, 2)
    covariance = errors.covariance(soc[0], soh[0], sensitivity[0] / spread[0], local)
    log_prior = soh_log_prior(soh[0, :, 0]) + np.log(size.prod())
    # Past either end the curve is a guess, with so wide an error that anything would fit there.
    overrun = np.maximum(np.abs(soc[0] - 0.5).max(axis=1) - 0.5 - spread[0], 0.0)
    log_prior -= 2 * np.log1p((overrun / OVERRUN_SOC) ** 2 / 2)
    return _Tiles(centres, spread, middle + (bend[0] + bend[1]) / 3, local[:, :2], covariance, log_prior)


def _hold_level(model: CellModel, tiles: _Tiles, track: Track) -> _Tiles:
    """The lax errors of a knee, or of a very worn cell, must not excuse a curve far from the readings."""
    allowed_v = LEVEL_V[model.flat] + np.abs(track.drives[:, Col.C_RATE]).mean() * model.usual_resistance_v
    missed_v = np.abs(track.voltage_v - tiles.predicted_v) - np.abs(tiles.sensitivity_v).sum(axis=1)
    level_v = np.maximum(median_of_known(missed_v), 0.0)
    return replace(tiles, log_prior=tiles.log_prior - 4 * np.log1p((level_v / allowed_v) ** 2 / 4))


def _score(tiles: _Tiles, voltage_v: Floats, least_trust: float) -> _Scores:
    rows = np.concatenate([tiles.sensitivity_v, (voltage_v - tiles.predicted_v)[:, None]], axis=1)
    white, log_det = whiten(tiles.covariance, rows)
    products = white @ white.transpose(0, 2, 1)
    chi2, misfit = products[:, 2, 2], float(products[:, 2, 2].min()) / len(voltage_v)
    # Residuals beyond what was expected mean that all errors are larger: widen, never narrow.
    # Smaller ones must not favour whichever hypothesis claims to be the more exact.
    trusted = max(misfit, 1 / len(voltage_v), least_trust)
    log_weight = tiles.log_prior - (chi2 + trusted * log_det) / max(misfit, 1.0) / 2
    weights = np.exp(log_weight - log_weight.max())
    return _Scores(tiles, products, log_det, misfit, weights / weights.sum())


def _posterior(scores: _Scores, charge_to_end: float) -> Posterior:
    tiles, products, log_det, misfit, weights = scores
    soc, soh = (tiles.centres + tiles.spread * products[:, :2, 2]).T
    soh = np.maximum(soh, SOH_LIMITS[0] / 2)
    means = np.column_stack([soc + charge_to_end / soh, soh])
    to_end = np.tile(np.eye(2), (len(soh), 1, 1))
    to_end[:, 0, 1] = -charge_to_end / soh**2
    left = (np.eye(2) - products[:, :2, :2]) * np.outer(tiles.spread, tiles.spread) * max(misfit, 1.0)
    mean, covariance = mixture(weights, means, to_end @ left @ to_end.transpose(0, 2, 1))
    log_evidence = float(np.logaddexp.reduce(tiles.log_prior - (products[:, 2, 2] + log_det) / 2))
    return Posterior(mean, covariance, misfit, log_evidence)


def mixture(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    mean = weights @ means
    apart = means - mean
    return mean, np.einsum("t,tij->ij", weights, covariances) + (weights * apart.T) @ apart
