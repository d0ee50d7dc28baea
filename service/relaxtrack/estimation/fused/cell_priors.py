"""What is expected of each cell: how sound cells differ in this pack, and which faults it may have."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import expit, logit

from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_solver import CellPosterior
from relaxtrack.estimation.fused.mixtures import Weighed, weigh
from relaxtrack.estimation.fused.model import Terms
from relaxtrack.estimation.types import Floats, Ints

FIRST_FAULT_CHANCE = 0.3  # in the first round, so that no cell is held at "usual"
FAULTS = tuple(priors.FAULTS)
# Whether each hypothesis of a cell has each fault: none, one, or two.
HYPOTHESES = np.array(
    [
        np.isin(range(len(FAULTS)), chosen)
        for size in range(3)
        for chosen in combinations(range(len(FAULTS)), size)
    ],
    dtype=np.float64,
)
HYPOTHESES = HYPOTHESES[HYPOTHESES @ np.isin(FAULTS, priors.CAPACITY_FAULTS) < 2]


@dataclass(frozen=True)
class CellPriors:
    """Of each cell's own terms: a sound cell's, and the chance of each fault."""

    terms: Terms
    mean: Floats  # (cells, own terms)
    std: Floats
    fault_chances: Floats  # (cells, faults)
    electrode_share: float  # of the usual doubt in how a fault in its capacity falls on the electrodes

    @cached_property
    def faulty_rows(self) -> Ints:
        return self.terms.indices(
            *(dict.fromkeys(name for fault in priors.FAULTS.values() for name in fault.adds))
        )

    @cached_property
    def _faults(self) -> tuple[Floats, Floats]:
        """(faults, own terms): what each adds to the mean and to the variance."""
        added = np.zeros((2, len(FAULTS), self.mean.shape[1]))
        for number, fault in enumerate(priors.FAULTS.values()):
            for name, normal in fault.adds.items():
                added[0, number, self.terms.rows[name]], added[1, number, self.terms.rows[name]] = (
                    normal.mean,
                    normal.std**2,
                )
        ageing = np.flatnonzero(np.isin(FAULTS, priors.AGEING_FAULTS))[:, None]
        added[:, ageing, self.terms.indices("anode", "cathode")] *= (
            self.electrode_share ** np.array([1, 2])[:, None, None]
        )
        return added[0], added[1]

    def of_cells(self, cells: Ints) -> "CellPriors":
        return replace(
            self, mean=self.mean[cells], std=self.std[cells], fault_chances=self.fault_chances[cells]
        )

    def given(self, fault_chances: Floats | float) -> tuple[Floats, Floats]:
        """The one normal that is as wide as the mixture with these chances."""
        means, variances = self._faults
        chances = np.broadcast_to(fault_chances, self.fault_chances.shape)
        return self.mean + chances @ means, np.sqrt(
            self.std**2 + chances @ variances + (chances * (1 - chances)) @ means**2
        )

    @property
    def log_chances(self) -> Floats:
        """(cells, HYPOTHESES), less a constant."""
        return np.asarray(np.log(self.fault_chances / (1 - self.fault_chances)) @ HYPOTHESES.T)

    def first(self) -> tuple[Floats, Floats]:
        return self.mean, self.given(FIRST_FAULT_CHANCE)[1]

    def weigh(self, posterior: CellPosterior) -> Weighed:
        """Over `faulty_rows`, for each of the HYPOTHESES."""
        rows, used, (means, variances) = self.faulty_rows, posterior.problem.prior, self._faults
        rivals = (
            self.mean[:, None, rows] + HYPOTHESES @ means[:, rows],
            np.sqrt(self.std[:, None, rows] ** 2 + HYPOTHESES @ variances[:, rows]),
        )
        own, covariance = posterior.curvature.own_mean[:, rows], posterior.covariance[:, rows[:, None], rows]
        return weigh(
            own, covariance, (used.own_mean[:, rows], used.own_std[:, rows]), rivals, self.log_chances
        )

    def as_mixed_as_seen(self, posterior: CellPosterior) -> tuple["CellPriors", Weighed]:
        """A matched pack with a few faulty cells, weighed against a pack whose cells all differ.

        Returns the priors between the two, and the faults as the likelier has them.
        """
        times = np.ones(self.std.shape[1])
        times[self.terms.indices(*priors.MIXED_TIMES)] = list(priors.MIXED_TIMES.values())
        rivals = [each.weigh(posterior) for each in (self, replace(self, std=self.std * times))]
        chance = expit(rivals[1].log_ratio.sum() - rivals[0].log_ratio.sum() + logit(priors.MIXED_CHANCE))
        return replace(self, std=self.std * np.sqrt(1 + chance * (times**2 - 1))), rivals[int(chance > 0.5)]

    def learned(self, posterior: CellPosterior, weighed: Weighed) -> "CellPriors":
        """How much sound cells differ in this pack, and how common each fault is in it."""
        own, rows = posterior.curvature.own_mean.copy(), self.faulty_rows
        settled, sound = posterior.settled, np.ones(own.shape)
        touched = HYPOTHESES @ self._faults[1][:, rows] > 0
        unharmed = weighed.chances[..., None] * ~touched  # (cells, hypotheses, rows)
        sound[:, rows] = share = unharmed.sum(axis=1) + 1e-12
        own[:, rows] = (unharmed * weighed.means).sum(axis=1) / share
        variances = (unharmed * np.diagonal(weighed.covariances, axis1=2, axis2=3)).sum(axis=1) / share
        settled[:, rows] = 1 - variances / self.std[:, rows] ** 2
        squares, std = sound * ((own - self.mean) / self.std) ** 2, self.std.copy()
        for term in self.terms.rows.values():
            ratio = (priors.OWN_DOF + squares[:, term].sum()) / (
                priors.OWN_DOF + (sound * settled)[:, term].sum()
            )
            std[:, term] *= max(np.sqrt(ratio), priors.LEAST_SCALE)
        for name in ("shape", "wander"):  # and a cell may be unlike the rest in these, with no fault to name
            term = self.terms.rows[name]
            scores = ((own[:, term] / std[:, term]) ** 2).sum(axis=1)
            ratios = (priors.OWN_DOF + scores) / (priors.OWN_DOF + settled[:, term].sum(axis=1))
            std[:, term] *= np.sqrt(np.maximum(ratios, 1.0))[:, None]
        # A beta prior: a fault that other cells have is likelier in this one.
        found = weighed.chances @ HYPOTHESES
        chances = (priors.FAULT_CELLS * self.fault_chances + found.sum(axis=0) - found) / (
            priors.FAULT_CELLS + len(own) - 1
        )
        return replace(self, std=std, fault_chances=np.maximum(chances, self.fault_chances))


def update_noise(posterior: CellPosterior, used: Floats) -> Floats:
    """The scale of each cell's own errors. It is drawn towards the pack's, and the pack's towards 1."""
    readings, dof = posterior.problem.readings, 2 * priors.CURVE_DOF
    scores, counts = (posterior.mode.errors_v / readings.std_v) ** 2, readings.worth.sum(axis=1)
    squares = (
        np.vecdot(readings.worth, scores * (priors.RESIDUAL_DOF + 1) / (priors.RESIDUAL_DOF + scores))
        * used**2
    )
    free = counts * (1 - 1 / len(counts))
    pack = max(float(np.median((dof + squares) / (dof + free))), priors.LEAST_SCALE**2)
    return np.asarray(np.sqrt(np.maximum((dof * pack + squares) / (dof + free), pack)))
