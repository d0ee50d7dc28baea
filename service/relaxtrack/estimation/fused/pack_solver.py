"""The shared unknowns, from the readings of the median cell: the mode by Gauss-Newton, and Laplace's normal.

    cost = r' K^-1 r + sum(z^2)

r is the warped residual, K the covariance of the common error, and z each unknown's distance from its prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from relaxtrack.estimation.fused.discrepancy import WarpedReadings
from relaxtrack.estimation.fused.model import StringModel, Voltage, curve_jacobian
from relaxtrack.estimation.fused.terms import Prior
from relaxtrack.estimation.types import Floats, Ints

MOST_ITERATIONS = 20
STEP_LENGTHS = (1.0, 0.4, 0.12, 0.03)
NO_CELLS = np.zeros((1, 0))


class CommonError:
    """A Gaussian process over the points: some parts, each with its scale, and white noise."""

    def __init__(self, parts: Floats, scales: Floats, white_v2: Floats | float) -> None:
        self.parts, covariance = parts, np.tensordot(scales, parts, 1)
        covariance.flat[:: len(covariance) + 1] += white_v2
        factor = cholesky(covariance)
        self.log_root = float(np.log(factor.diagonal()).sum())  # of its determinant
        self.whitener = inverse_factor(factor)

    @cached_property
    def precision(self) -> Floats:
        return np.asarray(self.whitener.T @ self.whitener)


@dataclass(frozen=True, slots=True)
class Problem:
    model: StringModel
    readings: WarpedReadings
    common: CommonError
    prior: Prior

    def residuals(self, shared: Floats, own: Floats) -> tuple[Voltage, Floats, Floats]:
        """The model's voltage, the warped readings less its own, and the warp's slope there."""
        at, sketch = self.model.voltage(shared, own), self.readings.sketch
        warped_v, slope = self.model.type.warp(at.volts - sketch.overpotential_v, sketch.doubt_v)
        return at, self.readings.warped_v - warped_v, slope

    def with_own_prior(self, mean: Floats, std: Floats) -> "Problem":
        return replace(self, prior=replace(self.prior, own_mean=mean, own_std=std))

    def of_cells(self, cells: Ints) -> "Problem":
        """A cell may stand several times."""
        model, readings, prior = self.model, self.readings, self.prior
        arrays = (readings.warped_v, readings.warp_slope, readings.std_v, readings.worth)
        return replace(
            self.with_own_prior(prior.own_mean[cells], prior.own_std[cells]),
            model=replace(model, own=replace(model.own, basis=model.own.basis[cells])),
            readings=WarpedReadings(readings.sketch, *(array[cells] for array in arrays)),
        )


class Mode(NamedTuple):
    shared: Floats
    at: Voltage
    warp_slope: Floats
    residuals: Floats  # whitened
    cost: float


@dataclass(frozen=True)
class PackPosterior:
    problem: Problem
    mode: Mode
    jacobian: Floats  # whitened
    factor: Floats  # of the Hessian
    # Where the last linearisation has its mode. A prior can be divided out only there: the gradient that a
    # tolerance leaves would be taken for evidence, and would favour whichever rival prior is widest.
    mean: Floats

    @cached_property
    def covariance(self) -> Floats:
        return np.asarray(self._root.T @ self._root)

    @property
    def residual_precision(self) -> Floats:
        """The inverse covariance of the readings, with the unknowns integrated out."""
        explained = self._root @ (self.jacobian.T @ self.problem.common.whitener)
        return np.asarray(self.problem.common.precision - explained.T @ explained)

    @property
    def pulls(self) -> Floats:
        """The residuals at the linearised mode, times the errors' precision. See `mean` for why there."""
        prior = self.problem.prior
        from_prior = self.mode.residuals + self.jacobian @ (self.mode.shared - prior.mean)
        left = from_prior - self.jacobian @ (self.covariance @ (from_prior @ self.jacobian))
        return np.asarray(left @ self.problem.common.whitener)

    @cached_property
    def _root(self) -> Floats:
        return inverse_factor(self.factor)

    @property
    def log_evidence(self) -> float:
        """Up to a constant that depends only on the number of readings."""
        problem = self.problem
        volume = np.log(self.factor.diagonal() * problem.prior.std).sum() + problem.common.log_root
        return float(np.log(problem.readings.warp_slope).sum() - volume - self.mode.cost / 2)


def solve_pack(
    problem: Problem, start: Floats, tolerance: float, pin: tuple[Floats, float] | None = None
) -> PackPosterior:
    """Until a step would gain less than the tolerance. `pin`, (a, b), adds (a . shared - b)^2 to the cost."""
    model, prior, whitener = problem.model, problem.prior, problem.common.whitener
    along, target = pin or (np.zeros(len(start)), 0.0)
    precision = np.diag(prior.std**-2) + np.outer(along, along)

    def attempt(shared: Floats) -> Mode:
        at, residuals_v, slope = problem.residuals(shared, NO_CELLS)
        residuals, z = whitener @ residuals_v[0], (shared - prior.mean) / prior.std
        return Mode(
            shared,
            at,
            slope,
            residuals,
            float(residuals @ residuals + z @ z + (along @ shared - target) ** 2),
        )

    def newton(mode: Mode) -> tuple[tuple[Floats, Floats, Floats], Callable[[float], Mode], float]:
        by_terms = (mode.at.partials[0] * mode.warp_slope)[model.shared.channel] * model.shared.basis
        jacobian = whitener @ np.hstack([by_terms.T, curve_jacobian(mode.at, mode.warp_slope)[0]])
        factor = cholesky(jacobian.T @ jacobian + precision)
        gradient = (
            mode.residuals @ jacobian
            + (prior.mean - mode.shared) / prior.std**2
            + along * (target - along @ mode.shared)
        )
        step = solve_factored(factor, gradient)
        return (
            (jacobian, factor, mode.shared + step),
            lambda length: attempt(mode.shared + length * step),
            float(gradient @ step),
        )

    mode, curvature = descend(attempt(start), newton, tolerance)
    return PackPosterior(problem, mode, *curvature)


class Costed(Protocol):
    @property
    def cost(self) -> float: ...


Trial = TypeVar("Trial", bound=Costed)
Curvature = TypeVar("Curvature")


def descend(
    current: Trial,
    newton: Callable[[Trial], tuple[Curvature, Callable[[float], Trial], float]],
    tolerance: float,
) -> tuple[Trial, Curvature]:
    """`newton` gives the curvature, the trial at any share of its step, and the gain that it promises."""
    for _ in range(MOST_ITERATIONS):
        curvature, step, promised = newton(current)
        if promised < tolerance:
            break
        before = current
        current = next((trial for trial in map(step, STEP_LENGTHS) if trial.cost < before.cost), before)
        if before.cost - current.cost < tolerance / 8:
            break
    return current, curvature


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, from its upper triangle."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=True)
    if failed:
        raise np.linalg.LinAlgError("the fit's equations are not positive definite")
    return np.asarray(factor)


def inverse_factor(factor: Floats) -> Floats:
    return np.asarray(lapack.dtrtri(factor, lower=True)[0])


def solve_factored(factor: Floats, values: Floats) -> Floats:
    return np.asarray(lapack.dpotrs(factor, values, lower=True)[0])
