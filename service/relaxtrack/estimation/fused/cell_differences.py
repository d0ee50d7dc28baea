"""Reads the cells' posterior as differences from the median cell."""

from collections.abc import Mapping

import numpy as np

from relaxtrack.estimation.findings.symptoms import Measured
from relaxtrack.estimation.fused import priors
from relaxtrack.estimation.fused.cell_fit import CellFit
from relaxtrack.estimation.fused.cell_priors import FAULTS, HYPOTHESES
from relaxtrack.estimation.fused.mixtures import interval, moments
from relaxtrack.estimation.fused.model import Channel
from relaxtrack.estimation.types import Floats

# A cell's latest readings, how far out they must be to count, and the charge over which that built up.
ASTRAY_POINTS, ASTRAY_STDS, ASTRAY_SPAN = 30, 4.0, 0.4
MOST_AGEING_DOUBT = 0.3


class CellDifferences:
    """Any linear function of a cell's own terms, mixed over its faults, against the pack's median cell.

    Every figure and finding about single cells is read from here.
    """

    def __init__(self, fit: CellFit) -> None:
        posterior, self._faults, self._rows = fit.posterior, fit.faults, fit.priors.faulty_rows
        self._posterior, self._terms, self._present = (
            posterior,
            fit.priors.terms,
            len(fit.priors.mean) - len(fit.changes),
        )
        self._changes, self._electrode_std = (
            fit.changes,
            priors.ELECTRODE_LOSS_STD * fit.priors.electrode_share,
        )
        self.chances = dict(zip(FAULTS, (fit.faults.chances @ HYPOTHESES).T, strict=True))
        self.capacity_chance = 1 - fit.faults.chances @ (
            HYPOTHESES @ np.isin(FAULTS, priors.CAPACITY_FAULTS) == 0
        )
        covariance, rows = posterior.covariance, self._rows
        self._gain = np.linalg.solve(covariance[:, rows[:, None], rows], posterior.against_pack[1][:, rows])
        self._shifts = fit.faults.means - posterior.curvature.own_mean[:, None, rows]
        self._widenings = fit.faults.covariances - covariance[:, None, rows[:, None], rows]

    @property
    def astray(self) -> Floats:
        """How far, in charge, each cell's latest readings are from its fit, where that is more than noise.

        The fit sets odd readings aside. They may as well be the first sign of a change.
        """
        mode, readings, latest = (
            self._posterior.mode,
            self._posterior.problem.readings,
            slice(-ASTRAY_POINTS, None),
        )
        beyond_v = np.maximum(np.abs(mode.errors_v) - ASTRAY_STDS * readings.std_v, 0.0) * (
            readings.worth > 0
        )
        along_v = np.maximum(-mode.at.partials[:, Channel.DEPTH] * mode.warp_slope, priors.WARP_SLOPE_V / 3)
        return np.asarray(np.sqrt(np.mean((beyond_v / along_v)[:, latest] ** 2, axis=1)))

    @property
    def ageing_doubt(self) -> Floats:
        """The error of each cell's SOH against the pack, as a share of it, if it aged in an unusual way.

        It is large where the SOH is read off an electrode's features, and not off a knee. The gain is taken
        one and a half deviations out, as it grows towards that side.
        """
        covariance, rows = self._posterior.against_pack[0], self._terms.indices("anode", "cathode")
        gains = covariance[:, self._terms.rows["soh"].start, rows] / covariance[:, rows, rows]
        doubt = np.minimum(self._electrode_std * np.linalg.norm(gains, axis=1), MOST_AGEING_DOUBT)
        return np.asarray(doubt / (1 - 1.5 * doubt))

    @property
    def median_gain(self) -> float:
        """How much more today's median cell holds than that of all the readings, which a change mixes."""
        soh, points = self.own(soh=1.0), len(self._posterior.mode.common_v)
        periods = np.tile(soh[: self._present], (points, 1))
        for earlier, change in enumerate(self._changes, self._present):
            periods[: change.row, change.cell] = soh[earlier]
        medians = np.median(periods, axis=1)
        return float(medians[-1] - medians.mean())

    def own(self, **weights: Floats | float) -> Floats:
        """Its mean, by itself."""
        return moments(*self._mixture(weights))[0]

    def measure(self, **weights: Floats | float) -> Measured:
        mean, std = moments(*self._mixture(weights))
        return self._against_median(mean, std, std)

    def interval(self, added_var: Floats | float, tail_chance: float, **weights: Floats | float) -> Measured:
        """With an independent error added."""
        chances, means, variances = self._mixture(weights)
        return self._against_median(
            *interval(chances, means, variances + np.reshape(added_var, (-1, 1)), tail_chance),
            moments(chances, means, variances)[1],
        )

    def _against_median(self, mean: Floats, std: Floats, own_std: Floats) -> Measured:
        # The median is about as unsure as the mean of the better-known half of the cells.
        median_var = min(float(np.median(own_std[: self._present])) ** 2, 2 / np.sum(own_std**-2)) / 2
        return Measured(mean - np.median(mean[: self._present]), np.sqrt(std**2 + median_var))

    def _mixture(self, weights: Mapping[str, Floats | float]) -> tuple[Floats, Floats, Floats]:
        """The chance, mean and variance under each hypothesis."""
        own, covariance = self._posterior.curvature.own_mean, self._posterior.against_pack[0]
        vector = np.zeros(own.shape)
        for name, weight in weights.items():
            vector[:, self._terms.rows[name].start] = weight
        gain = np.matvec(self._gain, vector)[:, None]
        variances = np.vecdot(vector, np.matvec(covariance, vector))[:, None] + np.vecdot(
            np.matvec(self._widenings, gain), gain
        )
        return (
            self._faults.chances,
            np.vecdot(vector, own)[:, None] + np.vecdot(self._shifts, gain),
            np.maximum(variances, 1e-12),
        )
