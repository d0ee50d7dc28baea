"""The priors' own unknowns: how large each kind of error is in this pack.

Between rounds of the solver each takes its most probable value, by MacKay's fixed point (Bayesian
Interpolation, 1992) under an inverse-gamma prior. That is what gives the priors their heavy tails, and what
widens the bars when the residuals are larger than expected.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.count import Cause, CountErrors, zeroing_std_c
from relaxtrack.estimation.fused.mixtures import Weighed, moments, weigh
from relaxtrack.estimation.fused.model import Terms
from relaxtrack.estimation.fused.pack_solver import PackPosterior
from relaxtrack.estimation.fused.terms import Prior
from relaxtrack.estimation.types import Floats

# The shared terms that are scaled together, with their degrees of freedom and their scale in the first round.
# The fixed point is reached quickly from above and slowly from below.
GROUPS = (
    (("causes",), priors.SENSOR_DOF, 2.5),
    (("drift",), priors.SENSOR_DOF, 6.0),
    (("walk",), priors.SENSOR_DOF, 2.0),
    (("fade", "fade_changes", "anode_fade", "cathode_fade", "resistance_growth"), priors.AGEING_DOF, 4.0),
    (("anode_curve", "cathode_curve", "anode", "cathode", "level"), priors.CURVE_DOF, 1.0),
    (
        ("resistance", "activation", "responses", "kinetics", "hysteresis", "anode_lag", "cathode_lag"),
        priors.CURVE_DOF,
        1.0,
    ),
)
START_SOH_STD = 0.12
OUTLIER_STDS = 3.0
# For each part of the common error.
LEAST_COMMON = np.array([1.0, 1.0, priors.LEAST_JITTER_SCALE, 1.0]) ** 2


@dataclass(frozen=True, slots=True)
class Scales:
    prior: Prior
    log_chance: float  # of all these scales
    curve: float  # of the deviations of the curve, and the next of the count's walk
    walk: float
    common: Floats  # of the variance of each part of the common error
    outlying_v2: Floats | float  # added to that, at points which the others contradict

    @property
    def misfit(self) -> float:
        """How many times larger than expected the departures from the cell type are."""
        return max(self.curve, float(np.sqrt(self.common[:2].max())))


def first_scales(
    usual: Prior, terms: Terms, soh: float, soh_prior: Floats, start_scale: float, novelty: float
) -> Scales:
    """For a start at this SOH."""
    mean, std = usual.mean.copy(), usual.std.copy()
    for names, _, scale in GROUPS:
        std[terms.indices(*names)] *= scale
    chances, means, stds = soh_prior.T
    chances = softmax(
        np.log(chances / np.hypot(stds, START_SOH_STD))
        - (soh - means) ** 2 / (stds**2 + START_SOH_STD**2) / 2
    )
    mean[terms.rows["soh"]], std[terms.rows["soh"]] = moments(chances[None], means[None], stds[None] ** 2)
    common = np.array([1.0, 1.0, 1.0, start_scale**2])
    return Scales(
        replace(usual, mean=mean, std=std), -_strain(common, _common_dof(novelty)) / 2, 1.0, 1.0, common, 0.0
    )


def first_count_std(count: CountErrors) -> Floats:
    """The same, for the count's causes, drift and walk alone."""
    stds = count.prior.stds, count.drift_std_c, np.ones(len(count.walk))
    return np.concatenate([std * scale for std, (_, _, scale) in zip(stds, GROUPS, strict=False)])


def weigh_soh(posterior: PackPosterior, soh_prior: Floats) -> Weighed:
    """Under each part of its prior, which has a row of chance, mean and deviation for each."""
    row, used = posterior.problem.model.shared.rows["soh"], posterior.problem.prior
    chances, means, stds = soh_prior.T[:, None, :, None]
    mean, variance = posterior.mean[None, row], posterior.covariance[None, row, row]
    return weigh(
        mean, variance, (used.mean[None, row], used.std[None, row]), (means, stds), np.log(chances[..., 0])
    )


def update_scales(
    posterior: PackPosterior,
    scales: Scales,
    usual: Prior,
    count: CountErrors,
    soh: Weighed,
    soh_prior: Floats,
) -> Scales:
    """From the scales that were used."""
    problem, shared = posterior.problem, posterior.mode.shared
    terms, used, variance = problem.model.shared, problem.prior, posterior.covariance.diagonal()
    settled, mean, std = 1 - variance / used.std**2, usual.mean.copy(), usual.std.copy()
    row = terms.rows["soh"]
    mean[row], std[row] = moments(soh.chances, soh_prior[None, :, 1], soh_prior[None, :, 2] ** 2)
    lately = count.drift_days < priors.ZEROING_DAYS
    zeroing_c = zeroing_std_c(shared[terms.rows["causes"]][Cause.OFFSET]) / np.sqrt(max(lately.sum(), 1))
    std[terms.rows["drift"]] = np.hypot(std[terms.rows["drift"]], zeroing_c * lately)

    log_chance, found = 0.0, {}
    for names, dof, _ in GROUPS:
        rows = terms.indices(*names)
        squares = ((shared[rows] - mean[rows]) / std[rows]) ** 2
        # One far value widens its own prior, and many widen the group's.
        group = max(
            (2 * dof + np.minimum(squares, 4 * (used.std[rows] / std[rows]) ** 2).sum())
            / (2 * dof + settled[rows].sum()),
            1.0,
        )
        each = np.maximum((dof * group + squares) / (dof + settled[rows]), group)
        std[rows] *= np.sqrt(each)
        log_chance -= dof * _strain(np.array(group)) + dof / 2 * _strain(each / group)
        found[names[0]] = float(np.sqrt(max((dof + squares.sum()) / (dof + settled[rows].sum()), 1.0)))

    walk = float(np.sqrt(np.mean(std[terms.rows["walk"]] ** 2))) if len(count.walk) else 1.0

    # Restricted maximum likelihood, for each part of the common error.
    parts, precision, dofs = (
        problem.common.parts,
        posterior.residual_precision,
        _common_dof(problem.model.type.novelty),
    )
    pulls = posterior.pulls
    freedom = scales.common * (parts.reshape(len(parts), -1) @ precision.ravel())
    common = (dofs + scales.common**2 * (parts @ pulls @ pulls)) / (dofs + freedom)
    # A calibration's lasting errors are those of its least usual cells too, and most cells are nearer.
    least = np.interp(problem.model.type.novelty, (0.0, 1.0), (priors.LEAST_SCALE**2, 1.0))
    common = np.maximum(common, LEAST_COMMON * [least, 1, 1, 1])
    # What the other points foretell of each, by leaving it out.
    grown = max(float(common @ (freedom / scales.common) / freedom.sum()), 1.0)
    expected_v2 = np.maximum(1 / precision.diagonal() - scales.outlying_v2, 1e-12) * grown
    outlying_v2 = np.maximum((pulls / precision.diagonal()) ** 2 - OUTLIER_STDS**2 * expected_v2, 0.0)
    log_chance -= _strain(np.maximum(common, 1.0), dofs) / 2 + priors.RESIDUAL_DOF / 2 * _strain(
        1 + outlying_v2 / expected_v2
    )
    return Scales(
        replace(used, mean=mean, std=std), log_chance, found["anode_curve"], walk, common, outlying_v2
    )


def _common_dof(novelty: float) -> Floats:
    return np.array([*[priors.CURVE_DOF] * 3, priors.START_DOF.at(novelty)])


def _strain(variance_ratios: Floats, weights: Floats | float = 1.0) -> float:
    """Minus the inverse-gamma's log density for each half degree of freedom, from its mode at 1."""
    return float((weights * (np.log(variance_ratios) + 1 / variance_ratios - 1)).sum())
