"""Reductions for the hot path, several times quicker than the usual ones on a few values."""

import numpy as np

from relaxtrack.estimation.types import Floats

PEERS = 3  # the fewest cells that have a telling median

_least, _greatest = np.minimum.reduce, np.maximum.reduce


def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest; both are NaN if any value is.

    argmin is quicker, but gives up Python's lock, and a fit may then keep it from the event loop.
    """
    return float(_least(values)), float(_greatest(values))


def median(values: Floats) -> float:
    """The upper of the two middle values, so always one that was read."""
    ordered = values.copy()
    ordered.sort()
    return ordered.item(ordered.size // 2)
