"""Every cell's own unknowns, with the shared ones: the mode by Gauss-Newton, and Laplace's normal.

    cost = sum(worth * (nu + 1) * log(1 + (own error / std)^2 / nu)) + common' K^-1 common + sum(z^2)

z is each unknown's distance from its prior. The cells meet only through the shared unknowns and the common
error, so they are eliminated by Schur complement, and the work grows in step with their number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from relaxtrack.estimation.arrays import fill, median_of_known
from relaxtrack.estimation.fused.discrepancy import WarpedReadings
from relaxtrack.estimation.fused.model import Channel, Voltage, curve_jacobian
from relaxtrack.estimation.fused.pack_solver import Problem, cholesky, descend, inverse_factor, solve_factored
from relaxtrack.estimation.fused.priors import RESIDUAL_DOF
from relaxtrack.estimation.types import Floats

CELLS_AT_ONCE = 32  # bounds the memory that a long string takes


class Unknowns(NamedTuple):
    shared: Floats
    own: Floats  # (cells, own terms)


class Trial(NamedTuple):
    """Some unknowns, with what follows from them."""

    unknowns: Unknowns
    at: Voltage
    warp_slope: Floats
    common_v: Floats
    errors_v: Floats  # each reading's own
    cost: float


class Curvature(NamedTuple):
    """The Hessian as Cholesky factors. The joint unknowns are the common error, then the shared ones."""

    own_inverse: Floats  # (cells, own, own): the inverse of each cell's factor
    coupling: Floats  # (cells, own, joint): that times the cell's block with the joint unknowns
    joint: Floats  # the factor of the Schur complement
    own_mean: Floats  # where this linearisation has its mode: see PackPosterior.mean


@dataclass(frozen=True)
class CellPosterior:
    problem: Problem
    mode: Trial
    curvature: Curvature

    @cached_property
    def covariance(self) -> Floats:
        """(cells, own, own)"""
        inverse, loadings = self.curvature.own_inverse, self._loadings
        return np.asarray(inverse.mT @ inverse + loadings @ loadings.mT)

    @cached_property
    def against_pack(self) -> tuple[Floats, Floats]:
        """The covariance of each cell's unknowns against the median cell's, and theirs with its own.

        All cells can move together while the shared unknowns move back, and that is no doubt about any one.
        """
        inverse, loadings = self.curvature.own_inverse, self._loadings
        alone, apart = inverse.mT @ inverse, loadings - np.median(loadings, axis=0)
        return alone + apart @ apart.mT, alone + loadings @ apart.mT

    @property
    def settled(self) -> Floats:
        """(cells, own): how far the readings, and not the prior, decide each unknown."""
        return np.asarray(1 - np.diagonal(self.covariance, axis1=1, axis2=2) / self.problem.prior.own_std**2)

    @cached_property
    def _loadings(self) -> Floats:
        own_inverse, coupling, joint, _ = self.curvature
        moved = (own_inverse.mT @ coupling).reshape(-1, coupling.shape[2])
        return np.asarray(
            blas.dtrmm(1.0, inverse_factor(joint), moved.T, lower=True, overwrite_b=True).T.reshape(
                coupling.shape
            )
        )


def robust_weights(readings: WarpedReadings, errors_v: Floats) -> Floats:
    """With which least squares has the cost's gradient."""
    return np.asarray(readings.worth * (RESIDUAL_DOF + 1) / (RESIDUAL_DOF * readings.std_v**2 + errors_v**2))


def solve_string(problem: Problem, start: Unknowns, tolerance: float) -> CellPosterior:
    """Until a step would lower the cost by less than the tolerance."""

    def attempts(weights: Floats) -> Callable[[Unknowns], Trial]:
        factor = cholesky(problem.common.precision + np.diag(weights.sum(axis=0)))
        return lambda unknowns: _try(problem, unknowns, weights, factor)

    def newton(current: Trial) -> tuple[Curvature, Callable[[float], Trial], float]:
        weights, (shared, own) = robust_weights(problem.readings, current.errors_v), current.unknowns
        curvature, step, promised = _newton_step(problem, current, weights)
        attempt = attempts(weights)
        return (
            curvature,
            lambda length: attempt(Unknowns(shared + length * step.shared, own + length * step.own)),
            promised,
        )

    residuals_v = np.where(problem.readings.worth > 0, problem.residuals(*start)[1], np.nan)
    weights = robust_weights(problem.readings, fill(residuals_v - median_of_known(residuals_v.T)))
    return CellPosterior(problem, *descend(attempts(weights)(start), newton, tolerance))


def solve_cells(
    problem: Problem, start: Unknowns, common_v: Floats, iterations: int
) -> tuple[Floats, Floats]:
    """Each cell by itself, with all that is shared held still. Returns its unknowns and its log evidence."""
    prior, own, length = problem.prior, start.own, np.ones((len(start.own), 1))
    at, residuals_v, slope = problem.residuals(*start)
    costs = _cell_costs(problem, residuals_v - common_v, own)
    for _ in range(iterations):
        roots = np.sqrt(robust_weights(problem.readings, residuals_v - common_v))
        jacobian = problem.model.own_jacobian(at, roots * slope)
        hessian, gradient = own_equations(
            jacobian, roots * (residuals_v - common_v), own, prior.own_mean, prior.own_std
        )
        tried = own + length * np.linalg.solve(hessian, gradient[..., None])[..., 0]
        found = problem.residuals(start.shared, tried)
        tried_costs = _cell_costs(problem, found[1] - common_v, tried)
        better = (tried_costs < costs)[:, None]
        at = at._replace(partials=np.where(better[..., None], found[0].partials, at.partials))
        own, residuals_v, slope = (
            np.where(better, *pair) for pair in ((tried, own), (found[1], residuals_v), (found[2], slope))
        )
        costs, length = np.minimum(costs, tried_costs), np.where(better, 1.0, length / 3)
    return own, -(costs + np.linalg.slogdet(hessian)[1]) / 2 - np.log(prior.own_std).sum(axis=1)


def _cell_costs(problem: Problem, errors_v: Floats, own: Floats) -> Floats:
    readings, prior = problem.readings, problem.prior
    misfit = np.vecdot(readings.worth, np.log1p((errors_v / readings.std_v) ** 2 / RESIDUAL_DOF))
    return np.asarray(
        (RESIDUAL_DOF + 1) * misfit + (((own - prior.own_mean) / prior.own_std) ** 2).sum(axis=1)
    )


def _try(problem: Problem, unknowns: Unknowns, weights: Floats, common_factor: Floats) -> Trial:
    """The common error is linear, so it is solved afresh for each trial (variable projection)."""
    at, residuals_v, slope = problem.residuals(*unknowns)
    common_v = solve_factored(common_factor, (weights * residuals_v).sum(axis=0))
    errors_v, prior = residuals_v - common_v, problem.prior
    cost = _cell_costs(problem, errors_v, unknowns.own).sum() + common_v @ problem.common.precision @ common_v
    return Trial(
        unknowns,
        at,
        slope,
        common_v,
        errors_v,
        float(cost + (((unknowns.shared - prior.mean) / prior.std) ** 2).sum()),
    )


def own_equations(
    jacobian: Floats, errors: Floats, own: Floats, mean: Floats, std: Floats
) -> tuple[Floats, Floats]:
    hessian = jacobian @ jacobian.mT + np.eye(own.shape[1]) / std[:, None] ** 2
    return hessian, np.matvec(jacobian, errors) - (own - mean) / std**2


def _newton_step(problem: Problem, current: Trial, weights: Floats) -> tuple[Curvature, Unknowns, float]:
    """The curvature, the step, and the fall in cost that it promises. Only upper triangles are filled."""
    model, prior, (shared, own) = problem.model, problem.prior, current.unknowns
    roots, points = np.sqrt(weights), weights.shape[1]
    errors, scale, size = roots * current.errors_v, roots * current.warp_slope, points + len(shared)
    basis, channel = model.shared.basis, model.shared.channel
    common, terms, curves = (
        slice(points),
        slice(points, points + len(basis)),
        slice(points + len(basis), None),
    )
    hessian = np.zeros((size, size))
    hessian[common, common] = problem.common.precision
    hessian.flat[:: size + 1] += np.concatenate([weights.sum(axis=0), prior.std**-2])
    gradient = np.concatenate(
        [
            (roots * errors).sum(axis=0) - problem.common.precision @ current.common_v,
            (prior.mean - shared) / prior.std**2,
        ]
    )
    own_inverse, coupling, own_gradient = (
        np.empty((*own.shape, own.shape[1])),
        np.empty((*own.shape, size)),
        np.empty(own.shape),
    )
    # A shared term has one pattern in every cell, so its sums over the cells are taken by channel.
    by_channel = np.zeros((points, len(Channel), len(Channel) + 2 + size - curves.start))
    for first in range(0, len(own), CELLS_AT_ONCE):
        cells = slice(first, first + CELLS_AT_ONCE)
        partials, by_curve = (
            current.at.partials[cells] * scale[cells, None],
            curve_jacobian(current.at, scale, cells),
        )
        others = np.concatenate(
            [partials.mT, roots[cells, :, None], errors[cells, :, None], by_curve], axis=2
        )
        by_channel += np.ascontiguousarray(partials.T) @ others.swapaxes(0, 1)
        stacked = by_curve.reshape(-1, by_curve.shape[2])
        hessian[curves, curves] += stacked.T @ stacked
        hessian[common, curves] += np.einsum("cpk,cp->pk", by_curve, roots[cells])
        gradient[curves] += errors[cells].ravel() @ stacked
        by_own = model.own_jacobian(current.at, scale, cells)
        block, pull = own_equations(
            by_own, errors[cells], own[cells], prior.own_mean[cells], prior.own_std[cells]
        )
        own_inverse[cells] = inverse = np.array([inverse_factor(cholesky(each)) for each in block])
        by_own, own_gradient[cells] = inverse @ by_own, np.matvec(inverse, pull)
        coupling[cells, :, common], coupling[cells, :, curves] = (
            by_own * roots[cells, None],
            by_own @ by_curve,
        )
        coupling[cells, :, terms] = by_own @ (partials.take(channel, axis=1) * basis).mT
    by_channel = by_channel.transpose(1, 2, 0)  # (Channel, others, points)
    hessian[common, terms] = (by_channel[channel, len(Channel)] * basis).T
    gradient[terms] += np.vecdot(by_channel[channel, len(Channel) + 1], basis)
    for each in Channel:
        rows, sums = np.flatnonzero(channel == each), by_channel[each]
        hessian[points + rows, points:] += (
            basis[rows] @ np.vstack([sums[channel] * basis, sums[len(Channel) + 2 :]]).T
        )
    stacked = coupling.reshape(-1, size)
    hessian -= stacked.T @ stacked
    gradient -= own_gradient.ravel() @ stacked
    joint = cholesky(hessian)
    step = solve_factored(joint, gradient)
    own_step = np.vecmat(own_gradient - coupling @ step, own_inverse)
    gain = float(gradient @ step + (own_gradient**2).sum())
    return Curvature(own_inverse, coupling, joint, own + own_step), Unknowns(step[points:], own_step), gain
