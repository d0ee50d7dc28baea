"""Rival hypotheses that differ only in their priors, weighed from one fit, and the bars of their mixture."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from relaxtrack.estimation.types import Floats

TAIL_STDS = 3.0


class Weighed(NamedTuple):
    """Arrays are (cells, hypotheses, ...)."""

    chances: Floats
    means: Floats
    covariances: Floats
    log_ratio: Floats  # (cells,): the mixture's evidence over that of the prior that was used


def weigh(
    mean: Floats,
    covariance: Floats,
    used: tuple[Floats, Floats],
    rivals: tuple[Floats, Floats],
    log_chances: Floats,
) -> Weighed:
    """Divides the prior that was `used` out of a normal posterior, and multiplies each rival's in.

    Priors are (mean, std), of shape (cells, terms) and (cells, hypotheses, terms). This is the cavity step of
    expectation propagation (Minka, 2001), so a heavy tail cannot trap a faulty cell at "usual".
    """
    unit = used[1]  # in its units the prior that was used is a unit normal, which keeps the sums well scaled
    precision = np.linalg.inv(covariance / (unit[:, :, None] * unit[:, None]))
    shift = (mean - used[0]) / unit
    pull, identity = np.matvec(precision, shift), np.eye(mean.shape[1])
    centre, std = (rivals[0] - used[0][:, None]) / unit[:, None], rivals[1] / unit[:, None]
    precisions = precision[:, None] + identity * (std**-2 - 1)[..., None]
    pulls, covariances = pull[:, None] + centre / std**2, np.linalg.inv(precisions)
    means = np.matvec(covariances, pulls)
    fit = np.vecdot(pulls, means) - np.vecdot(pull, shift)[:, None] - ((centre / std) ** 2).sum(axis=2)
    volume = np.linalg.slogdet(precision)[1][:, None] - np.linalg.slogdet(precisions)[1]
    scores = log_chances + (fit + volume) / 2 - np.log(std).sum(axis=2)
    total = np.logaddexp.reduce(scores, axis=1)
    return Weighed(
        np.exp(scores - total[:, None]),
        used[0][:, None] + means * unit[:, None],
        covariances * (unit[:, :, None] * unit[:, None])[:, None],
        total,
    )


def moments(chances: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of normals that are mixed along axis 1."""
    mean = (chances * means).sum(axis=1, keepdims=True)
    return mean[:, 0], np.sqrt((chances * (variances + (means - mean) ** 2)).sum(axis=1))


def interval(chances: Floats, means: Floats, variances: Floats, tail_chance: float) -> tuple[Floats, Floats]:
    """The same, widened until at most `tail_chance` of the mixture lies beyond TAIL_STDS of it."""
    mean, std = moments(chances, means, variances)
    apart, stds = means - mean[:, None], np.sqrt(variances)
    low, high = std, std / np.sqrt(tail_chance) / TAIL_STDS  # Chebyshev's bound
    for _ in range(8):
        reach = TAIL_STDS * (middle := (low + high) / 2)[:, None]
        beyond = (chances * (ndtr((apart - reach) / stds) + ndtr((-apart - reach) / stds))).sum(axis=1)
        low, high = np.where(beyond > tail_chance, middle, low), np.where(beyond > tail_chance, high, middle)
    return mean, low
