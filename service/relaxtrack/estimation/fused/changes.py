"""Finds a cell that is far better explained as one cell until some moment, and as another since."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_solver import (
    CellPosterior,
    Unknowns,
    own_equations,
    robust_weights,
    solve_cells,
)
from relaxtrack.estimation.fused.pack_solver import Problem, cholesky, inverse_factor
from relaxtrack.estimation.types import Floats, Ints

MOMENTS = 40  # that are tried
WORTH_TRYING = 0.0  # the log odds from the linear test
MOST_TRIED, LEAST_POINTS = 4, 10
START_SOHS = (0.0, -0.08, -0.18, -0.33, -0.48, 0.1)  # against the pack
# The depths to choose from for each: from level with the pack at full to level at empty, or out of balance.
START_DEPTHS = np.outer(START_SOHS, np.linspace(0.0, 1.0, 5))
START_DEPTHS[0] = -0.12, -0.05, 0.0, 0.05, 0.12


class Change(NamedTuple):
    cell: int
    row: int  # the first point since
    before: Floats  # its own unknowns
    since: Floats


def best_starts(problem: Problem, unknowns: Unknowns, common_v: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """These cells' unknowns and log evidence, as the best from several capacities and from where they are."""
    terms, tries, grid = problem.model.own, len(START_SOHS) + 1, START_DEPTHS.size
    own, plain = problem.prior.own_mean[cells], terms.indices("joint", "offset")
    own[:, plain] = unknowns.own[cells][:, plain]
    own = np.tile(own[:, None, None], (1, *START_DEPTHS.shape, 1))
    own[..., terms.rows["soh"].start] = np.array(START_SOHS)[:, None]
    own[..., terms.rows["depth"].start] = START_DEPTHS
    tried = problem.of_cells(np.repeat(cells, grid))
    errors_v = tried.residuals(unknowns.shared, own.reshape(-1, own.shape[-1]))[1] - common_v
    nearest = np.vecdot(np.abs(errors_v), tried.readings.worth).reshape(own.shape[:3]).argmin(axis=2)
    own = np.take_along_axis(own, nearest[..., None, None], axis=2)[:, :, 0]
    own = np.concatenate([own, unknowns.own[cells, None]], axis=1).reshape(-1, own.shape[-1])
    own, evidence = solve_cells(
        problem.of_cells(np.repeat(cells, tries)), unknowns._replace(own=own), common_v, 5
    )
    best = evidence.reshape(-1, tries).argmax(axis=1) + tries * np.arange(len(cells))
    return own[best], evidence[best]


def find_changes(posterior: CellPosterior) -> list[Change]:
    """A linear test picks the cells and the moments, and a fit of each part decides."""
    problem, mode = posterior.problem, posterior.mode
    if len(mode.common_v) < LEAST_POINTS:
        return []
    odds, rows = _linear_odds(posterior)
    cells = np.argsort(-odds)[: min(int((odds > WORTH_TRYING).sum()), MOST_TRIED)]
    if not len(cells):
        return []
    parts = problem.of_cells(np.tile(cells, 3))
    early = np.arange(len(mode.common_v)) < rows[cells, None]
    worth = parts.readings.worth * np.vstack([early, ~early, early | True])
    parts = replace(parts, readings=replace(parts.readings, worth=worth))
    start = mode.unknowns._replace(own=mode.unknowns.own[np.tile(cells, 3)])
    own, evidence = best_starts(parts, start, mode.common_v, np.arange(len(worth)))
    (before, since, _), (earlier, later, whole) = np.split(own, 3), np.split(evidence, 3)
    sure = priors.EVIDENCE_WEIGHT * (earlier + later - whole) + np.log(priors.CHANGE_CHANCE) > 0
    return [Change(int(cells[n]), int(rows[cells[n]]), before[n], since[n]) for n in np.flatnonzero(sure)]


def _linear_odds(posterior: CellPosterior) -> tuple[Floats, Ints]:
    """For each cell, the log odds that the terms of priors.CHANGE stepped, and the likeliest point."""
    problem, mode = posterior.problem, posterior.mode
    roots, points = np.sqrt(robust_weights(problem.readings, mode.errors_v)), len(mode.common_v)
    jacobian = problem.model.own_jacobian(mode.at, roots * mode.warp_slope)
    stepping = jacobian[:, [problem.model.own.rows[name].start for name in priors.CHANGE]]
    stepping *= np.array(list(priors.CHANGE.values()))[:, None]
    rows = np.unique(
        points - 1 - ((points - 2) * np.linspace(0.0, 1.0, MOMENTS) ** 1.5).astype(np.intp)
    )  # closest lately
    # The cell's own unknowns are refitted too, so what they would explain is taken out of each step.
    prior, errors, size = problem.prior, roots * mode.errors_v, len(priors.CHANGE)
    hessian, gradient = own_equations(jacobian, errors, mode.unknowns.own, prior.own_mean, prior.own_std)
    inverse = np.array([inverse_factor(cholesky(each)) for each in hessian])
    whitened = inverse @ jacobian
    errors = errors - np.vecmat(np.matvec(inverse, gradient), whitened)
    others = np.concatenate([stepping, errors[:, None], whitened], axis=1)
    since = (np.arange(points) >= rows[:, None])[:, None]
    sums = np.array(
        [(cell * since).reshape(-1, points) @ other.T for cell, other in zip(stepping, others, strict=True)]
    )
    squares, pulls, refitted = np.split(
        sums.reshape(len(sums), len(rows), size, -1), [size, size + 1], axis=3
    )
    information = np.eye(size) + squares - refitted @ refitted.mT
    gains = (pulls.mT @ np.linalg.solve(information, pulls))[..., 0, 0] - np.linalg.slogdet(information)[1]
    return gains.max(axis=1) / 2 + np.log(priors.CHANGE_CHANCE), rows[gains.argmax(axis=1)]
