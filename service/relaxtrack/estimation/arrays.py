"""Stand-ins for numpy functions whose overhead is many times their work on a pack's worth of values."""

import numpy as np

from relaxtrack.estimation.types import Floats


def clip(values: Floats, low: float, high: float) -> Floats:
    return np.minimum(np.maximum(values, low), high)


def fill(values: Floats, unknown: float = 0.0) -> Floats:
    """With this in place of NaN."""
    return np.where(np.isnan(values), unknown, values)
