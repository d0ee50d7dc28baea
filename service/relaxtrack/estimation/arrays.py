"""Stand-ins for numpy functions whose overhead is many times their work on a pack's worth of values."""

from collections.abc import Sequence

import numpy as np

from relaxtrack.estimation.types import Floats, Ints


def clip(values: Floats, low: float, high: float) -> Floats:
    return values.clip(low, high)


def fill(values: Floats, unknown: float = 0.0) -> Floats:
    """With this in place of NaN."""
    return np.where(np.isnan(values), unknown, values)


def median_of_known(values: Floats) -> Floats:
    """Along the last axis, and NaN where nothing is known."""
    ordered = np.sort(values, axis=-1)
    if values.ndim == 1 and values.size:  # ten times quicker
        count = values.size - int(np.count_nonzero(np.isnan(values)))
        return np.asarray((ordered.item((count - 1) // 2) + ordered.item(count // 2)) / 2)
    known: Ints | int = values.shape[-1]
    if np.count_nonzero(np.isnan(ordered[..., -1])):  # they are sorted last
        known -= np.add.reduce(np.isnan(ordered), axis=-1)
    firsts = np.arange(0, values.size, values.shape[-1]).reshape(values.shape[:-1])
    low, high = ordered.take(firsts + np.maximum(known - 1, 0) // 2), ordered.take(firsts + known // 2)
    return np.asarray((low + high) / 2)


def fading_sums(first: Sequence[float], kept: Floats, added: Floats) -> Floats:
    """Along each row, `kept` times the sum before plus `added`. Each pass doubles how far back they reach."""
    kept, sums, reach = kept.copy(), added.copy(), 1
    sums[:, 0] += kept[:, 0] * first
    while reach < sums.shape[1]:
        sums[:, reach:] += kept[:, reach:] * sums[:, :-reach]
        kept[:, reach:] = kept[:, reach:] * kept[:, :-reach]
        reach *= 2
    return sums


def quantile(values: Floats, share: float) -> float:
    """As np.quantile, of values that are all known."""
    ordered, (below, rest) = np.sort(values), divmod(share * (len(values) - 1), 1.0)
    low, high = ordered.item(int(below)), ordered.item(int(below) + (rest > 0))
    return low + rest * (high - low)


def robust_std(values: Floats) -> float:
    """Of the known values, from their median absolute deviation."""
    return 1.4826 * float(median_of_known(np.abs(values - median_of_known(values))))
