"""Most cells are like their neighbours. This weighs, for each cell and each fault, "usual" against "faulty".

A difference that the readings cannot tell from none is drawn towards none. One that they show clearly stands.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from relaxtrack.estimation.arrays import robust_std
from relaxtrack.estimation.fused.differences import USUAL_SOH_STD, Differences, Gaussians, Own
from relaxtrack.estimation.types import Floats


class Fault(IntEnum):
    CAPACITY = 0
    BALANCE = 1
    LEAK = 2
    FED = 3


CHANCES = (0.25, 0.15, 0.08, 0.1)  # by Fault, beforehand
USUAL_BALANCE_STD, USUAL_LEAK_STD = 0.025, 0.0005
BALANCED_AT_SOC = 0.8  # packs are matched at the top, or else were built from cells at half charge
TELLING_STD = 0.05
CELLS_AT_ONCE = 256  # bounds the memory


@dataclass(frozen=True, slots=True)
class Weighed(Gaussians):
    chances: Floats  # (cells, Fault)


def weigh(found: Differences, prior_stds: Floats) -> Weighed:
    groups = np.array_split(np.arange(len(found.means)), math.ceil(len(found.means) / CELLS_AT_ONCE))
    parts = [
        _weigh(Gaussians(found.means[some], found.covariances[some]), found.usual_soh_var[some], prior_stds)
        for some in groups
    ]
    return Weighed(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _weigh(found: Gaussians, usual_soh_var: Floats, prior_stds: Floats) -> tuple[Floats, Floats, Floats]:
    unit = np.eye(len(Own))
    directions = np.array(
        [unit[Own.SOH], unit[Own.LEAD] - BALANCED_AT_SOC * unit[Own.SOH], unit[Own.LEAK], unit[Own.FED]]
    )
    # The first axis runs over the combinations of faults, and the last over cells, which is quickest.
    # Links are the covariances with the directions that are still to come.
    means, links = found.means.T[None], (found.covariances @ directions.T).T[None].copy()
    log_weights, faulty = np.zeros((1, len(found.means))), np.zeros((1, 0))
    narrowings = []
    for fault, direction in zip(Fault, directions, strict=True):
        value, link, links = direction @ means, links[:, 0], links[:, 1:]
        variance = np.maximum(direction @ link, 1e-16)
        usual_std = (USUAL_SOH_STD, USUAL_BALANCE_STD, USUAL_LEAK_STD, 0.0)[fault]
        telling = variance[0] < TELLING_STD**2
        if fault <= Fault.BALANCE and telling.sum() >= 4:  # second-hand cells differ more
            usual_std = max(usual_std, robust_std(value[0, telling]))
        before, after = direction**2 @ prior_stds**2 + usual_std**2, variance + usual_std**2
        # The error in capacity grows with the difference, so it cannot be what excuses a large one.
        spread = usual_soh_var + usual_std**2 if fault is Fault.CAPACITY else after
        as_usual = math.log(1 - CHANCES[fault]) - (value**2 / spread + np.log(spread / before)) / 2
        as_faulty = np.full(value.shape, math.log(CHANCES[fault]))
        if fault is Fault.FED:  # a balancer only ever draws cells together
            as_faulty += math.log(2) + _log_normal_cdf(value / np.sqrt(variance))
            as_faulty[variance < 1e-14] = -np.inf  # the fit has ruled it out
        gain = link / after[:, None]
        narrowings.append((gain, link))
        means = np.concatenate([means - gain * value[:, None], means])
        links = np.concatenate([links - gain[:, None] * (direction @ links)[:, :, None], links])
        log_weights = np.concatenate([log_weights + as_usual, log_weights + as_faulty])
        faulty = np.column_stack([np.tile(faulty, (2, 1)), np.repeat([0.0, 1.0], len(faulty))])
    weights = np.exp(log_weights - log_weights.max(axis=0))
    weights /= weights.sum(axis=0)
    mean = (weights[:, None] * means).sum(axis=0)

    # The mixture's covariance is widened by how far its parts lie apart, and narrowed by each "usual".
    apart = means - mean
    left, right = [weights[:, None] * apart], [apart]
    for gain, link in narrowings:
        chances = weights.reshape(-1, 2, len(gain), weights.shape[1])[:, 0].sum(axis=0)
        left.append(-chances[:, None] * gain)
        right.append(link)
    moved = np.concatenate(left).T.copy() @ np.concatenate(right).transpose(2, 0, 1).copy()
    return mean.T, found.covariances + moved, weights.T @ faulty


def _log_normal_cdf(z: Floats) -> Floats:
    """By Börjesson and Sundberg's approximation, which holds far into the tail."""
    log_tail = -(z**2) / 2 - np.log(
        math.sqrt(2 * math.pi) * (0.661 * np.abs(z) + 0.339 * np.sqrt(z**2 + 5.51))
    )
    return np.where(z < 0, log_tail, np.log1p(-np.exp(log_tail)))
