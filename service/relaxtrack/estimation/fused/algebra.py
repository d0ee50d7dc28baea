"""Linear algebra for many small problems at once, in the forms that numpy does quickest."""

import numpy as np

from relaxtrack.estimation.types import Floats

BLOCK = 48  # rows of a triangle that are inverted at once


def diagonals(matrices: Floats) -> Floats:
    """A view that can be written to, of contiguous square matrices."""
    return matrices.reshape(*matrices.shape[:-2], -1)[..., :: matrices.shape[-1] + 1]


def whiten(covariance: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """For each covariance L L', these rows times the inverse of L', and the log determinant.

    numpy has no triangular solve, but the Cholesky factor of a bordered matrix holds one.
    """
    count, extra, size = rows.shape
    bordered = np.zeros((count, size + extra, size + extra))
    bordered[:, :size, :size], bordered[:, size:, :size] = covariance, rows
    diagonals(bordered)[:, size:] = 1e30
    lower = np.linalg.cholesky(bordered)
    return lower[:, size:, :size], 2 * np.log(diagonals(lower)[:, :size]).sum(axis=1)


def explained(covariance: Floats, links: Floats) -> Floats:
    """links' inverse(covariance) links, for one large covariance. Twice as quick as `solve`."""
    lower, white = np.linalg.cholesky(covariance), np.empty_like(links)
    for start in range(0, len(lower), BLOCK):
        block = slice(start, start + BLOCK)
        left = links[block] - lower[block, :start] @ white[:start]
        white[block] = np.linalg.inv(lower[block, block]) @ left
    return np.asarray(white.T @ white)


class Ridge:
    """Regressions with unit noise, and a Gaussian prior of `stds` about zero on each weight.

    They are solved over the weights or over the points, whichever are fewer. What that takes of the features
    is their `essence`, whose first axis runs over the regressions.
    """

    def __init__(self, weights: int, points: int) -> None:
        self._by_points = points < weights

    def solve(self, features: Floats, stds: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """The weights and the essence. Features are (regressions, weights, points)."""
        if self._by_points:
            pull = np.linalg.solve(self._covariance(features, stds), targets[..., None])
            return stds**2 * (features @ pull)[..., 0], features
        products = features @ features.transpose(0, 2, 1)
        weights = np.linalg.solve(self._precision(products, stds), features @ targets[..., None])
        return np.asarray(weights[..., 0]), products

    def spread(self, essence: Floats, stds: Floats, wanted: slice) -> tuple[Floats, Floats]:
        """The covariance of these weights, and the log of how much the readings have shrunk all of them."""
        if self._by_points:
            variances = stds[:, wanted] ** 2
            white, log_det = whiten(
                self._covariance(essence, stds), essence[:, wanted] * variances[..., None]
            )
            covariance = -(white @ white.transpose(0, 2, 1))
            diagonals(covariance)[:] += variances
            return covariance, log_det
        unit = np.eye(stds.shape[1])[wanted]
        white, log_det = whiten(
            self._precision(essence, stds), np.broadcast_to(unit, (len(stds), *unit.shape))
        )
        return white @ white.transpose(0, 2, 1), log_det + 2 * np.log(stds).sum(axis=1)

    @staticmethod
    def _covariance(features: Floats, stds: Floats) -> Floats:
        scaled = features * stds[..., None]
        covariance: Floats = scaled.transpose(0, 2, 1) @ scaled
        diagonals(covariance)[:] += 1.0
        return covariance

    @staticmethod
    def _precision(products: Floats, stds: Floats) -> Floats:
        precision = products.copy()
        diagonals(precision)[:] += 1 / stds**2
        return precision
