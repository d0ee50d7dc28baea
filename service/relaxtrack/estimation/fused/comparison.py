"""Compares each cell with the median one, along the curve that the pack has learned.

The cells share their current, so the errors of its sensor, of the profile and of the dynamics cancel in their
differences. What is left is each cell's own: it holds more or less, sits high or low, leaks, is bled, has
another resistance, or is read wrongly.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaxtrack.estimation.arrays import clip, fill, median_of_known
from relaxtrack.estimation.fused.algebra import Ridge
from relaxtrack.estimation.fused.curve import heavy
from relaxtrack.estimation.fused.design import CHARGES, WANDER_KNOTS, Design
from relaxtrack.estimation.fused.differences import USUAL_SOH_STD, Differences, Own, Reference, share_of
from relaxtrack.estimation.fused.model import on_curves
from relaxtrack.estimation.types import Bools, Floats, Ints

# These three were set by hand, like those of design.py.
PARTIAL_PER_V = 30.0  # of SOH, per volt that a cell differs along the curve and unit of SOC not yet seen
WHOLE_SPAN = (0.55, 0.65)  # of SOC, if sloping and if flat
SHAPES_SEEN = 10  # from end to end, the ways of differing in shape that the readings tell apart

RULED_OUT_STD = 1e-9
BOLD_ROUNDS, ROUNDS = 2, 6  # the first few reach far, and set no reading aside
LARGEST_STEP, SETTLED = 0.25, 2e-3
SHRUNK_SOH, SHRUNK_COST = 0.1, 2.0  # the loss from which a missing parallel cell is tried, and its handicap
CELLS_AT_ONCE, READINGS_AT_ONCE = (32, 256), 3000  # so that their features stay in the cache


class _Cells(NamedTuple):
    """What is given. Here and in _Guess, the first axis runs over cells."""

    apart_v: Floats  # 0 where it was not read
    read: Bools
    exposures: Floats
    steady_v2: Floats


class _Guess(NamedTuple):
    """The first three are what a round arrived at, and the rest is what it worked from."""

    weights: Floats
    step: Floats
    unfed: Bools
    stds: Floats
    essence: Floats
    scatter: Floats  # of the scores
    leads: Floats
    places: Floats
    own_v: Floats
    slope_v: Floats
    residual_v: Floats
    scores: Floats


def compare(
    reference: Reference, apart_v: Floats, bled_h: Floats, start: Floats | None = None
) -> Differences:
    """apart_v and bled_h are (cells, points). `start` is an earlier result's means."""
    design, (count, points) = Design(reference), apart_v.shape
    at_once = min(max(READINGS_AT_ONCE // points, CELLS_AT_ONCE[0]), CELLS_AT_ONCE[1])
    found: list[Floats] = []

    def fits(cells: Ints, start: Floats, shrunk: bool) -> Iterator[tuple[Ints, tuple[Floats, ...]]]:
        for some in np.array_split(cells, math.ceil(len(cells) / at_once)):
            yield some, _GaussNewton(design, shrunk).run(apart_v[some], bled_h[some], start[some])

    for some, parts in fits(np.arange(count), np.zeros((count, len(Own))) if start is None else start, False):
        found = found or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for values, part in zip(found, parts, strict=True):
            values[some] = part

    # A group that lacks one of its parallel cells is smaller without being older.
    if len(small := np.flatnonzero(found[0][:, Own.SOH] < -SHRUNK_SOH)):
        for some, parts in fits(small, found[0], True):
            better = parts[-1] + SHRUNK_COST < found[-1][some]
            for values, part in zip(found, parts, strict=True):
                values[some[better]] = part[better]
    return Differences(*found)


class _GaussNewton:
    """For many cells at once. A cell that has settled is left out of the later rounds."""

    def __init__(self, design: Design, shrunk: bool) -> None:
        self._design, self._shrunk = design, shrunk
        self._ridge = Ridge(design.weights, len(design.lag))

    def run(self, apart_v: Floats, bled_h: Floats, start: Floats) -> tuple[Floats, ...]:
        """The fields of Differences."""
        design, known_v = self._design, fill(apart_v)
        unlike_v = design.unlike_v(apart_v)
        cells = _Cells(
            known_v,
            ~np.isnan(apart_v),
            design.exposures(known_v, bled_h),
            design.steady_v2(known_v, unlike_v),
        )
        weights, unfed = np.zeros((len(start), design.weights)), np.zeros(len(start), dtype=bool)
        weights[:, : len(Own)] = start
        for turn in range(BOLD_ROUNDS + 1):
            guess = self._round(cells, weights, unfed, turn, None)
            weights, unfed = guess.weights, guess.unfed
        for turn in range(BOLD_ROUNDS + 1, ROUNDS):
            if not len(rows := np.flatnonzero(guess.step >= SETTLED)):
                break
            some = _Cells._make(values[rows] for values in cells)
            for values, part in zip(
                guess, self._round(some, weights[rows], unfed[rows], turn, guess.scatter), strict=True
            ):
                values[rows] = part
        return self._conclude(cells, guess, unlike_v[:, 0])

    def _round(
        self, cells: _Cells, weights: Floats, unfed: Bools, turn: int, scatters: Floats | None
    ) -> _Guess:
        """`scatters` are those of all the cells, where these are only some."""
        design, shrunk = self._design, self._shrunk
        reference, curve = design.reference, design.reference.curve
        if 0 < turn < ROUNDS - 1:
            # A balancer only draws cells together. Left free, its opposite would stand in for a leak.
            unfed = unfed | (weights[:, Own.FED] < -0.1 * reference.balancer_c)
            weights[unfed, Own.FED] = 0.0
        soh, wander = weights[:, Own.SOH, None], design.wander
        leads = (weights[:, None, CHARGES] @ cells.exposures)[:, 0]
        leads += weights[:, wander] @ design.along[:WANDER_KNOTS]
        own_soc = (reference.soc * curve.soh + leads) / (curve.soh + soh)
        share = own_soc if shrunk else on_curves(own_soc, share_of(curve))[0]
        unwarped = reference.soc + (leads - share * soh) / curve.soh
        places = unwarped + weights[:, wander.stop :] @ design.along[WANDER_KNOTS:] / curve.soh
        own_v = weights[:, design.levels] @ design.level_v
        ocv_v, voltage_v = design.voltage_v(places)
        residual_v = cells.apart_v - own_v - voltage_v + design.usual_v
        if not shrunk and curve.model.unseen_type < 1:
            residual_v -= design.aged_v(own_soc, unwarped, soh)
        slope_v = curve.chord_v(places + design.lag, residual_v, 0.3 if turn < BOLD_ROUNDS else 0.04)

        roots = cells.read / np.sqrt(cells.steady_v2 + design.placed_v2(ocv_v, residual_v, slope_v))
        scores, scatter = residual_v * roots, np.ones(len(weights))
        if turn >= BOLD_ROUNDS:
            scatter = fill(1.4826 * median_of_known(np.where(cells.read, np.abs(scores), np.nan)), 1.0)
            usual = float(median_of_known(scatter if scatters is None else scatters))
            scale = np.maximum(scatter, max(usual, 0.6))[:, None]
            roots /= scale * np.sqrt(heavy(scores, scale))
        roots /= math.sqrt(design.correlation)
        stds = design.prior_stds(weights, shrunk)
        stds[unfed, Own.FED] = RULED_OUT_STD

        gains = roots * slope_v / (curve.soh + soh * shrunk)
        features = np.empty((*weights.shape, len(design.lag)))
        np.multiply(gains[:, None], cells.exposures, out=features[:, CHARGES])
        np.multiply(gains[:, None], design.along, out=features[:, design.shifts])
        np.multiply(roots[:, None], design.level_v, out=features[:, design.levels])
        features[:, Own.SOH] = -gains * share
        targets = residual_v * roots + (weights[:, None] @ features)[:, 0]
        solved, essence = self._ridge.solve(features, stds, targets)
        step = solved - weights
        size = np.maximum(np.abs(step[:, Own.LEAD]), np.abs(step[:, Own.SOH]))
        weights = weights + step / np.maximum(size / LARGEST_STEP, 1.0)[:, None]
        weights[:, Own.SOH] = clip(weights[:, Own.SOH], -0.9 * curve.soh, 0.5 * curve.soh)
        return _Guess(
            weights, size, unfed, stds, essence, scatter, leads, places, own_v, slope_v, residual_v, scores
        )

    def _conclude(self, cells: _Cells, guess: _Guess, unlike_v: Floats) -> tuple[Floats, ...]:
        design, weights, stds = self._design, guess.weights, guess.stds
        span, flat = float(np.ptp(design.reference.soc)), design.reference.curve.model.flat
        covariances, log_det = self._ridge.spread(guess.essence, stds, slice(len(Own)))
        squares, soh_var = (weights / stds) ** 2, covariances[:, Own.SOH, Own.SOH]
        # A cell that is allowed more noise pays for it, or a changed one would fit the better for its change.
        laxness = cells.read * np.log(cells.steady_v2 / design.reference.white_v2)
        misfit = (4 * np.log1p(guess.scores**2 / 3) + laxness).sum(axis=1) / design.correlation
        usual_var = self._usual_soh_var(guess, soh_var)

        # A curve that is of yet another shape than was allowed for tells less.
        widening = np.maximum(squares[:, design.shapes].sum(axis=1) / (3 + SHAPES_SEEN * span), 1.0)
        # So does a difference of which only a part has been passed: how far it goes on is not known.
        partial = PARTIAL_PER_V * unlike_v * max(WHOLE_SPAN[flat] - span, 0.0)
        link = covariances[:, Own.SOH] / soh_var[:, None]
        added = (widening - 1) * soh_var + partial**2
        covariances += (added[:, None] * link)[:, :, None] * link[:, None, :]

        read = (np.where(cells.read, values, np.nan) for values in (guess.residual_v, guess.scores))
        by_point: Iterator[Any] = (
            values.astype(np.float32)
            for values in (
                guess.leads,
                guess.places,
                guess.own_v,
                design.resistive_v(weights),
                guess.slope_v,
                *read,
            )
        )
        fed_h, cost = np.ptp(cells.exposures[:, Own.FED], axis=1), misfit + squares.sum(axis=1) + log_det
        return weights[:, : len(Own)], covariances, *by_point, fed_h, usual_var, cost

    def _usual_soh_var(self, guess: _Guess, soh_var: Floats) -> Floats:
        usual_var = soh_var.copy()
        if len(rows := np.flatnonzero(np.abs(guess.weights[:, Own.SOH]) > USUAL_SOH_STD)):
            usual = guess.weights[rows]
            usual[:, Own.SOH] = clip(usual[:, Own.SOH], -USUAL_SOH_STD, USUAL_SOH_STD)
            stds = np.minimum(self._design.prior_stds(usual, self._shrunk), guess.stds[rows])
            covariance, _ = self._ridge.spread(guess.essence[rows], stds, slice(Own.SOH, Own.SOH + 1))
            usual_var[rows] = covariance[:, 0, 0]
        return usual_var
