"""Interpolation that also gives derivatives, and the Matern process that describes a curve's spread."""

import numpy as np

from relaxtrack.estimation.cell_model import SOC_GRID, SOC_STEP, SOH_GRID, SOH_STEP
from relaxtrack.estimation.types import Floats, Ints


def locate(values: Floats, first: float, step: float, nodes: int) -> tuple[Ints, Floats]:
    """The interval of an even grid that each value is in, and how far along it. The outer ones run on."""
    place = (values - first) / step
    interval = place.clip(0.0, nodes - 2.0).astype(np.intp)
    return interval, place - interval


def _spline(values: Floats) -> Floats:
    """(3, ..., nodes + 2): a quadratic around each node of the last axis, and a line beyond either end.

    They join with no kink. At a kink, cells that lie close together would seem to tell where the curve is.
    """
    first, last = values[..., :1], values[..., -1:]
    padded = np.concatenate(
        [2 * first - values[..., 2:0:-1], values, 2 * last - values[..., -2:-4:-1]], axis=-1
    )
    before, here, after = padded[..., :-2], padded[..., 1:-1], padded[..., 2:]
    parts = np.array([(before + here) / 2, here - before, (before + after) / 2 - here])
    parts[2, ..., 0] = parts[2, ..., -1] = 0.0
    parts[1, ..., 0] = parts[1, ..., 1]
    parts[0, ..., 0] = parts[0, ..., 1] - parts[1, ..., 0]
    return parts


class Curve:
    """A quadratic B-spline over an even grid, and straight beyond it."""

    def __init__(self, grid: Floats, values: Floats) -> None:
        self._step, self._parts = grid.item(1) - grid.item(0), _spline(values)
        self._first = grid.item(0) - 1.5 * self._step

    def __call__(self, at: Floats) -> tuple[Floats, Floats]:
        """The value and the slope."""
        interval, along = locate(at, self._first, self._step, self._parts.shape[1] + 1)
        start, rise, bend = self._parts.take(interval, axis=1)
        bend *= along
        rise += bend
        return start + along * rise, (rise + bend) / self._step


class Surface:
    """The same along SOC_GRID. Along SOH_GRID it is linear, and level beyond."""

    def __init__(self, table: Floats) -> None:
        parts = _spline(np.vstack([table[:1], table, table[-1:]]))
        self._parts = np.concatenate([parts[:, :-1], np.diff(parts, axis=1)]).reshape(6, -1)

    def __call__(self, soc: Floats, soh: Floats) -> tuple[Floats, Floats, Floats]:
        """The value, and its derivatives by SOC and by SOH."""
        row, up = locate(soh, SOH_GRID[0] - SOH_STEP, SOH_STEP, len(SOH_GRID) + 2)
        column, along = locate(soc, SOC_GRID[0] - 1.5 * SOC_STEP, SOC_STEP, len(SOC_GRID) + 3)
        parts = self._parts.take(row * (len(SOC_GRID) + 2) + column, axis=1)
        start, rise, bend = parts[:3] + up * parts[3:]
        by_soh = parts[3] + along * (parts[4] + along * parts[5])
        return start + along * (rise + along * bend), (rise + 2 * along * bend) / SOC_STEP, by_soh / SOH_STEP


def matern(distance: Floats) -> Floats:
    """The Matern 3/2 correlation, at a distance in correlation lengths."""
    scaled: Floats = np.sqrt(3.0) * distance
    return (1 + scaled) * np.exp(-scaled)


def leading_modes(covariance: Floats, emphasis: Floats, count: int) -> Floats:
    """(count, points): the principal components, as judged with each point scaled by its emphasis."""
    variances, vectors = np.linalg.eigh(covariance * np.outer(emphasis, emphasis))
    modes = vectors[:, -count:] * np.sqrt(np.maximum(variances[-count:], 0.0)) / emphasis[:, None]
    return np.asarray(modes.T)
